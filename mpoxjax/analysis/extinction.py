"""The probability that the infection dies out, and when."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpoxjax.analysis.intervals import wilson
from mpoxjax.analysis.passage import first_survival
from mpoxjax.analysis.results import Variables, in_float64
from mpoxjax.analysis.study import make_study
from mpoxjax.core.checks import check_memory, positive_number
from mpoxjax.core.model import infected_indices
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.job import Job, Statistic, Task
from mpoxjax.ensemble.partials import Partial
from mpoxjax.ensemble.plan import output_times
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.observers import FirstPassage, Survival


@in_float64
def extinction(
    scenario: Scenario,
    *,
    paths: int | None = None,
    seed: int = 0,
    grid: Any = None,
    method: Any = "positive",
    threshold: float = 1.0,
    times: Any = None,
    dtype: str = "float64",
    workers: int | None = None,
    checkpoint: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The probability that the infected total falls below `threshold` by the horizon, in continuous time.

    Returns `probability`, `standard_error`, the 95% interval `lower` to `upper`, `cumulative` (time), which is the
    distribution of the extinction time, `paths` and `failed`.
    """
    threshold = positive_number("threshold", threshold)
    where = {"dtype": dtype, "workers": workers, "checkpoint": checkpoint, "client": client, "progress": progress}
    study = make_study(
        "extinction", scenario, paths=paths, seed=seed, grid=grid, method=method, threshold=threshold, **where
    )
    infected_indices(scenario.model)
    at = output_times(times, scenario.horizon, scenario.dt)
    check_memory("The distribution of the extinction time", 4 * study.grid.size * len(at), "Give fewer times or cells.")
    options = {"threshold": threshold, "times": None if times is None else at}
    settings = {"threshold": threshold, "established": math.inf}
    ledger = study.tally(study.job(_Extinctions(at), FirstPassage(), [*at, scenario.horizon], settings), options)
    totals = ledger.totals()
    study.report_failures(totals["sum/failed"])
    variables = _probabilities(totals) | {"paths": ((), ledger.paths), "failed": ((), totals["sum/failed"])}
    return study.dataset(variables, {"time": at}, options)


def _probabilities(totals: Partial) -> Variables:
    extinct, valid = totals["sum/extinct"].cumsum(1), totals["sum/valid"]
    share = extinct / np.where(valid > 0, valid, np.nan)[:, None]
    probability, (lower, upper) = share[:, -1], wilson(extinct[:, -1], valid)
    return {
        "probability": ((), probability),
        "standard_error": ((), np.sqrt(probability * (1 - probability) / np.maximum(valid, 1))),
        "lower": ((), lower),
        "upper": ((), upper),
        "cumulative": (("time",), share[:, :-1]),
    }


@dataclass(frozen=True)
class _Extinctions(Statistic):
    times: np.ndarray

    def first_sight(self, job: Job, path: np.ndarray, y: tuple[np.ndarray, ...]) -> Survival:
        return first_survival(job, path, y)

    def measure(self, job: Job, task: Task, swarm: Swarm) -> list[Partial]:
        for leg in job.plan.legs():
            swarm.advance(leg)
        seen = swarm.read().seen
        # Each path falls in one class: extinct by one of the times, by the horizon, alive, or failed.
        alive, failed = len(self.times) + 1, len(self.times) + 2
        classes = np.where(seen.chance <= seen.floor, np.searchsorted(self.times, seen.time), alive)
        counts = task.counts(np.where(np.isnan(seen.chance), failed, classes), failed + 1)
        return [
            {"sum/extinct": n[:, :alive], "sum/valid": n[:, :failed].sum(1), "sum/failed": n[:, failed]} for n in counts
        ]
