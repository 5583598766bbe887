"""The solution without noise or jumps: over grids as a Dataset, and as pure functions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from mpoxjax.analysis.results import dataset, in_float64
from mpoxjax.core.checks import check_memory, is_traced
from mpoxjax.core.dependence import parameter_uses
from mpoxjax.core.equations import require_infections
from mpoxjax.core.errors import MpoxjaxError, warn
from mpoxjax.core.model import infected_indices
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.scenario import Scenario, require_scenario
from mpoxjax.ensemble.batches import every_column, in_batches
from mpoxjax.ensemble.grid import make_grid
from mpoxjax.ensemble.plan import output_times
from mpoxjax.kernels.ode import Solved, Solver, integrate

_BATCH = 16
_SLIDING_STEPS, _SLIDING_TOLERANCE = 60_000, 0.02  # a third of the steps moves no count by more than this share


@in_float64
def solve(scenario: Scenario, *, times: Any = None, grid: Any = None, stiff: bool | None = None) -> xr.Dataset:
    """The solution of the ordinary differential equations: `state` (time, compartment) and `failed`.

    By default a cell that the explicit solver cannot finish is solved again by an implicit one. `stiff=True` asks
    for the implicit solver at once, and `stiff=False` never uses it. A cell that fails is NaN.
    """
    scenario = require_scenario(scenario)
    at, cells = output_times(times, scenario.horizon, scenario.dt), make_grid(scenario, grid)
    shape = cells.size, len(at), len(scenario.counts)
    check_memory("The solution", 2 * np.prod(shape, dtype=float), "Use fewer times or grid cells.")
    skeleton, values = take_apart(scenario.model)
    states, failed, implicit = np.full(shape, np.nan), np.ones(cells.size, bool), np.zeros(cells.size, bool)
    switching = parameter_uses(scenario.model).switches_on_state

    def attempt(todo: np.ndarray, use_implicit: bool, fixed_steps: int | None = None) -> np.ndarray:
        shared = values, scenario.initial, at, scenario.horizon
        run = functools.partial(_solve_cells, skeleton, Solver(use_implicit, fixed_steps, False), *shared)
        return in_batches(run, every_column(cells.columns(todo), values | scenario.initial), _BATCH)[..., :-1]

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
        advice = _advice(scenario, stiff is not False)
        warn(f"The solver failed in {failed.sum():,} of {cells.size:,} cells, which are NaN and `failed`. {advice}")
    variables = {"state": (("time", "compartment"), states), "failed": ((), failed), "stiff": ((), implicit)}
    options = {"times": None if times is None else at, "stiff": stiff}
    return dataset("solve", scenario, cells, variables, {"time": at}, method="diffrax", options=options)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_cells(
    skeleton: Any, solver: Solver, values: Any, initial: Any, times: Any, horizon: Any, columns: Any
) -> Any:
    def one(swept: dict[str, Any]) -> jax.Array:
        counts = [swept.get(name, initial[name]) for name in skeleton.build(values).compartments]
        numbers = {name: swept.get(name, value) for name, value in values.items()}
        end = jnp.where(times[-1] > 0, times[-1], horizon)
        return integrate(skeleton, solver, numbers, counts, times, end).states

    return jax.vmap(one)(columns) if columns else one({})[None]


def _advice(scenario: Scenario, tried_implicit: bool) -> str:
    if parameter_uses(scenario.model).switches_on_state:
        return (
            "A rate switches on the state, and can switch without end where it holds the state at its threshold. "
            "Smooth the switch, as with jax.nn.sigmoid, or use simulate."
        )
    return "The solution may grow without bound." if tried_implicit else "Try stiff=True."


def _integrate(scenario: Scenario, times: Any, stiff: bool) -> Solved:
    skeleton, values = take_apart(require_scenario(scenario).model)
    solved = integrate(skeleton, Solver(bool(stiff)), values, scenario.counts, times, scenario.horizon)
    if not is_traced(solved) and np.isnan(solved.states).any():
        raise MpoxjaxError(f"The solver failed. {_advice(scenario, stiff)}")
    return solved


def solution(scenario: Scenario, times: Any = None, *, stiff: bool = False) -> jax.Array:
    """What `solve` gives, as an array (time, compartment) fit for `jit`, `vmap` and `grad`."""
    scenario = require_scenario(scenario)
    at = times if is_traced(times) else output_times(times, scenario.horizon, scenario.dt)
    return _integrate(scenario, at, stiff).states[:, :-1]


def peak(scenario: Scenario, *, stiff: bool = False) -> jax.Array:
    """The largest infected total of the solution up to the horizon. Fit for `jit`, `vmap` and `grad`."""
    infected = np.array(infected_indices(require_scenario(scenario).model))
    everywhere = jnp.linspace(0, scenario.horizon, 2001)
    first, last = jax.lax.stop_gradient(_integrate(scenario, everywhere, stiff).around_peak)
    # At a maximum the time's own derivative drops out, so it can be held fixed.
    around = jnp.concatenate([everywhere[:1], jnp.linspace(first, last, 2000)])
    totals = _integrate(scenario, jnp.sort(around), stiff).states[:, infected].sum(1)
    return totals[totals.argmax()]


def final_size(scenario: Scenario, *, stiff: bool = False) -> jax.Array:
    """The new infections of the solution up to the horizon. Fit for `jit`, `vmap` and `grad`."""
    require_infections(require_scenario(scenario).model, "final_size")
    return _integrate(scenario, np.array([scenario.horizon]), stiff).states[0, -1]
