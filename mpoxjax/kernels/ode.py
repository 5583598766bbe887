"""The equations without noise or jumps, solved by diffrax."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mpoxjax.core.equations import OWN_FORCING_LOOKS, Equations, has_own_forcing
from mpoxjax.core.parameters import Skeleton
from mpoxjax.core.schedules import switch_times
from mpoxjax.kernels.failure import nan_unless
from mpoxjax.kernels.ode_terms import OdeTerms, negligible

MAX_ODE_STEPS = 2**16


class _RelativeController(diffrax.PIDController):
    """Holds a small count to a relative error too, because an epidemic can grow back from it."""

    regrowing: tuple[bool, ...] = eqx.field(static=True, default=())
    strains: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    def adapt_step_size(  # type: ignore[override]
        self, t0: Array, t1: Array, y0: Array, y1: Array, args: Any, error: Array, order: Any, state: Any
    ) -> Any:
        before, after = jnp.abs(y0), jnp.abs(y1)
        usual = self.atol + self.rtol * jnp.maximum(before, after)
        # A count that is filling up from nothing has no relative error to speak of, but its strain as a whole has.
        whole = jnp.full_like(before, jnp.inf)
        for strain in self.strains:
            whole = jnp.where(np.isin(range(len(y0)), strain), sum(before[i] for i in strain), whole)
        size = jnp.where(after > 1000 * before, whole, jnp.maximum(before, after))
        relative = max(self.rtol, 1e-7) * size + negligible(y0.dtype)
        stricter = jnp.where(np.array([*self.regrowing, False]), jnp.maximum(usual / relative, 1), 1)
        error = jax.lax.stop_gradient(error * stricter)
        # A jump in a rate cannot be located more closely than time can be told apart.
        instant = (t1 - t0 <= 16 * jnp.finfo(y0.dtype).eps * t1) & jnp.isfinite(y1 + error).all()
        return super().adapt_step_size(t0, t1, y0, y1, args, jnp.where(instant, usual / 4, error), order, state)


class _Highest(NamedTuple):
    total: Array
    around: Array  # the times between which the peak lies


class _PeakWatcher(diffrax.AbstractAdaptiveStepSizeController):
    """Notes the step that ends highest. Unlike any fixed times, the steps cannot pass over a wave."""

    inner: diffrax.AbstractAdaptiveStepSizeController
    infected: tuple[int, ...] = eqx.field(static=True)

    rtol = property(lambda self: self.inner.rtol)
    atol = property(lambda self: self.inner.atol)
    norm = property(lambda self: self.inner.norm)

    def wrap(self, direction: Any) -> "_PeakWatcher":
        return _PeakWatcher(self.inner.wrap(direction), self.infected)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *rest: Any) -> Any:  # type: ignore[override]
        first, state = self.inner.init(terms, t0, t1, y0, *rest)
        return first, (state, _Highest(jnp.zeros((), y0.dtype), jnp.zeros(2, y0.dtype)))

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *rest: Any) -> Any:  # type: ignore[override]
        state, highest = rest[-1]
        keep, start, stop, jumped, state, result = self.inner.adapt_step_size(t0, t1, y0, y1, *rest[:-1], state)
        here = jax.lax.stop_gradient(
            _Highest(sum((y1[i] for i in self.infected), 0 * y1[0]), jnp.array([t0, stop], y0.dtype))
        )
        higher = keep & (here.total > highest.total)
        highest = jax.tree.map(lambda new, old: jnp.where(higher, new, old), here, highest)
        return keep, start, stop, jumped, (state, highest), result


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
    controller: Any = _RelativeController(
        rtol=rtol,
        atol=rtol / 1000,
        dtmax=longest,
        dtmin=shortest,
        force_dtmin=bool(solver.fixed_steps),
        regrowing=shape.regrowing,
        strains=shape.strains,
    )
    times, switches = jnp.asarray(times, dtype), switch_times(model)
    if stiff or switches:
        # The implicit solver interpolates poorly across its long steps, so it steps to each time.
        jumps = jnp.array(switches, dtype) if switches else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=times if stiff else None, jump_ts=jumps)
    method: Any = diffrax.Heun() if solver.fixed_steps else diffrax.Tsit5()
    if stiff:
        # Newton's method works on rates, which cancel at a peak. It cannot do better than the population's rounding.
        rounding = jax.lax.stop_gradient(1000 * jnp.finfo(dtype).eps * start.sum() / longest)
        method = diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol, rtol / 1000 + rounding, controller.norm))
    solved: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, numbers: terms(numbers).rates(jnp.asarray(t, dtype), state)),
        method,
        t0=jnp.zeros_like(end),
        t1=end,
        dt0=end * 1e-6,
        y0=start,
        args=values,
        saveat=diffrax.SaveAt(ts=times, controller_state=True),
        stepsize_controller=_PeakWatcher(controller, tuple(map(model.compartments.index, model.infected))),
        max_steps=MAX_ODE_STEPS + 4 * len(switches) + len(times),
        # The direct adjoint is the only one that takes both forward and reverse derivatives.
        adjoint=diffrax.DirectAdjoint() if solver.differentiable else diffrax.ForwardMode(),
        throw=False,
    )
    states = jax.vmap(shape.counts)(times, solved.ys)
    succeeded = (solved.result == diffrax.RESULTS.successful) & jnp.isfinite(states).all()
    return Solved(nan_unless(succeeded, states, (values, counts)), jnp.minimum(solved.controller_state[1].around, end))
