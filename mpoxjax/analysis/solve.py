"""The solution without noise or jumps: over grids as a Dataset, and as pure functions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from mpoxjax.analysis.results import dataset, in_float64
from mpoxjax.core.checks import check_memory, is_traced
from mpoxjax.core.equations import require_infections
from mpoxjax.core.errors import MpoxjaxError, warn
from mpoxjax.core.model import infected_indices
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.scenario import Scenario, require_scenario
from mpoxjax.ensemble.batches import every_column, in_batches
from mpoxjax.ensemble.grid import make_grid
from mpoxjax.ensemble.plan import output_times
from mpoxjax.kernels.ode import integrate

_BATCH = 16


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
    for use_implicit in (False, True) if stiff is None else (bool(stiff),):
        if (todo := np.flatnonzero(failed)).size:
            run = functools.partial(
                _solve_cells, skeleton, use_implicit, values, scenario.initial, at, scenario.horizon
            )
            states[todo] = in_batches(run, every_column(cells.columns(todo), values | scenario.initial), _BATCH)[
                ..., :-1
            ]
            implicit[todo], failed = use_implicit, np.isnan(states).any((1, 2))
    if failed.any():
        advice = "Try stiff=True." if stiff is False else "The solution may grow without bound."
        warn(f"The solver failed in {failed.sum():,} of {cells.size:,} cells, which are NaN and `failed`. {advice}")
    variables = {"state": (("time", "compartment"), states), "failed": ((), failed), "stiff": ((), implicit)}
    options = {"times": None if times is None else at, "stiff": stiff}
    return dataset("solve", scenario, cells, variables, {"time": at}, method="diffrax", options=options)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_cells(skeleton: Any, stiff: bool, values: Any, initial: Any, times: Any, horizon: Any, columns: Any) -> Any:
    def one(swept: dict[str, Any]) -> jax.Array:
        counts = [swept.get(name, initial[name]) for name in skeleton.build(values).compartments]
        numbers = {name: swept.get(name, value) for name, value in values.items()}
        return integrate(skeleton, numbers, counts, times, jnp.where(times[-1] > 0, times[-1], horizon), stiff)

    return jax.vmap(one)(columns) if columns else one({})[None]


def _integrate(scenario: Scenario, times: Any, stiff: bool) -> jax.Array:
    scenario = require_scenario(scenario)
    states = integrate(*take_apart(scenario.model), scenario.counts, times, scenario.horizon, stiff)
    if not is_traced(states) and np.isnan(states).any():
        raise MpoxjaxError(
            f"The solver failed. {'The solution may grow without bound.' if stiff else 'Try stiff=True.'}"
        )
    return states


def solution(scenario: Scenario, times: Any = None, *, stiff: bool = False) -> jax.Array:
    """What `solve` gives, as an array (time, compartment) fit for `jit`, `vmap` and `grad`."""
    scenario = require_scenario(scenario)
    at = times if is_traced(times) else output_times(times, scenario.horizon, scenario.dt)
    return _integrate(scenario, at, stiff)[:, :-1]


def peak(scenario: Scenario, *, stiff: bool = False) -> jax.Array:
    """The largest infected total of the solution up to the horizon. Fit for `jit`, `vmap` and `grad`."""
    infected = np.array(infected_indices(require_scenario(scenario).model))
    coarse = jnp.linspace(0, scenario.horizon, 2001)
    rough = jax.lax.stop_gradient(_integrate(scenario, coarse, stiff))[:, infected].sum(1).argmax()
    # At a maximum the time's own derivative drops out, so it can be held fixed.
    around = jnp.linspace(coarse[jnp.maximum(rough - 1, 0)], coarse[jnp.minimum(rough + 1, 2000)], 2001)
    totals = _integrate(scenario, jnp.sort(around), stiff)[:, infected].sum(1)
    return totals[totals.argmax()]


def final_size(scenario: Scenario, *, stiff: bool = False) -> jax.Array:
    """The new infections of the solution up to the horizon. Fit for `jit`, `vmap` and `grad`."""
    require_infections(require_scenario(scenario).model, "final_size")
    return _integrate(scenario, np.array([scenario.horizon]), stiff)[0, -1]
