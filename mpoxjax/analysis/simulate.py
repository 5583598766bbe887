"""Ensembles of paths, summarised at the output times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis.gradients import Gradient, read_gradient, with_tangents
from mpoxjax.analysis.kept import kept_count, kept_variables
from mpoxjax.analysis.results import Variables, in_float64
from mpoxjax.analysis.study import Study, make_study
from mpoxjax.core.checks import as_numbers, check_memory, check_range
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import (
    Partial,
    mean_and_error,
    mean_and_std,
    moments,
    slice_quantiles,
    streamed_quantiles,
)
from mpoxjax.ensemble.plan import output_times
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.observers import Observer

DEFAULT_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_LARGEST = 1e150  # a count whose square still fits


@in_float64
def simulate(
    scenario: Scenario,
    *,
    paths: int | None = None,
    seed: int = 0,
    grid: Any = None,
    method: Any = "auto",
    times: Any = None,
    keep: int = 0,
    quantiles: Any = DEFAULT_QUANTILES,
    gradient: Any = False,
    max_events: int | None = None,
    dtype: str = "float64",
    workers: int | None = None,
    checkpoint: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The mean, standard deviation and quantiles of every compartment over `paths` paths (10,000 by default).

    Returns `state_mean` and `state_std` (time, compartment), `state_quantiles` (quantile, time, compartment) and
    `failed`. The first `keep` paths come whole in `trajectories`, with their jumps in `jump_time`, `jump_size` and
    `jump_compartment`. `gradient`, True or parameter names, adds the `derivative`, `derivative_error` and `index`
    of each compartment's mean at the horizon.
    """
    how = {"method": method, "dtype": dtype, "max_events": max_events}
    where = {"workers": workers, "checkpoint": checkpoint, "client": client, "progress": progress}
    study = make_study("simulate", scenario, paths=paths, seed=seed, grid=grid, **how, **where)
    at, levels = output_times(times, scenario.horizon, scenario.dt), quantile_levels(quantiles)
    keep, slopes = kept_count(study, keep, at), read_gradient(study, gradient)
    options = {
        "times": None if times is None else at,
        "quantiles": levels,
        "gradient": gradient,
        "max_events": max_events,
    }
    variables = summarise_states(study, at, levels, options, slopes) | kept_variables(study, at, keep)
    coords = {"time": at, "quantile": levels, "path": np.arange(keep), "parameter": list(slopes.asked)}
    return study.dataset(variables, coords, options | {"keep": keep})


def quantile_levels(quantiles: Any) -> np.ndarray:
    levels = np.unique(as_numbers("quantiles", () if quantiles is None else quantiles))
    check_range("quantiles", levels, 0.001, 0.999)
    return levels


def summarise_states(
    study: Study, times: np.ndarray, levels: np.ndarray, options: dict[str, Any], slopes: Gradient
) -> Variables:
    series = len(times) * len(study.scenario.counts)
    places = study.sketch_places(series * len(levels))
    per_cell = series * (3 + (1 + places) * len(levels))
    check_memory("The statistics", 4 * study.grid.size * per_cell, "Use fewer times, quantiles or grid cells.")
    stops = [*times, study.scenario.horizon] if slopes.asked else times
    ledger = study.tally(study.job(_States(times, levels, places, slopes.computed), Observer(), stops), options)
    totals = ledger.totals()
    mean, std = mean_and_std(totals["moments/state"])
    failed = ledger.paths - totals["moments/state"][:, -1, 0, 0].astype(np.int64)
    study.report_failures(failed)
    variables: Variables = {"state_mean": (("time", "compartment"), mean), "state_std": (("time", "compartment"), std)}
    if levels.size:
        variables["state_quantiles"] = (
            ("quantile", "time", "compartment"),
            np.moveaxis(streamed_quantiles(totals), -1, 1),
        )
    if slopes.asked:
        final = mean_and_std(totals["moments/final"])[0]
        variables |= slopes.variables(study, final, *mean_and_error(totals["moments/derivative"]), "compartment")
    return variables | {"failed": ((), failed)}


def without_failures(states: np.ndarray) -> np.ndarray:
    """(compartment, lane), with NaN in every compartment of a lane that has failed in one."""
    finite = (np.abs(states) < min(_LARGEST, float(np.finfo(states.dtype).max))).all(0)
    return states if finite.all() else np.where(finite, states, np.nan)


@dataclass(frozen=True)
class _States(Statistic):
    times: np.ndarray
    levels: np.ndarray
    places: int
    differentiated: tuple[str, ...]

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        partials = self._derivatives(job, task, swarm) if self.differentiated else [{} for _ in task.firsts]
        by_time = [
            [self._summary(part) for part in task.slices(without_failures(swarm.states()))]
            for _ in swarm.visit(job.plan.legs(self.times), self.times)
        ]
        for partial, series in zip(partials, zip(*by_time)):
            partial |= {key: np.stack([one[key] for one in series], 1) for key in series[0]}
        return partials

    def _derivatives(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        end, slope = with_tangents(job, swarm, swarm.read(), self.differentiated)
        final, slopes = without_failures(np.array(end.y, float)), np.moveaxis(np.array(slope.y, float), -1, 0)
        return [
            {"moments/final": moments(states), "moments/derivative": moments(part, ~np.isnan(states)[:, None])}
            for states, part in zip(task.slices(final), task.slices(slopes))
        ]

    def _summary(self, states: np.ndarray) -> Partial:
        quantiles = slice_quantiles(states, self.levels, self.places)
        return {"moments/state": moments(states.astype(float, copy=False)), **quantiles}
