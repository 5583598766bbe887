"""What the Monte Carlo verbs share: checking a request, choosing its kernel and steps, and running it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis import stepping
from mpoxjax.analysis.fingerprint import identity
from mpoxjax.analysis.methods import Method, choose_method, explain_failures, fitted, order_attributes
from mpoxjax.analysis.results import Variables, dataset
from mpoxjax.analysis.step_error import StepError, Tolerance, step_error
from mpoxjax.analysis.step_size import predicted_steps
from mpoxjax.analysis.stepping import Verdict
from mpoxjax.core.checks import MAX_PATHS, whole_number
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError, warn
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.plain import describe, to_plain
from mpoxjax.core.scenario import Scenario, require_scenario
from mpoxjax.core.schedules import switch_times
from mpoxjax.ensemble import driver
from mpoxjax.ensemble.checkpoint import Checkpoint, stored_study
from mpoxjax.ensemble.grid import Grid, make_grid, with_values
from mpoxjax.ensemble.job import Job, Statistic
from mpoxjax.ensemble.ledger import Ledger
from mpoxjax.ensemble.partials import SLICE, Partial
from mpoxjax.ensemble.plan import DEFAULT_INTERVALS, Plan, Steps, check_step_count, output_times, stops_between
from mpoxjax.kernels.observers import Observer
from mpoxjax.kernels.random import seed_keys
from mpoxjax.kernels.tile import Kernel, Shared
from mpoxjax.kernels.tuning import EMITTABLE

DEFAULT_PATHS = 10_000
_WORK_PER_LEG = 2048  # compartment steps: a fraction of a second for a task, after which an interrupt is seen
_DIVERGED = 1e6  # times the initial population, below 0
_PLACES, _PLACES_FOR_WHOLE_NUMBERS, _FEWEST_PLACES, _ALL_PLACES = 64, 512, 16, 2**24
MAX_SEED = 2**63 - 1


@dataclass(frozen=True)
class Study:
    """A checked request. Making one compiles nothing."""

    verb: str
    scenario: Scenario
    grid: Grid
    method: Method
    paths: int
    seed: int
    dtype: str
    resources: driver.Resources
    checkpoint: Any = None
    threshold: float | None = None
    stored_step: float | None = None  # what an earlier release chose for this same study
    verifies: bool = True
    complains: bool = True
    _verdicts: list[Verdict] = field(default_factory=list, init=False)  # the first job settles the steps of all

    @property
    def verdict(self) -> Verdict:
        return self._verdicts[0]

    @functools.cached_property
    def fitted(self) -> Method:
        if not self.verifies:
            return self.method
        return fitted(self.method, self.scenario, self.grid, self.stored_step is not None)

    @functools.cached_property
    def _orders(self) -> dict[str, Any]:
        return order_attributes(self.fitted, self.scenario, self.grid)

    @functools.cached_property
    def _size(self) -> float:
        return max(1.0, float(np.max(sum(with_values(self.scenario, self.grid.columns()).counts))))

    def job(
        self,
        statistic: Statistic,
        observer: Observer,
        stops: Any,
        settings: Mapping[str, float] | None = None,
    ) -> Job:
        """A job that runs to the last of `stops`, and ends a step at each."""
        scenario = self.scenario
        skeleton, values = take_apart(scenario.model)
        numbers = {"horizon": scenario.horizon, "halved": 0, "lowest": -_DIVERGED * self._size, "highest": np.inf}
        numbers |= {**self.fitted.settings, **(settings or {})}
        dispatched = self.fitted.name.startswith("diffrax") or not outline(scenario.model).operations <= EMITTABLE
        job = Job(
            kernel=Kernel(skeleton, self.fitted.motion, observer, self.dtype, dispatched),
            shared=Shared(seed_keys(self.seed), values, {name: np.float64(v) for name, v in numbers.items()}),
            initial=dict(zip(scenario.model.compartments, map(float, scenario.counts))),
            plan=Plan(np.array([0, scenario.horizon]), Steps.uniform(scenario.horizon), 1),
            statistic=statistic,
        )
        if not self._verdicts:
            self._verdicts.append(self._settle(job, np.ravel(stops)))
            if self.verdict.complaint and self.complains:
                warn(self.verdict.complaint)
        if self.verdict.diverges:
            job.shared.settings["highest"] = np.float64(_DIVERGED * self._size)
        return self._planned(job, stops, self.verdict.steps)

    def _planned(self, job: Job, stops: Any, steps: Steps) -> Job:
        switches = switch_times(with_values(self.scenario, self.grid.columns()).model)
        work = len(job.initial) * self.fitted.relative_cost * (1 + self.fitted.event_rate * steps.longest)
        plan = Plan(stops_between(stops, switches, np.max(stops)), steps, max(1, round(_WORK_PER_LEG / work)))
        return dataclasses.replace(job, plan=plan)

    def _settle(self, job: Job, stops: np.ndarray) -> Verdict:
        scenario, method = self.scenario, self.fitted
        if not (method.takes_steps and self.verifies):
            return Verdict(Steps.uniform((method.takes_steps and scenario.dt) or scenario.horizon))
        # The run's own times, and enough others to know how large each compartment gets.
        usual = output_times(None, scenario.horizon, scenario.dt, 4 if self.threshold else DEFAULT_INTERVALS)
        own = stops[-1:] if self.threshold else stops[:: 1 + len(stops) // (DEFAULT_INTERVALS + 2)]
        marks = np.union1d(usual[usual < stops.max()], [*own, stops.max()])

        def check(steps: Steps, tolerance: Tolerance, against_reference: bool) -> StepError:
            trial = self._planned(job, np.union1d(marks, stops), steps)
            return step_error(
                trial, self.grid, marks, tolerance, method.order, method.reference if against_reference else None
            )

        if self.stored_step is not None and (scenario.dt is None or method.doubt):
            verdict, wrong = stepping.inherited(Steps.uniform(self.stored_step), method, check)
            if not wrong:
                return verdict
            if self.checkpoint is not None:
                return verdict._replace(refuted=wrong)
            warn(f"This run will differ from the stored one, because {wrong}.")
        if scenario.dt is not None:
            return (
                stepping.given(scenario, self.grid, method, check)
                if self.complains
                else Verdict(Steps.uniform(scenario.dt))
            )
        job.start_compiling(self.grid.columns([0]))
        steps = predicted_steps(scenario, self.grid, method.pilot_scheme, self.threshold).divided(method.step_divisor)
        self._rehearse()
        return stepping.refined(steps, scenario.horizon, method, check)

    def _rehearse(self) -> None:
        """Done early, this warns before the run, and xarray's slow first use overlaps the compilation."""
        dataset(self.verb, self.scenario, self.grid, {"failed": ((), np.zeros(self.grid.size))}, {}, **self._orders)

    def tally(
        self,
        job: Job,
        options: Mapping[str, Any],
        enough: Callable[[Partial], np.ndarray] | None = None,
        table: np.ndarray | None = None,
    ) -> Ledger:
        """Run the job. `options` are the verb's own settings, which a checkpoint must match."""
        self._rehearse()
        folder: Any = contextlib.nullcontext()
        if self.checkpoint is not None:
            settings = {"verb": self.verb, **self._settings(), **options}
            folder = Checkpoint(self.checkpoint, identity(self.scenario, self.grid, settings), self.verdict.refuted)
        with folder as checkpoint:
            return driver.tally(job, self.grid, self.paths, self.resources, checkpoint, enough, table)

    def sketch_places(self, series: int) -> int:
        """How many values each of `series` quantiles in a cell may keep. One slice of paths needs none."""
        if self.paths <= SLICE and self.checkpoint is None:
            return 0
        wanted = _PLACES if self.method.takes_steps else _PLACES_FOR_WHOLE_NUMBERS
        return int(np.clip(_ALL_PLACES // max(1, self.grid.size * series), _FEWEST_PLACES, wanted))

    def report_failures(self, failed: np.ndarray, fate: str = "left out of every other figure") -> None:
        if failed.any():
            advice = explain_failures(self.scenario, self.grid, self.fitted)
            warn(
                f"{int(failed.sum()):,} paths failed: they diverged, turned NaN or ran out of events. They are "
                f"counted in `failed`, and {fate}. {advice}"
            )

    def dataset(self, variables: Variables, coords: Mapping[str, Any], options: Mapping[str, Any]) -> xr.Dataset:
        settings = self._settings() | {"paths": self.paths, **self._orders, "options": options}
        settings |= {"unresolved": ", ".join(self.verdict.unresolved) or None}
        return dataset(self.verb, self.scenario, self.grid, variables, coords, **settings)

    def _settings(self) -> dict[str, Any]:
        steps = self.verdict.steps
        return {
            "method": self.fitted.name,
            "seed": self.seed,
            "dtype": self.dtype,
            "dt": self.fitted.settings.get("window", steps.longest),
            "shortest_dt": float(steps.sizes.min()) if np.ptp(steps.sizes) else None,
            "inherited_step": self.verdict.inherited or None,
        }


def make_study(
    verb: str,
    scenario: Any,
    *,
    paths: Any,
    seed: Any,
    grid: Any,
    method: Any,
    dtype: Any = "float64",
    workers: Any = None,
    checkpoint: Any = None,
    client: Any = None,
    progress: bool | None = None,
    threshold: float | None = None,
    max_events: Any = None,
) -> Study:
    scenario = require_scenario(scenario)
    paths = whole_number("paths", DEFAULT_PATHS if paths is None else paths, 1, MAX_PATHS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    resources = make_resources(workers, client, progress)
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and os.fspath(checkpoint)):
        raise InputError(f"checkpoint = {checkpoint!r} is not valid. Give the path of a folder.")
    if scenario.dt is not None:
        check_step_count(scenario.horizon, scenario.dt)
    cells = make_grid(scenario, grid)
    stored_step = stepping.rerun_step.get()
    if earlier := _earlier_choices(verb, scenario, checkpoint):
        overruled = isinstance(method, str) and method == "auto" and earlier["method"] == "positive"
        method, stored_step = "positive" if overruled else method, earlier["dt"]
    chosen = choose_method(method, scenario, cells, max_events)
    if (dtype := _dtype(dtype)) == "float32" and not chosen.takes_steps:
        raise InputError("method='ssa' needs dtype='float64', in which counts stay whole past 16 million.")
    return Study(verb, scenario, cells, chosen, paths, seed, dtype, resources, checkpoint, threshold, stored_step)


def _earlier_choices(verb: str, scenario: Scenario, checkpoint: Any) -> dict[str, Any] | None:
    """This study's description, if it was begun by a release whose default method and step were other ones."""
    stored = None if checkpoint is None else stored_study(checkpoint)
    if not stored or not (stored["format_version"] == 1 or stored.get("inherited_step")):
        return None
    wanted = to_plain({"verb": verb, **describe(scenario)})
    return stored if all(stored.get(key) == value for key, value in wanted.items()) else None


def make_resources(workers: Any, client: Any, progress: bool | None) -> driver.Resources:
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client = {client!r} is not valid. Give a dask.distributed.Client.")
    return driver.Resources(None if workers is None else whole_number("workers", workers, 1), client, progress)


def _dtype(dtype: Any) -> str:
    with contextlib.suppress(TypeError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return name
    raise InputError(f"dtype = {dtype!r} is not valid. Give 'float64' or 'float32'.")
