"""The equations without noise or jumps, solved by diffrax."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from mpoxjax.core.equations import OWN_FORCING_LOOKS, Equations, has_own_forcing
from mpoxjax.core.graph import Point
from mpoxjax.core.parameters import Skeleton
from mpoxjax.core.schedules import switch_times

MAX_ODE_STEPS = 2**16


@functools.partial(jax.jit, static_argnames=("skeleton", "stiff"))
def integrate(skeleton: Skeleton, values: Any, counts: Any, times: Any, end: Any, stiff: bool) -> jax.Array:
    """The compartments, then the cumulative infections, at `times`. All are NaN if the solver fails."""
    model, dtype = skeleton.build(values), jnp.result_type(float)
    start, end = jnp.array([*counts, 0], dtype), jnp.asarray(end, dtype)

    def rates(t: Any, state: jax.Array, model_values: Any) -> jax.Array:
        point = Point(jnp.asarray(t, dtype), tuple(state[:-1]))
        equations = Equations(skeleton.build(model_values), point.t, point.y)
        return jnp.array([*equations.drift_at(point), equations.infection_rate_at(point)], dtype)

    # Tighter than this, the implicit solver's Newton iterations drown in rounding.
    rtol = (1e-8 if stiff else 1e-10) if dtype == jnp.float64 else 1e-5
    # A longest step, so that a short pulse in a user's function of time is not stepped over, and a shortest,
    # so that a blow-up fails soon.
    fewest_steps = OWN_FORCING_LOOKS if has_own_forcing(model) else 200
    limits: dict[str, Any] = {"dtmax": end / fewest_steps, "dtmin": end * 1e-20, "force_dtmin": False}
    controller: Any = diffrax.PIDController(rtol=rtol, atol=rtol / 1000, **limits)
    times, switches = jnp.asarray(times, dtype), switch_times(model)
    if stiff or switches:
        # The implicit solver interpolates poorly across its long steps, so it steps to each time.
        jumps = jnp.array(switches, dtype) if switches else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=times if stiff else None, jump_ts=jumps)
    solver: Any = diffrax.Kvaerno5() if stiff else diffrax.Tsit5()
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        solver,
        t0=jnp.zeros_like(end),
        t1=end,
        dt0=end * 1e-6,
        y0=start,
        args=values,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        max_steps=MAX_ODE_STEPS + 4 * len(switches) + len(times),
        throw=False,
    )
    states: Any = solved.ys
    return jnp.where((solved.result == diffrax.RESULTS.successful) & jnp.isfinite(states).all(), states, jnp.nan)
