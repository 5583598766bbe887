"""Following a model's rules, along one path and in a tile."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from mpoxjax.core.events import Chance, Means
from mpoxjax.core.rules import RuleState, after_delay, after_seeing
from mpoxjax.core.support.arrays import Scalar, State
from mpoxjax.kernels.events.moves import (
    IntegerDraws,
    after_move,
    random_state_for_moves,
    with_new_counts,
)
from mpoxjax.kernels.records import LaneState
from mpoxjax.kernels.rng.discrete import RandomState
from mpoxjax.kernels.tile import Tile
from mpoxjax.system.rules import rules_of, watched_by_rules
from mpoxjax.system.system import System

# The events that rules fire take their sites from here, clear of the scheduled events'.
_FIRST_SITE = 2**20


def after_rules(
    system: System,
    states: Sequence[RuleState],
    t: Scalar,
    y: State,
    random_state: RandomState | None = None,
    true_counts: Callable[[State], State] = tuple,
) -> tuple[list[RuleState], State]:
    """Show each rule what it watches, and fire the events of those that turn on.

    With a random state, integers are drawn. Otherwise their means move. The rules watch
    `true_counts(y)`.
    """
    rules = rules_of(system, t)
    states = after_looking(system, states, t, true_counts(y))
    for position, rule in enumerate(rules):
        if rule.move is None:
            continue
        states[position], begins = after_delay(rule.when, states[position], t)
        chance: Chance = Means()
        if random_state is not None:
            numbered = random_state._replace(draw=states[position].starts)
            chance = IntegerDraws(numbered, _FIRST_SITE + position, len(rules))
        y = after_move(system.structure, rule.move, begins, chance, y)
        # The event may have carried a count past a level.
        states = after_looking(system, states, t, true_counts(y))

    for position, rule in enumerate(rules):
        if rule.move is None:
            states[position], _ = after_delay(rule.when, states[position], t)
    # A rule may have to end as soon as its delay is over.
    return after_looking(system, states, t, true_counts(y)), y


def after_looking(
    system: System, states: Sequence[RuleState], t: Scalar, y: State
) -> list[RuleState]:
    """Return the states once each rule has seen what it watches."""
    watched = watched_by_rules(system, t, y)
    return [
        after_seeing(rule.when, rule.move is not None, state, t, value)
        for rule, state, value in zip(rules_of(system, t), states, watched)
    ]


def next_due(states: Sequence[RuleState], otherwise: Scalar) -> Array:
    """Return when a rule first changes by itself, if that is before `otherwise`."""
    first = otherwise
    for state in states:
        first = jnp.minimum(first, state.due)
    return first


def apply_rules(
    tile: Tile,
    integer_valued: bool,
    t: Scalar,
    lanes: LaneState,
    chosen: Array | None = None,
) -> LaneState:
    """Show the model's rules the state at `t`, which may be a time for each lane.

    With `chosen`, the other lanes stay as they are.
    """
    if not tile.structure.rules:
        return lanes

    def apply(system: System, lane: LaneState, path: Array, now: Scalar) -> LaneState:
        random_state = random_state_for_moves(tile, integer_valued, path)
        before = lane.drivers.rules
        rules, after = after_rules(system, before, now, lane.y, random_state)
        if any(rule.link for rule in tile.structure.rules):
            began = [new.starts > old.starts for new, old in zip(rules, before)]
            any_began = jnp.array(began).any()
            lane = with_new_counts(tile, system, lane, now, after, any_began)
        return lane._replace(drivers=lane.drivers._replace(rules=rules))

    times = jnp.broadcast_to(t, tile.labels.path.shape)
    without_cache = lanes._replace(noise_cache=None)
    changed = tile.map_lanes(apply, without_cache, tile.labels.path, times)
    if chosen is not None:

        def if_chosen(new: Array, old: Array) -> Array:
            return jnp.where(jnp.broadcast_to(chosen, new.shape), new, old)

        changed = jax.tree.map(if_chosen, changed, without_cache)
    return changed._replace(noise_cache=lanes.noise_cache)
