"""Is the step small enough? The same study at half the step, on the same Brownian paths."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis.passage import first_survival
from mpoxjax.analysis.results import in_float64
from mpoxjax.analysis.study import make_study
from mpoxjax.core.checks import positive_number
from mpoxjax.core.errors import InputError, unknown_name
from mpoxjax.core.model import infected_indices
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import Partial, mean_and_error, moments
from mpoxjax.ensemble.plan import output_times
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.diffusion import Diffusion
from mpoxjax.kernels.observers import FirstPassage, Observer


@in_float64
def check_step(
    scenario: Scenario,
    *,
    of: str = "extinction",
    paths: int | None = None,
    seed: int = 0,
    grid: Any = None,
    method: Any = "auto",
    threshold: float = 1.0,
    dtype: str = "float64",
    workers: int | None = None,
    checkpoint: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """How a result changes when the step is halved: `value`, `halved`, their difference `change`, and its
    `standard_error`.

    `of="extinction"` checks the extinction probability, and `of="simulate"` each compartment's mean at the horizon.
    The bias at the full step is about `-change` times 4/3 for the default methods, and times 2 for the others.
    """
    if of not in ("extinction", "simulate"):
        raise unknown_name("verb to check", of, ("extinction", "simulate"))
    level = positive_number("threshold", threshold) if of == "extinction" else None
    where = {"dtype": dtype, "workers": workers, "checkpoint": checkpoint, "client": client, "progress": progress}
    study = make_study(
        "check_step", scenario, paths=paths, seed=seed, grid=grid, method=method, threshold=level, **where
    )
    if not isinstance(study.method.motion, Diffusion):
        raise InputError(f"method = {method!r} is exact, so there is no step to check.")
    study = dataclasses.replace(study, complains=False)
    stops = output_times(None, scenario.horizon, scenario.dt)
    if level is None:
        job = study.job(_Paired(), Observer(), stops)
    else:
        infected_indices(scenario.model)
        job = study.job(_Paired(), FirstPassage(), stops, {"threshold": level, "established": math.inf})
    options = {"of": of, "threshold": threshold}
    ledger = study.tally(job, options)
    pairs = ledger.totals()["moments/pair"]
    failed = ledger.paths - pairs[:, 0, 0, 0].astype(np.int64)
    study.report_failures(failed)
    mean, error = mean_and_error(pairs if level is None else pairs[:, :, 0])
    columns = {"value": mean[:, 0], "halved": mean[:, 1], "change": mean[:, 2], "standard_error": error[:, 2]}
    dims = ("compartment",) if level is None else ()
    return study.dataset({name: (dims, v) for name, v in columns.items()} | {"failed": ((), failed)}, {}, options)


@dataclass(frozen=True)
class _Paired(Statistic):
    def first_sight(self, job: Job, path: np.ndarray, y: tuple[np.ndarray, ...]) -> Any:
        return first_survival(job, path, y, weighted=True) if isinstance(job.kernel.observer, FirstPassage) else None

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        outcomes = []
        for run in (swarm, swarm.halved()):
            for leg in job.plan.legs():
                run.advance(leg)
            lanes = run.read()
            outcomes.append(np.stack(lanes.y) if lanes.seen is None else 1 - lanes.seen.chance[None])
        table = np.array([*outcomes, outcomes[1] - outcomes[0]], float)
        table = np.where(np.isfinite(table).all((0, 1)), table, np.nan)
        return [{"moments/pair": moments(part)} for part in task.slices(table)]
