"""Outcomes of whole paths: peaks, infections, time averages, decay rates and histograms."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis.passage import infected_total
from mpoxjax.analysis.results import Variables, in_float64
from mpoxjax.analysis.simulate import DEFAULT_QUANTILES, quantile_levels, without_failures
from mpoxjax.analysis.study import Study, make_study
from mpoxjax.core.checks import as_numbers, check_memory, check_range, check_single, whole_number
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError
from mpoxjax.core.model import infected_indices
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.driver import tally
from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import (
    Partial,
    mean_and_error,
    mean_and_std,
    moments,
    slice_quantiles,
    streamed_quantiles,
)
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.observers import Course, EpidemicCourse

PILOT_PATHS, SAMPLES, MAX_BINS = 1024, 100, 10_000


@in_float64
def outcomes(
    scenario: Scenario,
    *,
    paths: int | None = None,
    seed: int = 0,
    grid: Any = None,
    method: Any = "auto",
    burn_in: float = 0.0,
    bins: Any = 50,
    quantiles: Any = DEFAULT_QUANTILES,
    max_events: int | None = None,
    dtype: str = "float64",
    workers: int | None = None,
    checkpoint: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Statistics by `outcome`: the `peak` of the infected total, `peak_time`, cumulative `infections`, the
    `decay_rate` ln(infected) / t at the horizon, and each compartment's time average after `burn_in`.

    Returns `outcome_mean`, `standard_error`, `outcome_std`, `outcome_min`, `outcome_max`, `outcome_quantiles`, and
    the paths `counted`, which leave out a decay rate of minus infinity. `final_histogram` and, after a burn-in,
    `stationary_histogram` give the share of states between `bin_edges`, whose outer bins are open. `bins` is their
    number, or the edges.
    """
    how = {"method": method, "dtype": dtype, "max_events": max_events}
    where = {"workers": workers, "checkpoint": checkpoint, "client": client, "progress": progress}
    study = make_study("outcomes", scenario, paths=paths, seed=seed, grid=grid, **how, **where)
    model, levels, given = scenario.model, quantile_levels(quantiles), _read_bins(bins)
    infected_indices(model)
    check_single("burn_in", burn_in)
    check_range("burn_in", burn_in, 0, np.nextafter(scenario.horizon, 0))
    places = study.sketch_places((4 + len(model.compartments)) * len(levels))
    per_cell = 4 * (4 + len(model.compartments)) * len(levels) * places + len(model.compartments) * (
        12 * (given if isinstance(given, int) else len(given)) + 30 * (len(levels) + 1)
    )
    check_memory("The histograms", study.grid.size * per_cell, "Use fewer bins or grid cells.")

    samples = np.linspace(burn_in, scenario.horizon, SAMPLES + 1)[1:] if burn_in else np.array([scenario.horizon])
    job = study.job(_Ranges(samples), EpidemicCourse(), [burn_in, *samples], {"burn_in": burn_in})
    edges = _edges(study, job, given)
    options = {"burn_in": burn_in, "bins": given, "quantiles": levels, "max_events": max_events}
    ledger = study.tally(dataclasses.replace(job, statistic=_Outcomes(samples, levels, places)), options, table=edges)
    totals = ledger.totals()
    counted = totals["moments/outcome"][..., 0].astype(np.int64)
    failed = ledger.paths - counted[:, 0]
    study.report_failures(failed)

    (mean, std), error = mean_and_std(totals["moments/outcome"]), mean_and_error(totals["moments/outcome"])[1]
    columns = {"outcome_mean": mean, "standard_error": error, "outcome_std": std}
    columns |= {"outcome_min": totals["min/outcome"], "outcome_max": totals["max/outcome"], "counted": counted}
    variables: Variables = {name: (("outcome",), values) for name, values in columns.items()}
    if levels.size:
        variables["outcome_quantiles"] = ("quantile", "outcome"), np.moveaxis(streamed_quantiles(totals), -1, 1)
    for name in ("final", "stationary") if burn_in else ("final",):
        counts = totals[f"sum/{name}"]
        variables[f"{name}_histogram"] = ("compartment", "bin"), counts / np.maximum(counts.sum(-1, keepdims=True), 1)
    outer = np.full((*edges.shape[:2], 1), np.inf)
    variables |= {
        "bin_edges": (("compartment", "edge"), np.concatenate([-outer, edges, outer], -1)),
        "failed": ((), failed),
    }
    names = ["peak", "peak_time", "infections", "decay_rate", *(f"average_{name}" for name in model.compartments)]
    result = study.dataset(variables, {"outcome": names, "quantile": levels}, options)
    return result if any(flow.infection for flow in outline(model).flows) else result.drop_sel(outcome="infections")


