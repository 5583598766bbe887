"""The probability that the infection dies out, and when."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis import splitting
from mpoxjax.analysis.gradients import Gradient, read_gradient, with_tangents
from mpoxjax.analysis.intervals import wilson
from mpoxjax.analysis.passage import first_survival
from mpoxjax.analysis.results import Variables, in_float64
from mpoxjax.analysis.step_size import pilot_stops, predicted_steps, run_pilot
from mpoxjax.analysis.study import Study, make_study
from mpoxjax.core.checks import check_memory, check_range, positive_number
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError, unknown_name, warn
from mpoxjax.core.model import infected_indices
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import SLICE, Partial, mean_and_error, moments
from mpoxjax.ensemble.plan import output_times
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.observers import FirstPassage, Survival
from mpoxjax.kernels.tile import Lanes

DEFAULT_CAP = 10_000_000
SHIFT = 0.01  # of a parameter, to either side, where its derivative is a difference
FEWEST_FOR_A_DERIVATIVE = 10  # paths that came near the threshold without surely crossing it


@in_float64
def extinction(
    scenario: Scenario,
    *,
    paths: int | None = None,
    seed: int = 0,
    grid: Any = None,
    method: Any = "auto",
    threshold: float = 1.0,
    times: Any = None,
    established: float | None = None,
    precision: float | None = None,
    estimator: str = "direct",
    gradient: Any = False,
    max_events: int | None = None,
    dtype: str = "float64",
    workers: int | None = None,
    checkpoint: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The probability that the infected total falls below `threshold` by the horizon, in continuous time.

    Returns `probability`, `standard_error`, the 95% interval `lower` to `upper`, `cumulative` (time), which is the
    distribution of the extinction time, `paths` (10,000 by default) and `failed`.

    - `established`: an infected total at which a path stops, and counts as surviving.
    - `precision`: run each cell until its interval's half-width is this small, with `paths` as the cap.
    - `estimator="splitting"`: for probabilities too small to be seen directly.
    - `gradient`: True, or parameter names, adds `derivative`, `derivative_error` and `index` by `parameter`.
    """
    threshold = positive_number("threshold", threshold)
    _check_choices(threshold, established, precision, estimator, gradient)
    if paths is None and (precision or estimator == "splitting"):
        paths = DEFAULT_CAP if precision else splitting.DEFAULT_REPLICATES * SLICE
    how = {"method": method, "dtype": dtype, "max_events": max_events, "threshold": threshold}
    where = {"workers": workers, "checkpoint": checkpoint, "client": client, "progress": progress}
    study = make_study("extinction", scenario, paths=paths, seed=seed, grid=grid, **how, **where)
    infected_indices(scenario.model)
    at = output_times(times, scenario.horizon, scenario.dt)
    check_memory(
        "The distribution of the extinction time", 12 * study.grid.size * len(at), "Give fewer times or cells."
    )
    slopes = read_gradient(study, gradient)
    by_differences = bool(slopes.asked) and _noise_pauses(study)
    _warn_of_hollow_extinction(study, threshold)

    options: dict[str, Any] = {
        "threshold": threshold,
        "times": None if times is None else at,
        "established": established,
    }
    options |= {"precision": precision, "estimator": estimator, "gradient": gradient, "max_events": max_events}
    settings = {"threshold": threshold, "established": established or math.inf}
    if estimator == "splitting":
        study = dataclasses.replace(study, paths=splitting.splitting_paths(study.paths))
        resamplings = output_times(None, scenario.horizon, scenario.dt, splitting.RESAMPLINGS)
        job = study.job(splitting.Splitting(at, resamplings), FirstPassage(), np.union1d(at, resamplings), settings)
    else:
        # An exact method knows when each path ends, and needs no stop at the output times.
        stops = [*(at if study.method.takes_steps else ()), scenario.horizon]
        job = study.job(_Extinctions(at, slopes.computed, by_differences), FirstPassage(), stops, settings)
    stored = options | ({"derivatives": "differences"} if by_differences else {})
    ledger = study.tally(job, stored, (lambda totals: _half_width(totals) <= precision) if precision else None)
    totals = ledger.totals()
    study.report_failures(totals["sum/failed"], "the interval holds whether they survived or died out")
    if precision and (short := _half_width(totals) > precision).any():
        warn(f"{short.sum():,} cells reached the cap of {study.paths:,} paths short of the precision. Raise paths.")

    variables = splitting.splitting_estimates(totals) if estimator == "splitting" else _probabilities(totals)
    variables |= {"paths": ((), ledger.paths), "failed": ((), totals["sum/failed"])}
    if slopes.asked:
        variables |= _derivatives(study, slopes, totals, variables["probability"][1])
    return study.dataset(variables, {"time": at, "parameter": list(slopes.asked)}, options)


def _check_choices(threshold: float, established: Any, precision: Any, estimator: Any, gradient: Any) -> None:
    if estimator not in ("direct", "splitting"):
        raise unknown_name("estimator", estimator, ("direct", "splitting"))
    if established is not None:
        check_range("established", positive_number("established", established), threshold, above=True)
    if precision is not None:
        check_range("precision", positive_number("precision", precision), 0, 0.5, above=True)
    if estimator == "splitting" and (precision or gradient):
        raise InputError("estimator='splitting' takes neither precision nor gradient. Raise paths, or use a grid.")
    if established and gradient:
        raise InputError("Stopping established paths has no derivative. Leave out established, or gradient.")


