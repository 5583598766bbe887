"""The equations without noise or jumps, solved by diffrax."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from mpoxjax.core.equations import OWN_FORCING_LOOKS, Equations, has_own_forcing
from mpoxjax.core.parameters import Skeleton
from mpoxjax.core.schedules import switch_times
from mpoxjax.kernels.failure import nan_unless
from mpoxjax.kernels.ode_control import PeakWatcher, RelativeController
from mpoxjax.kernels.ode_terms import OdeTerms

MAX_ODE_STEPS = 2**16


class Solver(NamedTuple):
    stiff: bool
    fixed_steps: int | None = None  # taken whatever their error
    differentiable: bool = True


class Solved(NamedTuple):
    states: Array  # the compartments, then the cumulative infections, by time. All are NaN if the solver fails
    around_peak: Array  # two times


@functools.partial(jax.jit, static_argnames=("skeleton", "solver"))
def integrate(skeleton: Skeleton, solver: Solver, values: Any, counts: Any, times: Any, end: Any) -> Solved:
    model, dtype, stiff = skeleton.build(values), jnp.result_type(float), solver.stiff
    start, end = jnp.array([*counts, 0], dtype), jnp.asarray(end, dtype)
    # A longest step, so that a short pulse in a user's function of time is not stepped over, and a shortest,
    # so that a blow-up fails soon.
    longest = end / (solver.fixed_steps or (OWN_FORCING_LOOKS if has_own_forcing(model) else 200))
    shortest = longest if solver.fixed_steps else end * 1e-20

    def terms(numbers: Any) -> OdeTerms:
        return OdeTerms(Equations(skeleton.build(numbers), end, tuple(start[:-1])), start, longest)

    shape = terms(values)
    # Tighter than this, the implicit solver's Newton iterations drown in rounding.
    rtol = (1e-8 if stiff else 1e-10) if dtype == jnp.float64 else 1e-5
    controller: Any = RelativeController(
        rtol=rtol,
        atol=rtol / 1000,
        dtmax=longest,
        dtmin=shortest,
        force_dtmin=bool(solver.fixed_steps),
        regrowing=shape.regrowing,
        strains=shape.strains,
    )
    method: Any = diffrax.Heun() if solver.fixed_steps else diffrax.Tsit5()
    if stiff:
        # Newton's method works on rates, which cancel at a peak. It cannot do better than the population's rounding.
        rounding = jax.lax.stop_gradient(1000 * jnp.finfo(dtype).eps * start.sum() / longest)
        method = diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol, rtol / 1000 + rounding, controller.norm))
    times, switches = jnp.asarray(times, dtype), switch_times(model)
    if stiff or switches:
        # The implicit solver interpolates poorly across its long steps, so it steps to each time.
        jumps = jnp.array(switches, dtype) if switches else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=times if stiff else None, jump_ts=jumps)
    infected = tuple(map(model.compartments.index, model.infected))
    solved: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, numbers: terms(numbers).rates(jnp.asarray(t, dtype), state)),
        method,
        t0=jnp.zeros_like(end),
        t1=end,
        dt0=end * 1e-6,
        y0=start,
        args=values,
        saveat=diffrax.SaveAt(ts=times, controller_state=True),
        stepsize_controller=PeakWatcher(controller, infected),  # type: ignore[call-arg, arg-type]
        max_steps=MAX_ODE_STEPS + 4 * len(switches) + len(times),
        # The direct adjoint is the only one that takes both forward and reverse derivatives.
        adjoint=diffrax.DirectAdjoint() if solver.differentiable else diffrax.ForwardMode(),
        throw=False,
    )
    states = jax.vmap(shape.counts)(times, solved.ys)
    succeeded = (solved.result == diffrax.RESULTS.successful) & jnp.isfinite(states).all()
    return Solved(nan_unless(succeeded, states, (values, counts)), jnp.minimum(solved.controller_state[1].around, end))
