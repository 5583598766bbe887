"""Ending a step of the ODE just as a rule's watch passes its level.

The solver closes in on that time with its own steps, by Newton's method. So the state
there is as accurate as any other. See Shampine and Thompson, "Event location for
ordinary differential equations".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from mpoxjax.core.rules import Phase, RuleState, off_level, on_level
from mpoxjax.core.support.arrays import Scalar
from mpoxjax.deterministic.ode_terms import OdeState
from mpoxjax.system.rules import rules_of, watched_by_rules
from mpoxjax.system.system import System

# A spell ends this far past a level, in relative terms. So rounding cannot leave in
# doubt on which side of it the next one starts.
_PAST_LEVEL = {"float64": 1e-9, "float32": 1e-5}
# It may end this much further on.
_OVERSHOOT = {"float64": 1e-13, "float32": 1e-6}
# The size that stands in for levels of 0, which have none of their own.
_SIZE_OF_ZERO = 1e-4
_NEAR_ZERO = 1e-30  # a smaller level counts as 0

ByRule = Float[Array, " rule"]
# Of the time and the solver's state: each rule's room to its level.
Rooms = Callable[[Scalar, OdeState], ByRule]


def rooms_to_levels(
    system: System, rules: list[RuleState], t: Scalar, counts: OdeState
) -> ByRule:
    """Return for each rule a number that falls through 0 as it is set off or ends."""
    watched = watched_by_rules(system, t, system.layout.split(counts[:-1]))
    rooms = []
    for rule, state, value in zip(rules_of(system, t), rules, watched):
        when = rule.when
        level = jnp.where(state.is_on, off_level(when, rule.move is not None), jnp.inf)
        is_waiting = state.phase == Phase.WAITING.value
        level = jnp.where(is_waiting, on_level(when, state), level)
        has_level = jnp.isfinite(level)
        level = jnp.where(has_level, level, 0)
        room = jnp.where(state.is_on, value - level, level - value)

        size = jnp.where(jnp.abs(level) > _NEAR_ZERO, level, when.above)
        size = jnp.where(jnp.abs(size) > _NEAR_ZERO, jnp.abs(size), _SIZE_OF_ZERO)
        room = room / lax.stop_gradient(size) + _PAST_LEVEL[counts.dtype.name]
        rooms.append(jnp.where(has_level, room, 1))
    return jnp.array(rooms, counts.dtype)


class Approach(NamedTuple):
    """The rooms at one time, and how fast they change."""

    room: ByRule
    speed: ByRule

    @classmethod
    def at(
        cls, rooms: Rooms, t: Scalar, state: OdeState, slope: OdeState
    ) -> "Approach":
        along_solution = jax.jvp(rooms, (t, state), (jnp.ones_like(t), slope))
        return cls(*lax.stop_gradient(along_solution))

    @property
    def _overshoot(self) -> float:
        return _OVERSHOOT[self.room.dtype.name]

    def time_to_level(self) -> Scalar:
        """Return how long the first room would take to be used up, at this speed.

        A room is convex around a minimum, and so stays above its tangent. A step that
        is no longer than this therefore cannot pass a level and come back unseen.
        """
        is_closing = (self.room > 0) & (self.speed < 0)
        times = (self.room + self._overshoot / 2) / -self.speed
        return jnp.where(is_closing, times, jnp.inf).min()

    def passed_by(self, later: "Approach") -> Bool[Array, " rule"]:
        return (self.room > 0) & (later.room <= 0)

    def share_before_level(self, later: "Approach") -> Scalar:
        """Return the share of a step to try instead, or 1 if it did not overshoot."""
        is_beyond = (self.room > 0) & (later.room < -self._overshoot)
        shares = self.room / (self.room - later.room)
        # The limits keep a watch that jumps from stalling the search.
        return jnp.where(is_beyond, shares.clip(0.2, 0.9), 1).min()

    def slowness(self, passed: Bool[Array, " rule"], length: Scalar) -> ByRule:
        """Return how the time of a passing moves with each room.

        A watch that jumped past its level has the time of that jump, which does not.
        """
        is_smooth = self.room >= 2 * length * self.speed - self._overshoot
        counts = passed & is_smooth & (self.speed < 0)
        return jnp.where(counts, -1 / self.speed / counts.sum(), 0)