def _read_bins(bins: Any) -> Any:
    edges = as_numbers("bins", bins)
    if edges.ndim == 0:
        return whole_number("bins", bins, 1, MAX_BINS)
    check_range("bins", edges)
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_BINS or (np.diff(edges) <= 0).any():
        raise InputError(f"bins is not valid. Give a number of bins, or from 2 to {MAX_BINS:,} edges that increase.")
    return edges


def _edges(study: Study, job: Job, bins: Any) -> np.ndarray:
    """(cell, compartment, edge). By default equal bins over the range of the first paths, however many are run."""
    if not isinstance(bins, int):
        return np.broadcast_to(bins, (study.grid.size, len(job.initial), len(bins)))
    ranges = tally(job, study.grid, PILOT_PATHS, study.resources).totals()
    low, high = (np.nan_to_num(ranges[key], posinf=0, neginf=0)[..., None] for key in ("min/state", "max/state"))
    if study.method.takes_steps:
        return low + np.maximum(high - low, 1e-9 * np.abs(high) + 1e-300) * (1 + 1e-6) * np.linspace(0, 1, bins + 1)
    return low - 0.5 + np.ceil((high - low + 1) / bins) * np.arange(bins + 1)  # as many whole numbers in each


@dataclass(frozen=True)
class _Ranges(Statistic):
    samples: np.ndarray

    def first_sight(self, job: Job, path: np.ndarray, y: tuple[np.ndarray, ...]) -> Course:
        zero = np.zeros(len(path))
        return Course(infected_total(job, y), zero, zero, (zero,) * len(y))

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        low, high = np.inf, -np.inf
        for _ in swarm.visit(job.plan.legs(self.samples), self.samples):
            (states,) = task.slices(without_failures(swarm.states()).astype(float))
            low, high = np.fmin(low, np.fmin.reduce(states, -1)), np.fmax(high, np.fmax.reduce(states, -1))
        return [{"min/state": np.asarray(low), "max/state": np.asarray(high)}]


@dataclass(frozen=True)
class _Outcomes(_Ranges):
    levels: np.ndarray
    places: int

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        partials: list[Partial] = [{} for _ in task.firsts]
        for _ in swarm.visit(job.plan.legs(self.samples), self.samples):
            states = without_failures(swarm.states())
            for partial, counts in zip(partials, self._histograms(task, states)):
                partial |= {"sum/final": counts, "sum/stationary": partial.get("sum/stationary", 0) + counts}
        seen, horizon = swarm.read().seen, self.samples[-1]
        decay = np.log(infected_total(job, tuple(states)).clip(0).astype(float)) / horizon
        averages = np.array(seen.integrals) / (horizon - job.shared.settings["burn_in"])
        table = np.where(
            np.isnan(states[0]), np.nan, np.vstack([seen.peak, seen.peak_time, seen.infections, decay, averages])
        )
        for partial, part in zip(partials, task.slices(table)):
            extremes = {
                "min/outcome": np.fmin.reduce(part, -1, initial=np.inf),
                "max/outcome": np.fmax.reduce(part, -1, initial=-np.inf),
            }
            partial |= {"moments/outcome": moments(part), **extremes}
            partial |= slice_quantiles(np.where(np.isfinite(part), part, np.nan), self.levels, self.places)
        return partials

    def _histograms(self, task: Task, states: np.ndarray) -> list[np.ndarray]:
        edges = np.asarray(task.table)
        by_cell, kinds = states.reshape(len(states), len(task.cells), task.paths), edges.shape[-1] + 1
        bins = [
            [np.searchsorted(e, row, "right") for e, row in zip(edges[:, i], rows)] for i, rows in enumerate(by_cell)
        ]
        classes = np.where(np.isnan(states), kinds, np.reshape(bins, states.shape))
        return [counts[..., :kinds] for counts in task.counts(classes, kinds + 1)]
