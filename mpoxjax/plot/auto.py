"""The usual figure for each verb's result."""

from typing import Any

import pandas as pd

from mpoxjax.core.errors import InputError
from mpoxjax.core.scenario import Scenario
from mpoxjax.plot import cases, distributions, grids, series
from mpoxjax.plot.style import Figure
from mpoxjax.study.results import grid_dimensions

# The numbers of grid dimensions that each verb's figure can show
_DIMENSIONS = {
    "extinction": (0, 1, 2),
    **dict.fromkeys(("simulate", "solve", "outcomes", "effective_r"), (0, 1)),
    **dict.fromkeys(("sweep", "lyapunov", "critical"), (1, 2)),
    **dict.fromkeys(("hawkes", "sensitivity", "sobol", "prcc"), (0,)),
}


def check_drawable(verb: object, dimensions: int) -> None:
    if verb not in _DIMENSIONS:
        raise InputError(f"There is no figure for {verb}. Leave out the plot.")
    if dimensions not in _DIMENSIONS[verb]:
        allowed = " or ".join(map(str, _DIMENSIONS[verb]))
        raise InputError(
            f"This figure shows {allowed} grid dimensions, not {dimensions}. Change the grid, or leave out the plot."
        )


def draw(result: Any, scenario: Scenario | None = None, *, by_group: bool = False) -> Figure:
    """The figure that `--plot` draws. With the `scenario`, a fan chart gains the solution without noise."""
    verb = getattr(result, "attrs", {}).get("verb")
    dims = [] if verb is None or isinstance(result, pd.DataFrame) else grid_dimensions(result)
    check_drawable(verb, len(dims))
    if isinstance(result, pd.DataFrame):
        return grids.tornado(result)
    if verb == "hawkes":
        return series.intensity(result)
    if verb == "effective_r":
        return cases.reproduction_number(result)
    if "flow" in result.dims:
        return cases.incidence(result, by_group=by_group)
    if verb == "outcomes":
        return distributions.histograms(result, stationary="stationary_histogram" in result, by_group=by_group)
    if verb == "solve" or (verb == "simulate" and dims):
        return series.lines(result, by_group=by_group)
    if verb == "simulate":
        from mpoxjax.verbs.solve import solve

        ode = None if scenario is None else solve(scenario.without_noise(), times=result["time"].values)
        return (series.paths if "jump_time" in result else series.fan)(result, ode, by_group=by_group)
    if not dims:
        return distributions.extinction_times(result)
    return (
        grids.heat_map(result) if len(dims) == 2 and min(result.sizes[dim] for dim in dims) > 4 else grids.curve(result)
    )
