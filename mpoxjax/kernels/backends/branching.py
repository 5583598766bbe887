"""Conditionals that XLA can keep inside one machine function."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mpoxjax.core.support.arrays import State, total
from mpoxjax.kernels.backends.cpu import is_tuning

Tree = TypeVar("Tree")


def only_if(wanted: Array, change: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """Return `change(zero, state)` if `wanted`, and otherwise `state`.

    This is a loop of one turn or none, because `lax.cond` needs XLA's runtime. `zero`
    is the loop's counter. `change` must use it, or XLA moves the work out of the loop
    and always does it.
    """
    turns = jnp.asarray(wanted, jnp.int32)
    return lax.fori_loop(jnp.zeros_like(turns), turns, change, state)


def before_and_after(
    outer: Callable[[Array | bool, Tree], Tree],
    inner: Callable[[Tree], Tree],
    state: Tree,
) -> Tree:
    """Return `outer(False, inner(outer(True, state)))`. A CPU compiles `outer` once."""
    if not is_tuning():
        return outer(False, inner(outer(True, state)))

    def turn(number: Array, state: Tree) -> Tree:
        is_first = number == 0
        return only_if(is_first, lambda _, state: inner(state), outer(is_first, state))

    return lax.fori_loop(0, 2, turn, state)


def in_rare_lanes(
    flags: Sequence[Array], change: Callable[[Array | int, Tree], Tree], state: Tree
) -> Tree:
    """Return `change(zero, state)`, which must be `state` unless a flag is set.

    On a CPU, a tile skips the work if none of its lanes has a flag. As for
    `only_if`, `change` must use `zero`.
    """
    if not is_tuning():
        return change(0, state)
    needed = functools.reduce(operator.or_, [flag.any() for flag in flags])
    return only_if(_in_any_lane(needed), change, state)


def with_fallback(
    quick: Callable[[State], State], careful: Callable[[State], State], y: State
) -> State:
    """Return `careful(y)`. `quick(y)` must be the same, or else hold a NaN.

    A CPU tries `quick` first, and calls `careful` only for a tile where it gave up.
    """
    if not is_tuning():
        return careful(y)

    def redo(zero: Array | int, attempt: State) -> State:
        redone = careful(tuple(count + zero for count in y))
        gave_up = _has_nan(attempt)
        return tuple(jnp.where(gave_up, *pair) for pair in zip(redone, attempt))

    attempt = quick(y)
    # A path that has failed before is not worth the care.
    return in_rare_lanes([_has_nan(attempt) & ~_has_nan(y)], redo, attempt)


def _has_nan(y: State) -> Array:
    return jnp.isnan(sum(map(total, y)))


@jax.custom_batching.custom_vmap
def _in_any_lane(flags: Array) -> Array:
    return flags.any()


@_in_any_lane.def_vmap
def _over_lanes(lanes: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags), False
