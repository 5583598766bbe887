"""The solution without noise or jumps, over a grid."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.grid import GridLike, make_grid
from mpoxjax.ensemble.plan import Times, output_times
from mpoxjax.study.incidence import parted, read_incidence
from mpoxjax.study.results import Variables, dataset, in_float64
from mpoxjax.study.solutions import solve_cells
from mpoxjax.system.counters import counted_rows
from mpoxjax.system.system import system_of


@in_float64
def solve(
    scenario: Scenario,
    *,
    times: Times = None,
    grid: GridLike = None,
    stiff: bool | None = None,
    incidence: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """The solution of the ordinary differential equations: `state` (time, compartment) and `failed`.

    By default a cell that the explicit solver cannot finish is solved again by an implicit one. `stiff=True` asks
    for the implicit solver at once, and `stiff=False` never uses it. A cell that fails is NaN.
    """
    system = system_of(scenario)
    at, cells = output_times(times, scenario.horizon, scenario.dt), make_grid(system, grid)
    system.structure.require_no_random("solve")
    flows = read_incidence(system, incidence)
    system = system.counting(flows)
    states, failed, implicit = solve_cells(system, cells, at, stiff)
    rows, counted = system.layout.tabulate_flat(states), counted_rows(system.structure)
    rows[..., counted] = np.diff(rows[..., counted], axis=1, prepend=0)
    variables: Variables = {
        "state": (("time", "compartment"), rows),
        "failed": ((), failed),
        "stiff": ((), implicit),
    }
    options = {"times": None if times is None else at, "stiff": stiff} | ({"incidence": flows} if flows else {})
    variables = parted(system.structure, variables, {"state": "incidence"})
    return dataset(
        "solve", scenario, cells, variables, {"time": at, "flow": list(flows)}, method="diffrax", options=options
    )
