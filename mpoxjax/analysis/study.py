"""What the Monte Carlo verbs share: checking a request, choosing its kernel and steps, and running it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis.fingerprint import identity
from mpoxjax.analysis.methods import Method, choose_method, explain_failures, order_attributes
from mpoxjax.analysis.results import Variables, dataset
from mpoxjax.analysis.step_size import default_step
from mpoxjax.core.checks import MAX_PATHS, whole_number
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError, warn
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.scenario import Scenario, require_scenario
from mpoxjax.core.schedules import switch_times
from mpoxjax.ensemble import driver
from mpoxjax.ensemble.checkpoint import Checkpoint
from mpoxjax.ensemble.grid import Grid, make_grid, with_values
from mpoxjax.ensemble.job import Job, Statistic
from mpoxjax.ensemble.ledger import Ledger
from mpoxjax.ensemble.partials import Partial
from mpoxjax.ensemble.plan import Plan, check_step_count, stops_between
from mpoxjax.kernels.observers import Observer
from mpoxjax.kernels.random import seed_keys
from mpoxjax.kernels.tile import Kernel, Shared
from mpoxjax.kernels.tuning import EMITTABLE

DEFAULT_PATHS = 10_000
_WORK_PER_LEG = 2048  # compartment steps: a fraction of a second for a task, after which an interrupt is seen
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

    @functools.cached_property
    def dt(self) -> float:
        if not self.method.takes_steps:
            return self.scenario.horizon
        if self.scenario.dt is not None:
            return self.scenario.dt
        return default_step(self.scenario, self.grid, self.threshold) / self.method.step_divisor

    @functools.cached_property
    def _orders(self) -> dict[str, Any]:
        return order_attributes(self.method, self.scenario, self.grid)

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
        switches = switch_times(with_values(scenario, self.grid.columns()).model)
        numbers = {"horizon": scenario.horizon, **self.method.settings, **(settings or {})}
        dispatched = self.method.name.startswith("diffrax") or not outline(scenario.model).operations <= EMITTABLE
        job = Job(
            kernel=Kernel(skeleton, self.method.motion, observer, self.dtype, dispatched),
            shared=Shared(seed_keys(self.seed), values, {name: np.float64(v) for name, v in numbers.items()}),
            initial=dict(zip(scenario.model.compartments, map(float, scenario.counts))),
            plan=Plan(np.array([0, scenario.horizon]), scenario.horizon, 1),
            statistic=statistic,
        )
        if self.method.takes_steps and scenario.dt is None and self.resources.client is None and "dt" not in vars(self):
            job.start_compiling(self.grid.columns([0]))
        work = len(scenario.counts) * self.method.relative_cost * (1 + self.method.event_rate * self.dt)
        plan = Plan(stops_between(stops, switches, np.max(stops)), self.dt, max(1, round(_WORK_PER_LEG / work)))
        return dataclasses.replace(job, plan=plan)

    def tally(
        self, job: Job, options: Mapping[str, Any], enough: Callable[[Partial], np.ndarray] | None = None
    ) -> Ledger:
        """Run the job. `options` are the verb's own settings, which a checkpoint must match."""
        # Done now, this warns before the run, and xarray's slow first use overlaps the compilation.
        self.dataset({"failed": ((), np.zeros(self.grid.size))}, {}, {})
        folder: Any = contextlib.nullcontext()
        if self.checkpoint is not None:
            settings = {"verb": self.verb, **self._settings(), **options}
            folder = Checkpoint(self.checkpoint, identity(self.scenario, self.grid, settings))
        with folder as checkpoint:
            return driver.tally(job, self.grid, self.paths, self.resources, checkpoint, enough)

    def report_failures(self, failed: np.ndarray) -> None:
        if failed.any():
            advice = explain_failures(self.scenario, self.grid, self.method)
            warn(
                f"{int(failed.sum()):,} paths failed: they turned NaN or infinite, or ran out of events. They are "
                f"counted in `failed` and left out of every other figure. {advice}"
            )

    def dataset(self, variables: Variables, coords: Mapping[str, Any], options: Mapping[str, Any]) -> xr.Dataset:
        settings = self._settings() | {"paths": self.paths, **self._orders, "options": options}
        return dataset(self.verb, self.scenario, self.grid, variables, coords, **settings)

    def _settings(self) -> dict[str, Any]:
        return {
            "method": self.method.name,
            "seed": self.seed,
            "dtype": self.dtype,
            "dt": self.method.settings.get("window", self.dt),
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
    chosen = choose_method(method, scenario, cells, max_events)
    if (dtype := _dtype(dtype)) == "float32" and not chosen.takes_steps:
        raise InputError("method='ssa' needs dtype='float64', in which counts stay whole past 16 million.")
    return Study(verb, scenario, cells, chosen, paths, seed, dtype, resources, checkpoint, threshold)


def make_resources(workers: Any, client: Any, progress: bool | None) -> driver.Resources:
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client = {client!r} is not valid. Give a dask.distributed.Client.")
    return driver.Resources(None if workers is None else whole_number("workers", workers, 1), client, progress)


def _dtype(dtype: Any) -> str:
    with contextlib.suppress(TypeError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return name
    raise InputError(f"dtype = {dtype!r} is not valid. Give 'float64' or 'float32'.")
