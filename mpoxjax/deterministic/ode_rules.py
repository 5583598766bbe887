"""The solution of a model with rules, which restarts wherever one turns on or off.

The time at which a rule is set off is found as a root. See Shampine and Thompson,
"Event location for ordinary differential equations".
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from mpoxjax.core.events import just_after
from mpoxjax.core.rules import Phase, RuleState, off_level, on_level
from mpoxjax.core.support.arrays import Scalar, State
from mpoxjax.deterministic.ode_control import Peak
from mpoxjax.deterministic.ode_terms import OdeState, OdeTerms
from mpoxjax.kernels.events.rules import after_looking, after_rules, next_due
from mpoxjax.kernels.events.scheduled import after_scheduled_events
from mpoxjax.kernels.events.timetable import covers_repeats, scheduled_times
from mpoxjax.system.rules import rules_of, watched_by_rules
from mpoxjax.system.system import System

MOST_SWITCHES = 1000
# A spell ends this far past a level, in relative terms. So rounding cannot leave in
# doubt on which side of it the next one starts.
_PAST_LEVEL = {"float64": 1e-9, "float32": 1e-5}
# The size that stands in for levels of 0, which have none of their own.
_SIZE_OF_ZERO = 1e-4
_NEAR_ZERO = 1e-30  # a smaller level counts as 0
# Of the time at which a level is passed.
_ROOT_TOLERANCE = {"float64": 1e-14, "float32": 1e-6}


class Spell(NamedTuple):
    """A solution up to a given time, or up to a root that comes before it."""

    outputs: Float[Array, "time entries+1"]
    end: Scalar
    state: OdeState  # at the end
    succeeded: Bool[Array, ""]
    peak: Peak


# It takes the first time, the last time, the first state, the output times and the
# rules' states.
SpellSolver = Callable[[Scalar, Scalar, OdeState, Array, list[RuleState]], Spell]
# The terms of the equations while the rules are in these states.
TermsWith = Callable[[list[RuleState]], OdeTerms]
# A function of the time, the solver's state and diffrax's `args`.
OfState = Callable[[Scalar, OdeState, PyTree], Array]


class _Progress(NamedTuple):
    spell: Spell  # with the outputs and the peak of all spells so far
    rules: list[RuleState]
    applied_until: Scalar  # the scheduled events up to this time have been applied
    highest: Scalar  # the most cases at the start or the end of a spell
    is_done: Bool[Array, ""]


def level_crossing(rooms: OfState, dtype: np.dtype) -> diffrax.Event:
    """Return the event at which the least of the rooms falls through 0."""
    tolerance = _ROOT_TOLERANCE[dtype.name]

    # Bisection wants a small residual too, which a watch that jumps would never give.
    def condition(t: PyTree, y: OdeState, args: PyTree, **_: object) -> Scalar:
        least = rooms(jnp.asarray(t, dtype), y, args).min()
        return tolerance / 2 * jnp.clip(least, -1, 1)

    # It must look for a fall, as diffrax does in the lanes of a batch with no event.
    # mypy takes Bisection's norm for a field.
    bisection: optimistix.Bisection = optimistix.Bisection(  # type: ignore[call-arg]
        tolerance, tolerance, flip=True
    )
    return diffrax.Event(condition, bisection, direction=False)


def may_hide_crossing(
    rooms: OfState, rates: OfState, times: Array, states: Array, args: PyTree
) -> Bool[Array, ""]:
    """Whether a room may fall through 0 and rise again between the ends of a step.

    No root would be looked for in such a step. Around its minimum a room is convex, so
    it stays above the point where its tangents at the two ends meet.
    """
    times, states, args = lax.stop_gradient((times, states, args))

    def with_slope(t: Scalar, state: OdeState) -> tuple[Array, Array]:
        direction = (jnp.ones_like(t), rates(t, state, args))
        return jax.jvp(lambda t, y: rooms(t, y, args), (t, state), direction)

    (first, last), (first_slope, last_slope) = jax.vmap(with_slope)(times, states)
    has_minimum = (first_slope < 0) & (last_slope > 0)
    duration = times[1] - times[0]
    bend = jnp.where(has_minimum, last_slope - first_slope, 1)
    time_to_meet = (first - last + last_slope * duration) / bend
    lowest = first + first_slope * time_to_meet
    return (has_minimum & (first > 0) & (last > 0) & (lowest < 0)).any()


def rooms_to_levels(
    system: System, rules: list[RuleState], t: Scalar, counts: OdeState
) -> Float[Array, " rule"]:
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
    return jnp.array(rooms)


def solve_with_rules(
    system: System,
    solve_spell: SpellSolver,
    terms_with: TermsWith,
    start: OdeState,
    times: Array,
    end: Scalar,
    repeats: int,
    differentiable: bool,
) -> tuple[Spell, Scalar]:
    """Solve from time 0. An output at the time of an event shows the state after it.

    Returns:
        The whole solution, and the most cases at any time at which it was restarted.
    """
    layout = system.layout
    event_times = scheduled_times(system, repeats, end.dtype)

    counting = terms_with([]).counts
    cases = np.flatnonzero(layout.mask(system.structure.cases))

    def cases_in(t: Scalar, state: OdeState) -> Scalar:
        return counting(t, state)[cases].sum()

    def through_delays_of_zero(
        rules: list[RuleState], t: Scalar, state: OdeState
    ) -> tuple[list[RuleState], Scalar, OdeState]:
        """Take the Euler step of no length that carries such a delay's derivative."""
        seen = after_looking(system, rules, t, layout.split(counting(t, state)[:-1]))
        due = next_due(seen, jnp.full_like(t, jnp.inf))
        wait = jnp.where(due == t, due, t) - t
        return seen, t + wait, state + wait * terms_with(seen).rates(t, state)

    def advance(progress: _Progress) -> _Progress:
        before, rules, applied_until, highest, _ = progress

        def as_state(y: State) -> OdeState:
            return before.state.at[:-1].set(layout.flat(y))

        y = layout.split(before.state[:-1])
        y = after_scheduled_events(system, y, applied_until, before.end)
        rules, now, arrived = through_delays_of_zero(rules, before.end, as_state(y))

        def true_counts(y: State) -> State:
            return layout.split(counting(now, as_state(y))[:-1])

        y = layout.split(arrived[:-1])
        rules, y = after_rules(system, rules, now, y, true_counts=true_counts)
        state = arrived.at[:-1].set(layout.flat(y))

        # Where the cases do not jump, the value after any delay has the right slopes.
        for candidate in (before.state, arrived, state):
            total = cases_in(now, candidate)
            highest = jnp.where(total >= highest, total, highest)

        later_events = jnp.where(event_times > just_after(now), event_times, end)
        last = next_due(rules, later_events.min(initial=end).clip(max=end))
        spell = solve_spell(now, last, state, times.clip(now, last), rules)

        # Later spells overwrite the outputs that lie beyond this one.
        has_length = last > now
        is_solved = has_length & jnp.isfinite(spell.outputs).all(axis=1, keepdims=True)
        outputs = jnp.where(is_solved, spell.outputs, state[None])
        is_reached = just_after(times) >= now
        higher_peak = _higher_peak(before.peak, spell, has_length, cases)
        whole = Spell(
            outputs=jnp.where(is_reached[:, None], outputs, before.outputs),
            end=jnp.where(has_length, spell.end, now),
            state=jnp.where(has_length, spell.state, state),
            succeeded=before.succeeded & spell.succeeded,
            peak=higher_peak,
        )
        # At the end too, one rule's event may have set off another.
        is_over = (now >= end) & (next_due(rules, jnp.full_like(now, jnp.inf)) > now)
        return _Progress(whole, rules, now, highest, is_over | ~whole.succeeded)

    zero = jnp.zeros_like(end)
    no_outputs = jnp.zeros((len(times), len(start)), start.dtype)
    no_peak = Peak(zero, jnp.zeros(2, end.dtype))
    waiting = [
        jax.tree.map(jnp.asarray, RuleState.initial()) for _ in system.structure.rules
    ]
    first = Spell(no_outputs, zero, start, jnp.array(True), no_peak)
    final = eqxi.while_loop(
        lambda progress: ~progress.is_done,
        advance,
        _Progress(first, waiting, zero - 1, zero, jnp.array(False)),
        max_steps=MOST_SWITCHES + len(event_times),
        kind="bounded" if differentiable else "lax",
    )
    is_complete = final.is_done & covers_repeats(system, repeats, end)
    succeeded = final.spell.succeeded & is_complete
    return final.spell._replace(succeeded=succeeded), final.highest


def _higher_peak(
    earlier: Peak, spell: Spell, has_length: Bool[Array, ""], cases: np.ndarray
) -> Peak:
    """Return the peak of a spell, or the earlier one if that is as high."""
    # The solver's last step may have run on past the root, under the old rules.
    ran_past = spell.peak.bracket[1] > spell.end
    at_end = lax.stop_gradient(spell.state[cases].sum())
    peak = spell.peak._replace(total=jnp.where(ran_past, at_end, spell.peak.total))
    is_higher = has_length & (peak.total > earlier.total)
    return jax.tree.map(lambda new, old: jnp.where(is_higher, new, old), peak, earlier)