def _warn_of_hollow_extinction(study: Study, threshold: float) -> None:
    model = study.scenario.model
    for name in sorted({str(flow.target) for flow in outline(model).flows if flow.infection} - {*model.infected}):
        warn(f"New infections enter {name}, which is not in `infected`. A path can count as extinct with some there.")
    counts = study.scenario.initial | study.grid.columns()
    total = np.asarray(sum(counts[name] for name in model.infected))
    if study.method.takes_steps and ((total > 0) & (total <= threshold)).any():
        warn(
            f"The infected total starts at or below threshold = {threshold:g}, where a path counts as extinct. "
            "For a few cases use method='ssa' or branching; for shares of a population, lower threshold."
        )


def _noise_pauses(study: Study) -> bool:
    """Whether paths can cross the threshold with next to no noise, where their fate has no derivative."""
    scheme, pauses = study.fitted.pilot_scheme, False
    steps = predicted_steps(study.scenario, study.grid, scheme, study.threshold)
    for cell in study.grid.sample(16):
        one = study.grid.scenario(study.scenario, cell)
        variance = run_pilot(one, scheme, steps.counts(pilot_stops(one)), study.threshold).variance_at_threshold
        if not (variance > 0).any():
            raise InputError(
                "The infected compartments have no Brownian noise, so a path's fate has no derivative. "
                "Compare neighbouring values on a grid instead."
            )
        pauses |= bool((variance < 1e-3 * np.nanmax(variance)).any())
    return pauses


def _half_width(totals: Partial) -> np.ndarray:
    """From sampling alone, because more paths do not narrow what failed paths add."""
    lower, upper = wilson(totals["sum/extinct"].sum(1), totals["sum/valid"] + totals["sum/failed"])
    return (upper - lower) / 2


def _probabilities(totals: Partial) -> Variables:
    """A failed path had not died out when it failed, and counts as surviving. The interval allows for either fate."""
    extinct, paths = totals["sum/extinct"].cumsum(1), totals["sum/valid"] + totals["sum/failed"]
    share = extinct / np.where(totals["sum/valid"] > 0, paths, np.nan)[:, None]
    probability = share[:, -1]
    return {
        "probability": ((), probability),
        "standard_error": ((), np.sqrt(probability * (1 - probability) / paths)),
        "lower": ((), wilson(extinct[:, -1], paths)[0]),
        "upper": ((), wilson(extinct[:, -1] + totals["sum/failed"], paths)[1]),
        "cumulative": (("time",), share[:, :-1]),
    }


def _derivatives(study: Study, slopes: Gradient, totals: Partial, probability: np.ndarray) -> Variables:
    mean, error = mean_and_error(totals["moments/derivative"])
    if (blind := totals["sum/near"] < FEWEST_FOR_A_DERIVATIVE).any():
        warn(f"In {blind.sum():,} cells too few paths came near the threshold, so derivatives are NaN. Raise paths.")
        mean[blind] = error[blind] = np.nan
    if np.isnan(mean[~blind]).any():
        warn("The noise pauses, so derivatives are relative differences, and NaN for a parameter at 0. Use a grid.")
    return slopes.variables(study, probability, mean, error)


@dataclass(frozen=True)
class _Extinctions(Statistic):
    times: np.ndarray
    differentiated: tuple[str, ...]
    by_differences: bool

    def first_sight(self, job: Job, path: np.ndarray, y: tuple[np.ndarray, ...]) -> Survival:
        return first_survival(job, path, y)

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        partials = self._derivatives(job, task, swarm) if self.differentiated else [{} for _ in task.firsts]
        for leg in job.plan.legs():
            swarm.advance(leg)
        seen = swarm.read().seen
        # Each path falls in one class: extinct by one of the times, by the horizon, alive, or failed.
        alive, failed = len(self.times) + 1, len(self.times) + 2
        classes = np.where(seen.chance <= seen.floor, np.searchsorted(self.times, seen.time), alive)
        for partial, n in zip(partials, task.counts(np.where(np.isnan(seen.chance), failed, classes), failed + 1)):
            partial |= {"sum/extinct": n[:, :alive], "sum/valid": n[:, :failed].sum(1), "sum/failed": n[:, failed]}
        return partials

    def _derivatives(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        """A path's chance of never crossing is continuous in the parameters, though its fate is not."""
        lanes = swarm.read()
        weighted = lanes._replace(seen=first_survival(job, swarm.labels.path, lanes.y, weighted=True))
        if self.by_differences:
            return self._differences(job, task, swarm, weighted)
        end, slope = with_tangents(job, swarm, weighted, self.differentiated)
        chance = end.seen.chance
        parts = (
            task.slices(-slope.seen.chance.T),
            task.slices(~np.isnan(chance)[None]),
            task.slices((chance > 0.01) & (chance < 0.99)),
        )
        return [{"moments/derivative": moments(d, valid), "sum/near": near.sum(-1)} for d, valid, near in zip(*parts)]

    def _differences(self, job: Job, task: Task, swarm: Swarm, start: Lanes) -> list[Partial]:
        """Central differences on the same noise."""

        def chance(name: str, factor: float) -> np.ndarray:
            run = swarm.shifted(name, factor, start)
            for leg in job.plan.legs():
                run.advance(leg)
            return run.read().seen.chance

        changes = np.array([chance(name, 1 - SHIFT) - chance(name, 1 + SHIFT) for name in self.differentiated])
        values = job.shared.values | swarm.labels.swept
        slopes = np.array([change / (2 * SHIFT * values[name]) for change, name in zip(changes, self.differentiated)])
        parts = task.slices(slopes), task.slices((np.abs(changes) > 1e-3).any(0))
        return [{"moments/derivative": moments(part), "sum/near": near.sum(-1)} for part, near in zip(*parts)]
