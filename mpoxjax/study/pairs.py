"""Two scenarios on the same noise."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import Partial, Record, moments, stored
from mpoxjax.ensemble.plan import Plan, Steps
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.observers import Course, EpidemicCourse, FirstPassage, Observer, Piece, Survival
from mpoxjax.kernels.settings import Settings
from mpoxjax.study.passage import first_survival, infected_total
from mpoxjax.study.step_size import predicted_steps
from mpoxjax.study.study import Study
from mpoxjax.system.equations import Equations

OUTCOMES = ("extinction", "infections", "peak")


@dataclass(frozen=True)
class FateAndCourse(Observer):
    """A path goes on past its extinction, so that its infections are all counted."""

    spares = EpidemicCourse.spares

    def update(
        self, seen: tuple[Survival, Course], equations: Equations, piece: Piece, settings: Settings
    ) -> tuple[Survival, Course]:
        return FirstPassage().update(seen[0], equations, piece, settings), EpidemicCourse().update(
            seen[1], equations, piece, settings
        )


@dataclass(frozen=True)
class Pairs(Record):
    outcomes: np.ndarray = stored("moments/outcomes")  # of the baseline, of the other, and their difference


@dataclass(frozen=True)
class Compared(Statistic):
    other: Job | None = None

    def other_jobs(self) -> list[Job]:
        return [self.other] if self.other else []

    def first_sight(self, job: Job, path: np.ndarray, y: tuple[np.ndarray, ...]) -> tuple[Survival, Course]:
        return first_survival(job, path, y), Course(
            infected_total(job, y), np.zeros(len(path)), np.zeros(len(path)), ()
        )

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        tables = []
        for run in (swarm, *(other.swarm(task, *swarm.place) for other in self.other_jobs())):
            (final,) = run.tables(job.plan, job.plan.stops[-1:])
            fate, course = run.seen()
            tables.append(
                np.where(np.isnan(final[0, 0]), np.nan, [fate.chance <= fate.floor, course.infections, course.peak])
            )
        table = np.array([*tables, tables[1] - tables[0]])
        return [
            Pairs(moments(part)).partial()
            for part in task.slices(np.where(np.isfinite(table).all((0, 1)), table, np.nan))
        ]


def paired_job(baseline: Study, other: Study, threshold: float) -> tuple[Study, Job]:
    """Both take the shorter of their steps, and stop at the switches of either, so that they meet the same noise."""
    horizon, studies = baseline.system.horizon, (baseline, other)
    jobs = [study.job(Compared(), FateAndCourse(), [horizon], threshold=threshold) for study in studies]
    needs = [job.plan.steps for job in jobs]
    if baseline.method.takes_steps:
        needs += [
            predicted_steps(study.system, study.probed, study.fitted.pilot_scheme, threshold).divided(
                study.fitted.step_divisor
            )
            for study in studies
            if study.system.dt is None
        ]
    starts = np.unique(np.concatenate([steps.starts for steps in needs]))
    steps = Steps(starts, np.min([steps.at(starts) for steps in needs], axis=0))
    plan = Plan(
        np.union1d(*(job.plan.stops for job in jobs)),
        steps,
        jobs[0].plan.steps_per_leg,
        any(job.plan.opening for job in jobs),
    )
    unresolved = tuple(dict.fromkeys(name for study in studies for name in study.verdict.unresolved))
    return baseline.with_steps(steps, unresolved), dataclasses.replace(jobs[0], plan=plan, statistic=Compared(jobs[1]))
