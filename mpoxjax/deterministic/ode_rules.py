"""The solution of a model with rules, which restarts wherever one turns on or off.

The time at which a rule is set off is found as a root. See Shampine and Thompson,
"Event location for ordinary differential equations".
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from mpoxjax.core.events import just_after
from mpoxjax.core.rules import Phase, RuleState, off_level
from mpoxjax.core.support.arrays import Scalar
from mpoxjax.deterministic.ode_control import Peak
from mpoxjax.deterministic.ode_terms import OdeState
from mpoxjax.kernels.events.rules import after_rules, next_due
from mpoxjax.kernels.events.scheduled import after_scheduled_events
from mpoxjax.kernels.events.timetable import covers_repeats, scheduled_times
from mpoxjax.system.rules import rules_of, watched_by_rules
from mpoxjax.system.system import System

MOST_SWITCHES = 1000
# A root is this close to its level, in relative terms, and counts as past it.
_AT_LEVEL = {"float64": 1e-8, "float32": 1e-4}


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
# The counts that a state of the solver stands for.
Counting = Callable[[Scalar, OdeState], OdeState]


class _Progress(NamedTuple):
    spell: Spell  # with the outputs and the peak of all spells so far
    rules: list[RuleState]
    applied_until: Scalar  # the scheduled events up to this time have been applied
    is_done: Bool[Array, ""]


def nearest_level(
    system: System, rules: list[RuleState], t: Scalar, counts: OdeState
) -> Scalar:
    """Return a number that rises through 0 when any rule is set off or turns off."""
    watched = watched_by_rules(system, t, system.layout.split(counts[:-1]))
    distances = []
    for rule, state, value in zip(rules_of(system, t), rules, watched):
        level = off_level(rule.when, rule.move is not None)
        distance = jnp.where(state.is_on, level - value, -jnp.inf)
        is_waiting = state.phase == Phase.WAITING.value
        distance = jnp.where(is_waiting, value - rule.when.above, distance)
        distances.append(distance / (jnp.abs(rule.when.above) + 1e-30))
    return jnp.maximum(jnp.array(distances).max(), -1)


def solve_with_rules(
    system: System,
    solve_spell: SpellSolver,
    counting: Counting,
    start: OdeState,
    times: Array,
    end: Scalar,
    repeats: int,
    differentiable: bool,
) -> Spell:
    """Solve from time 0. An output at the time of an event shows the state after it."""
    layout = system.layout
    event_times = scheduled_times(system, repeats, end.dtype)

    def advance(progress: _Progress) -> _Progress:
        before, rules, applied_until, _ = progress
        now = before.end
        y = layout.split(before.state[:-1])
        y = after_scheduled_events(system, y, applied_until, now)
        counts = counting(now, before.state.at[:-1].set(layout.flat(y)))
        watched = _past_their_levels(system, rules, now, counts)
        rules, y = after_rules(system, rules, now, y, watched=watched)
        state = before.state.at[:-1].set(layout.flat(y))

        # An event that a rule has just fired may have carried a count past a level.
        has_crossed = nearest_level(system, rules, now, counting(now, state)) > 0
        later_events = jnp.where(event_times > just_after(now), event_times, end)
        last = next_due(rules, later_events.min(initial=end).clip(max=end))
        last = jnp.where(has_crossed, now, last)
        spell = solve_spell(now, last, state, times.clip(now, last), rules)

        # Later spells overwrite the outputs that lie beyond this one.
        has_length = last > now
        is_solved = has_length & jnp.isfinite(spell.outputs).all(axis=1, keepdims=True)
        outputs = jnp.where(is_solved, spell.outputs, state[None])
        is_reached = just_after(times) >= now
        is_higher = spell.peak.total > before.peak.total
        whole = Spell(
            outputs=jnp.where(is_reached[:, None], outputs, before.outputs),
            end=jnp.where(has_length, spell.end, now),
            state=jnp.where(has_length, spell.state, state),
            succeeded=before.succeeded & spell.succeeded,
            peak=jax.tree.map(
                lambda new, old: jnp.where(is_higher, new, old), spell.peak, before.peak
            ),
        )
        return _Progress(whole, rules, now, is_done=(now >= end) | ~whole.succeeded)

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
        _Progress(first, waiting, zero - 1, jnp.array(False)),
        max_steps=MOST_SWITCHES + len(event_times),
        kind="bounded" if differentiable else "lax",
    )
    is_complete = final.is_done & covers_repeats(system, repeats, end)
    return final.spell._replace(succeeded=final.spell.succeeded & is_complete)


def _past_their_levels(
    system: System, rules: list[RuleState], t: Scalar, counts: OdeState
) -> list[Scalar]:
    """Return what the rules watch, nudged so that a root counts as past its level."""
    watched = watched_by_rules(system, t, system.layout.split(counts[:-1]))
    nudged = []
    for rule, state, value in zip(rules_of(system, t), rules, watched):
        nudge = _AT_LEVEL[counts.dtype.name] * jnp.abs(value)
        if rule.move is not None and rule.when.until is None:
            # It turns off and on at one level, so it is already past that as it fires.
            nudge = jnp.where(state.is_on & (t == state.since), 0, nudge)
        nudged.append(value + jnp.where(state.is_on, -nudge, nudge))
    return nudged
