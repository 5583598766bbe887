"""A study with its job and its steps, ready to run and to describe its result."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mpoxjax import compat
from mpoxjax.core.support.errors import warn
from mpoxjax.ensemble.execution import driver
from mpoxjax.ensemble.execution.job import Job, Statistic
from mpoxjax.ensemble.statistics.accumulator import Accumulator
from mpoxjax.ensemble.statistics.partials import Partial
from mpoxjax.ensemble.storage.checkpoint import Checkpoint
from mpoxjax.ensemble.time_grid import StepSizes
from mpoxjax.kernels.backends.gpu import CPU, note_kernels
from mpoxjax.kernels.observers import Observer
from mpoxjax.study.fingerprint import identity
from mpoxjax.study.jobs import DIVERGED, make_job, on_time_grid
from mpoxjax.study.methods.advice import explain_failures, order_attributes
from mpoxjax.study.results import Variables, dataset
from mpoxjax.study.stepsize.choice import choose_steps
from mpoxjax.study.stepsize.diagnostics import StepDiagnostics
from mpoxjax.study.study import Study


@dataclass(frozen=True)
class Run:
    study: Study
    job: Job
    diagnostics: StepDiagnostics

    def with_statistic(self, statistic: Statistic) -> "Run":
        """Return a run that measures something else on the same paths."""
        job = dataclasses.replace(self.job, statistic=statistic)
        return dataclasses.replace(self, job=job)

    def job_until(self, statistic: Statistic, stops: ArrayLike) -> Job:
        """Return a job for the same paths, which ends at the last of these stops."""
        job = dataclasses.replace(self.job, statistic=statistic)
        return on_time_grid(self.study, job, stops, self.diagnostics.steps)

    def accumulate(
        self,
        options: Mapping[str, object],
        enough: Callable[[Partial], np.ndarray] | None = None,
        table: np.ndarray | None = None,
    ) -> Accumulator:
        """Run the job. `options` are the verb's own, which a checkpoint must match.

        A cell stops early once its totals are `enough`. `table` has a row for each
        cell, which the statistic finds in its task.
        """
        study = self.study
        _ = self._orders  # warns before the run, and not after it
        with self._checkpoint(options) as checkpoint:
            return driver.accumulate(
                self.job,
                study.grid,
                study.paths,
                study.resources,
                checkpoint,
                enough,
                table,
            )

    def report_failures(
        self, failed: np.ndarray, fate: str = "left out of every other figure"
    ) -> None:
        """Warn if any paths failed, and say what became of them."""
        if failed.any():
            study = self.study
            advice = explain_failures(study.system, study.grid, study.resolved_method)
            warn(
                f"{int(failed.sum()):,} paths failed: they diverged, turned NaN or ran "
                f"out of events. They are counted in `failed`, and {fate}. {advice}"
            )

    def dataset(
        self,
        variables: Variables,
        coords: Mapping[str, object],
        options: Mapping[str, object],
        estimators: Mapping[str, str] | None = None,
    ) -> xr.Dataset:
        """Return the result, with the attributes that say how to make it again."""
        study = self.study
        return dataset(
            study.verb,
            study.system.scenario,
            study.grid,
            variables,
            coords,
            **self.settings,
            paths=study.paths,
            **self._orders,
            options={**options, **self._shared_options},
            estimators=estimators or None,  # of any derivatives
            unresolved=", ".join(self.diagnostics.unresolved) or None,
        )

    @property
    def settings(self) -> dict[str, object]:
        """The method, the seed, the precision and the steps."""
        method = self.study.resolved_method
        steps = self.diagnostics.steps
        has_phases = steps.shortest < steps.longest
        return {
            "method": method.name,
            "seed": self.study.seed,
            "dtype": self.study.dtype,
            "dt": steps.longest if method.takes_steps else method.window,
            "shortest_dt": steps.shortest if has_phases else None,
            "inherited_step": self.diagnostics.inherited or None,
            "inherited_estimators": self.study.inherits_estimators or None,
        }

    @functools.cached_property
    def _orders(self) -> dict[str, object]:
        study = self.study
        return order_attributes(study.resolved_method, study.system, study.grid)

    @property
    def _shared_options(self) -> dict[str, object]:
        """The options that several verbs have, as far as they were given."""
        options: dict[str, object] = {}
        if self.study.draws:
            options["draws"] = self.study.draws.described
        if self.study.incidence:
            options["incidence"] = self.study.incidence
        return options

    def _checkpoint(
        self, options: Mapping[str, object]
    ) -> contextlib.AbstractContextManager[Checkpoint | None]:
        study = self.study
        if study.resources.checkpoint is None:
            return contextlib.nullcontext()
        settings = {"verb": study.verb, **self.settings, **options}
        settings |= self._shared_options
        custom_laws = study.draws.custom_laws if study.draws else None
        if custom_laws:
            settings["custom_laws"] = custom_laws
        return Checkpoint(
            study.resources.checkpoint,
            identity(study.system, study.grid, settings),
            compat.Upgrade(
                study.system,
                self.diagnostics.stored_is_wrong_because,
                estimators=settings.get("estimators"),
            ),
        )


def prepare(
    study: Study,
    statistic: Statistic,
    observer: Observer,
    stops: ArrayLike,
    *,
    steps: StepSizes | None = None,
    warns: bool = True,
    **settings: float,
) -> Run:
    """Make the job, and choose and check its steps unless `steps` are given.

    The run ends a step at each of `stops`, and stops at the last. `warns` is whether
    to warn of steps that fail their check. The other keywords are `Settings`.
    """
    note_kernels([CPU])  # in case no path is run, because a checkpoint has them all
    job = make_job(study, statistic, observer, **settings)
    if steps is None:
        diagnostics = choose_steps(study, job, np.ravel(stops), checks_given=warns)
    else:
        diagnostics = StepDiagnostics(steps)
    if warns and diagnostics.warning:
        warn(diagnostics.warning)

    if diagnostics.diverges:
        # Paths that blow up then fail, and do not swamp the mean.
        highest = np.float64(DIVERGED * study.population)
        limited = job.shared.settings._replace(highest=highest)
        job = dataclasses.replace(job, shared=job.shared._replace(settings=limited))
    return Run(study, on_time_grid(study, job, stops, diagnostics.steps), diagnostics)
