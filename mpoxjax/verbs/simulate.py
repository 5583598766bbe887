"""Ensembles of paths, summarised at the output times."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.checkpoint import Folder
from mpoxjax.ensemble.draws import DrawsLike
from mpoxjax.ensemble.driver import Resources
from mpoxjax.ensemble.grid import GridLike
from mpoxjax.ensemble.plan import Times, output_times
from mpoxjax.study.gradients import read_gradient
from mpoxjax.study.incidence import parted
from mpoxjax.study.kept import kept_count, kept_variables
from mpoxjax.study.methods import MethodLike
from mpoxjax.study.results import in_float64
from mpoxjax.study.states import DEFAULT_QUANTILES, quantile_levels, summarise_states
from mpoxjax.study.study import make_study

if TYPE_CHECKING:
    from distributed import Client


_OF_FLOWS = {f"state_{name}": f"incidence_{name}" for name in ("mean", "std", "quantiles")}
_OF_FLOWS["trajectories"] = "incidence_trajectories"


@in_float64
def simulate(
    scenario: Scenario,
    *,
    paths: int | None = None,
    seed: int = 0,
    grid: GridLike = None,
    draws: DrawsLike = None,
    method: MethodLike = "auto",
    times: Times = None,
    incidence: str | Sequence[str] | None = None,
    keep: int = 0,
    quantiles: Times = DEFAULT_QUANTILES,
    gradient: bool | str | Sequence[str] | None = False,
    max_events: int | None = None,
    dtype: str = "float64",
    workers: int | None = None,
    checkpoint: Folder | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The mean, standard deviation and quantiles of every compartment over `paths` paths (10,000 by default).

    Returns `state_mean` and `state_std` (time, compartment), `state_quantiles` (quantile, time, compartment) and
    `failed`. The first `keep` paths come whole in `trajectories`, with their jumps in `jump_time`, `jump_size` and
    `jump_compartment`. `gradient`, True or parameter names, adds the `derivative`, `derivative_error` and `index`
    of each compartment's mean at the horizon.
    """
    where = Resources(workers, client, progress, checkpoint)
    study = make_study(
        "simulate",
        scenario,
        where,
        paths=paths,
        seed=seed,
        grid=grid,
        method=method,
        dtype=dtype,
        max_events=max_events,
        draws=draws,
        incidence=incidence,
    )
    at, levels = output_times(times, scenario.horizon, scenario.dt), quantile_levels(quantiles)
    keep, slopes = kept_count(study, keep, at), read_gradient(study, gradient)
    study = dataclasses.replace(study, system=study.system.exposing(slopes.computed))
    options = {
        "times": None if times is None else at,
        "quantiles": levels,
        "gradient": gradient,
        "max_events": max_events,
    }
    variables = summarise_states(study, at, levels, options, slopes) | kept_variables(study, at, keep)
    variables = parted(study.counting.structure, variables, _OF_FLOWS)
    coords = {
        "flow": list(study.incidence),
        "time": at,
        "quantile": levels,
        "path": np.arange(keep),
        "parameter": list(slopes.asked),
    }
    return study.dataset(variables, coords, options | {"keep": keep})
