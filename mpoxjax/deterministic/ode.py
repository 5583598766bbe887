"""The equations without noise or jumps, solved by diffrax."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mpoxjax.core.arrays import Scalar, Values
from mpoxjax.core.checks import is_traced
from mpoxjax.core.errors import MpoxjaxError
from mpoxjax.deterministic.ode_control import PeakWatcher, RelativeController
from mpoxjax.deterministic.ode_terms import OdeTerms
from mpoxjax.ensemble.plan import Times
from mpoxjax.kernels.failure import nan_unless
from mpoxjax.system.equations import Equations
from mpoxjax.system.structure import OWN_FORCING_LOOKS, Structure
from mpoxjax.system.system import System

MAX_ODE_STEPS = 2**16


class Solver(NamedTuple):
    stiff: bool
    fixed_steps: int | None = None  # taken whatever their error
    differentiable: bool = True


class Solved(NamedTuple):
    states: Array  # the entries, then the cumulative infections, by time. All are NaN if the solver fails
    around_peak: Array  # two times


@functools.partial(jax.jit, static_argnames=("structure", "solver"))
def integrate(structure: Structure, solver: Solver, values: Values, counts: Array, times: Array, end: Scalar) -> Solved:
    system, dtype, stiff = System(structure, values), jnp.result_type(float), solver.stiff
    start, end = jnp.append(jnp.asarray(counts, dtype), 0), jnp.asarray(end, dtype)
    # A longest step, so that a short pulse in a user's function of time is not stepped over, and a shortest,
    # so that a blow-up fails soon.
    longest = end / (solver.fixed_steps or (OWN_FORCING_LOOKS if structure.own_forcing else 200))
    shortest = longest if solver.fixed_steps else end * 1e-20

    def terms(numbers: Values) -> OdeTerms:
        return OdeTerms(Equations(System(structure, numbers), end, structure.layout.split(start[:-1])), start, longest)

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
    times, switches = jnp.asarray(times, dtype), system.switch_times()
    if stiff or switches:
        # The implicit solver interpolates poorly across its long steps, so it steps to each time.
        jumps = jnp.array(switches, dtype) if switches else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=times if stiff else None, jump_ts=jumps)
    infected = tuple(np.flatnonzero(structure.layout.mask(structure.cases)).tolist())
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


def failure_advice(system: System, tried_implicit: bool) -> str:
    if system.structure.uses.switches_on_state:
        return (
            "A rate switches on the state, and can switch without end where it holds the state at its threshold. "
            "Smooth the switch, as with jax.nn.sigmoid, or use simulate."
        )
    return "The solution may grow without bound." if tried_implicit else "Try stiff=True."


def solve_one(system: System, times: Array | Times, stiff: bool) -> Solved:
    solved = integrate(system.structure, Solver(bool(stiff)), system.values, system.start, times, system.horizon)
    if not is_traced(solved) and np.isnan(solved.states).any():
        raise MpoxjaxError(f"The solver failed. {failure_advice(system, stiff)}")
    return solved
