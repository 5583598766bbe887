"""Step-size controllers for the ODE solver.

Their methods have diffrax's signatures, whose types it does not export.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from mpoxjax.core.support.arrays import Scalar
from mpoxjax.deterministic.ode_terms import negligible

_FILLING = 1000  # a count that grows by this factor in a step is filling from nothing
_TIGHTEST_RELATIVE = 1e-7  # the relative tolerance that a small count is held to
# An error of this many tolerances has a step taken again at about half its length.
_ERROR_THAT_HALVES = 20

# It takes the times and the states at the two ends of a step, and diffrax's `args`.
StepTest = Callable[[Array, Array, PyTree], Array]


class RelativeController(diffrax.PIDController):
    """Holds a small count to a relative error, since an epidemic can regrow from it.

    diffrax's controller would accept any error below its absolute tolerance.
    """

    regrowing: tuple[bool, ...] = eqx.field(static=True, default=())  # by entry
    strains: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    is_too_long: StepTest | None = None  # whatever its error
    # Whether later steps stay where they are when a parameter moves an earlier one.
    anchored: bool = eqx.field(static=True, default=False)

    def adapt_step_size(
        self,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: PyTree,
        controller_state: PyTree,
    ) -> PyTree:
        before = jnp.abs(y0)
        after = jnp.abs(y1_candidate)
        usual_tolerance = self.atol + self.rtol * jnp.maximum(before, after)

        size = self._reference_size(before, after)
        rtol = max(self.rtol, _TIGHTEST_RELATIVE)
        relative_tolerance = rtol * size + negligible(y0.dtype)

        # The parent class divides by the usual tolerance, so the error is scaled up.
        is_strict = np.array([*self.regrowing, False])  # not the cumulative infections
        tightening = jnp.maximum(usual_tolerance / relative_tolerance, 1)
        error = lax.stop_gradient(y_error * jnp.where(is_strict, tightening, 1))

        if self.is_too_long is not None:
            times = jnp.array([t0, t1], y0.dtype)
            too_long = self.is_too_long(times, jnp.stack([y0, y1_candidate]), args)
            rejected = jnp.maximum(jnp.abs(error), _ERROR_THAT_HALVES * usual_tolerance)
            error = jnp.where(too_long, lax.stop_gradient(rejected), error)

        # A jump in a rate cannot be located more closely than times can be told apart,
        # so a finite step of that length is accepted.
        is_shortest = t1 - t0 <= 16 * jnp.finfo(y0.dtype).eps * t1
        must_accept = is_shortest & jnp.isfinite(y1_candidate + error).all()
        error = jnp.where(must_accept, usual_tolerance * 1e-6, error)
        accepted, next_start, next_stop, *rest = super().adapt_step_size(
            t0, t1, y0, y1_candidate, args, error, error_order, controller_state
        )
        if self.anchored:
            next_stop = lax.stop_gradient(next_stop)
        return accepted, next_start, next_stop, *rest

    def _reference_size(self, before: Array, after: Array) -> Array:
        """Return the size that each entry's error is relative to.

        A count that is filling up from nothing has no relative error to speak of, but
        its strain as a whole has.
        """
        strain_size = jnp.full_like(before, jnp.inf)
        for strain in self.strains:
            in_strain = np.isin(range(len(before)), strain)
            total = before[np.array(strain)].sum()
            strain_size = jnp.where(in_strain, total, strain_size)

        is_filling = after > _FILLING * before
        return jnp.where(is_filling, strain_size, jnp.maximum(before, after))


class Peak(NamedTuple):
    """The highest number of cases at the end of any step so far."""

    total: Scalar
    bracket: Float[Array, " 2"]  # the times between which the true peak lies


class PeakTracker(diffrax.AbstractAdaptiveStepSizeController):
    """Wraps a controller, and records the step that ends with the most cases.

    Unlike any fixed output times, the solver's steps cannot pass over a wave. Its
    state is the inner controller's, and a `Peak`.
    """

    inner: PyTree  # any adaptive controller
    cases: tuple[int, ...] = eqx.field(static=True)  # the entries that are summed

    # diffrax reads these to set up an implicit solver.
    rtol = property(lambda self: self.inner.rtol)
    atol = property(lambda self: self.inner.atol)
    norm = property(lambda self: self.inner.norm)

    def wrap(self, direction: PyTree) -> "PeakTracker":
        wrapped = self.inner.wrap(direction)
        return eqx.tree_at(lambda tracker: tracker.inner, self, wrapped)

    def init(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        dt0: PyTree,
        args: PyTree,
        func: PyTree,
        error_order: PyTree,
    ) -> PyTree:
        first_stop, inner_state = self.inner.init(
            terms, t0, t1, y0, dt0, args, func, error_order
        )
        peak = Peak(jnp.zeros((), y0.dtype), jnp.zeros(2, y0.dtype))
        return first_stop, (inner_state, peak)

    def adapt_step_size(
        self,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: PyTree,
        controller_state: PyTree,
    ) -> PyTree:
        inner_state, peak = controller_state
        decision = self.inner.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, inner_state
        )
        accepted, next_start, next_stop, made_jump, inner_state, result = decision

        # The true peak may lie in this step or in the next.
        total = y1_candidate[np.array(self.cases, int)].sum()
        bracket = jnp.array([t0, next_stop], y0.dtype)
        candidate = lax.stop_gradient(Peak(total, bracket))
        is_higher = accepted & (candidate.total > peak.total)
        peak = jax.tree.map(
            lambda new, old: jnp.where(is_higher, new, old), candidate, peak
        )
        return accepted, next_start, next_stop, made_jump, (inner_state, peak), result
