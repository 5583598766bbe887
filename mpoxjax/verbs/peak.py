"""The peak of the solution without noise, as a pure JAX function."""

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.scenario import Scenario
from mpoxjax.core.support.calls import public_verb
from mpoxjax.deterministic.ode import solve_one
from mpoxjax.kernels.events.timetable import most_repeats, scheduled_times
from mpoxjax.system.system import System, system_of

# The output times besides the corners. Both solves have as many, to share one solver.
_OUTPUT_TIMES = 2001
# A corner counts as the peak if it is within this share of it, for rounding.
_CORNER_MARGIN = {"float64": 1e-10, "float32": 3e-5}


@public_verb
def peak(scenario: Scenario, *, stiff: bool = False) -> jax.Array:
    """Return the largest infected total of the solution without noise, to the horizon.

    Args:
        scenario: The model, its initial state and its horizon.
        stiff: Whether to use the implicit solver, which suits rates of very different
            sizes.

    Returns:
        A JAX scalar, which works under `jit`, `vmap` and `grad`.

    Examples:
        >>> scenario = mx.preset("hussain-baseline")
        >>> highest = mx.peak(scenario)
    """
    system = system_of(scenario)
    system.structure.require_infected()
    infected = np.flatnonzero(system.layout.mask(system.structure.cases))

    # The first solve brackets the peak. At a smooth maximum the derivative of its time
    # drops out (the envelope theorem), so the bracket can be held fixed.
    corners = _corner_times(system)
    coarse_times = jnp.linspace(0, scenario.horizon, _OUTPUT_TIMES + len(corners))
    bracket = solve_one(system, coarse_times, stiff).around_peak
    first, last = jax.lax.stop_gradient(bracket)

    # The second looks closely inside the bracket, at time 0, and at the corners.
    inside = jnp.linspace(first, last, _OUTPUT_TIMES - 1)
    times = jnp.concatenate([coarse_times[:1], inside, corners])
    order = jnp.argsort(times)
    solved = solve_one(system, times[order], stiff)
    totals = solved.states[:, infected].sum(1)
    highest = totals[totals.argmax()]

    # A peak at a corner moves with it, so only the value there has the right slopes.
    at_corners = jnp.where(order >= _OUTPUT_TIMES, totals, 0)
    at_corners = jnp.append(at_corners, solved.highest_at_rules)
    at_corner = at_corners[at_corners.argmax()]
    margin = _CORNER_MARGIN[totals.dtype.name]
    return jnp.where(at_corner >= highest * (1 - margin), at_corner, highest)


def _corner_times(system: System) -> jax.Array:
    """Return the times just before each switch and event, and those of the events."""
    dtype = jnp.result_type(float)
    events = scheduled_times(system, most_repeats(system), dtype)
    switches = jnp.array(system.switch_times(), dtype)
    # Within `just_after` of an event, an output would show the state after it.
    earlier = jnp.concatenate([switches, events]) * (1 - 32 * jnp.finfo(dtype).eps)
    return jnp.concatenate([earlier, events]).clip(0, system.horizon)
