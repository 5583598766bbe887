"""Statistics of whole paths: their outcomes, and histograms of their states."""

from dataclasses import dataclass

import numpy as np

from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import Partial, Record, moments, slice_quantiles, stored
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.observers import Course
from mpoxjax.study.passage import infected_total
from mpoxjax.study.states import without_failures


@dataclass(frozen=True)
class Extent(Record):
    lowest: np.ndarray = stored("min/state")
    highest: np.ndarray = stored("max/state")


@dataclass(frozen=True)
class Courses(Record):
    moments: np.ndarray = stored("moments/outcome")
    lowest: np.ndarray = stored("min/outcome")
    highest: np.ndarray = stored("max/outcome")
    final: np.ndarray = stored("sum/final")  # the two histograms
    stationary: np.ndarray = stored("sum/stationary")


@dataclass(frozen=True)
class Ranges(Statistic):
    samples: np.ndarray

    def first_sight(self, job: Job, path: np.ndarray, y: tuple[np.ndarray, ...]) -> Course:
        zero = np.zeros(len(path))
        return Course(infected_total(job, y), zero, zero, tuple(np.zeros(part.shape) for part in y))

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        low, high = np.inf, -np.inf
        for _ in swarm.visit(job.plan.legs(self.samples), self.samples):
            (states,) = task.slices(without_failures(swarm.states()).astype(float))
            low, high = np.fmin(low, np.fmin.reduce(states, -1)), np.fmax(high, np.fmax.reduce(states, -1))
        return [Extent(np.asarray(low), np.asarray(high)).partial()]


@dataclass(frozen=True)
class Outcomes(Ranges):
    levels: np.ndarray
    places: int

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        stationary = 0
        for _ in swarm.visit(job.plan.legs(self.samples), self.samples):
            states = without_failures(swarm.states())
            final = np.array(self._histograms(task, states))
            stationary = stationary + final
        seen, horizon = swarm.read().seen, self.samples[-1]
        decay = np.log(infected_total(job, tuple(states)).clip(0).astype(float)) / horizon
        averages = job.layout.tabulate(seen.integrals) / (horizon - job.shared.settings.burn_in)
        table = np.where(
            np.isnan(states[0]), np.nan, np.vstack([seen.peak, seen.peak_time, seen.infections, decay, averages])
        )
        partials = []
        for part, *histograms in zip(task.slices(table), final, np.asarray(stationary)):
            extremes = np.fmin.reduce(part, -1, initial=np.inf), np.fmax.reduce(part, -1, initial=-np.inf)
            quantiles = slice_quantiles(np.where(np.isfinite(part), part, np.nan), self.levels, self.places)
            partials.append(Courses(moments(part), *extremes, *histograms).partial() | quantiles)
        return partials

    def _histograms(self, task: Task, states: np.ndarray) -> list[np.ndarray]:
        edges = np.asarray(task.table)
        by_cell, kinds = states.reshape(len(states), len(task.cells), task.paths), edges.shape[-1] + 1
        bins = [
            [np.searchsorted(e, row, "right") for e, row in zip(edges[:, i], rows)] for i, rows in enumerate(by_cell)
        ]
        classes = np.where(np.isnan(states), kinds, np.reshape(bins, states.shape))
        return [counts[..., :kinds] for counts in task.counts(classes, kinds + 1)]
