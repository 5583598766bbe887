"""The solution without noise or jumps, over a grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from mpoxjax.core.arrays import Scalar, Values
from mpoxjax.core.checks import check_memory
from mpoxjax.core.errors import warn
from mpoxjax.core.scenario import Scenario
from mpoxjax.deterministic.ode import Solver, failure_advice, integrate
from mpoxjax.ensemble.batches import every_column, in_batches
from mpoxjax.ensemble.grid import GridLike, make_grid
from mpoxjax.ensemble.plan import Times, output_times
from mpoxjax.study.results import dataset, in_float64
from mpoxjax.system.structure import Structure
from mpoxjax.system.system import System, system_of

_BATCH = 16
_SLIDING_STEPS, _SLIDING_TOLERANCE = 60_000, 0.02  # a third of the steps moves no count by more than this share


@in_float64
def solve(scenario: Scenario, *, times: Times = None, grid: GridLike = None, stiff: bool | None = None) -> xr.Dataset:
    """The solution of the ordinary differential equations: `state` (time, compartment) and `failed`.

    By default a cell that the explicit solver cannot finish is solved again by an implicit one. `stiff=True` asks
    for the implicit solver at once, and `stiff=False` never uses it. A cell that fails is NaN.
    """
    system = system_of(scenario)
    at, cells = output_times(times, scenario.horizon, scenario.dt), make_grid(system, grid)
    shape = cells.size, len(at), system.layout.size
    check_memory("The solution", 2 * np.prod(shape, dtype=float), "Use fewer times or grid cells.")
    states, failed, implicit = np.full(shape, np.nan), np.ones(cells.size, bool), np.zeros(cells.size, bool)
    batch = _BATCH if system.layout.size < 100 else 1
    switching = system.structure.uses.switches_on_state

    def attempt(todo: np.ndarray, use_implicit: bool, fixed_steps: int | None = None) -> np.ndarray:
        shared = system.values, system.initial, at, scenario.horizon
        run = functools.partial(_solve_cells, system.structure, Solver(use_implicit, fixed_steps, False), *shared)
        return in_batches(run, every_column(cells.columns(todo), {**system.values, **system.initial}), batch)[..., :-1]

    for use_implicit in (False, True) if stiff is None else (bool(stiff),):
        if (todo := np.flatnonzero(failed)).size:
            states[todo], implicit[todo] = attempt(todo, use_implicit), use_implicit
            failed = np.isnan(states).any((1, 2))
        if switching and not use_implicit and (todo := np.flatnonzero(failed)).size:
            # A rate that holds the state on its own threshold switches without end. Short fixed steps average it.
            coarse, fine = (attempt(todo, False, _SLIDING_STEPS // share) for share in (3, 1))
            close = np.abs(coarse - fine) <= _SLIDING_TOLERANCE * np.abs(fine).max(1, keepdims=True)
            states[todo] = np.where(close.all((1, 2), keepdims=True), fine, np.nan)
            failed = np.isnan(states).any((1, 2))
    if failed.any():
        advice = failure_advice(system, stiff is not False)
        warn(f"The solver failed in {failed.sum():,} of {cells.size:,} cells, which are NaN and `failed`. {advice}")
    variables = {
        "state": (("time", "compartment"), system.layout.tabulate_flat(states)),
        "failed": ((), failed),
        "stiff": ((), implicit),
    }
    options = {"times": None if times is None else at, "stiff": stiff}
    return dataset("solve", scenario, cells, variables, {"time": at}, method="diffrax", options=options)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_cells(
    structure: Structure,
    solver: Solver,
    values: Values,
    initial: Values,
    times: Array,
    horizon: Scalar,
    columns: Values,
) -> Array:
    def one(swept: Values) -> Array:
        cell, end = System(structure, values, initial).with_values(swept), jnp.where(times[-1] > 0, times[-1], horizon)
        return integrate(structure, solver, cell.values, cell.start, times, end).states

    return jax.vmap(one)(columns) if columns else one({})[None]
