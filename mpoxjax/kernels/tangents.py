"""Pathwise derivatives in the parameters, by forward-mode differentiation."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from mpoxjax.core.support.arrays import Values
from mpoxjax.kernels.aliases import LaneArray
from mpoxjax.kernels.records import LaneLabels, LaneState, SharedInputs
from mpoxjax.kernels.tilt import TILT

Advance = Callable[[SharedInputs, LaneLabels, LaneState], LaneState]


def advance_with_tangents(
    advance: Advance,
    parameters: Sequence[str],
    shared: SharedInputs,
    labels: LaneLabels,
    lanes: LaneState,
    tangents: list[Array],
    in_turn: bool = False,
) -> tuple[LaneState, list[Array]]:
    """Advance a tile, together with the derivatives of its state.

    `tangents` has an array for each floating-point leaf of `lanes`. Its first axis runs
    over `parameters`. `in_turn` takes one parameter after another, and repeats the path
    for each, because a thread has registers for only one derivative.
    """
    leaves, tree = jax.tree.flatten(lanes)
    float_positions = [
        position
        for position, leaf in enumerate(leaves)
        if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]

    def float_leaves(state: LaneState) -> list[Array]:
        all_leaves = jax.tree.leaves(state)
        return [all_leaves[position] for position in float_positions]

    def advance_shifted(
        shifts: Array, floats: list[Array]
    ) -> tuple[list[Array], LaneState]:
        # Differentiating in a shift, at 0, serves shared and swept parameters alike.
        shift_by_name = dict(zip(parameters, shifts))
        values = _shifted(shared.values, shift_by_name)
        swept = _shifted(labels.swept, shift_by_name)
        settings = shared.settings._replace(tilt=shift_by_name.get(TILT, 0.0))

        start_leaves = list(leaves)
        for position, leaf in zip(float_positions, floats):
            start_leaves[position] = leaf
        start = jax.tree.unflatten(tree, start_leaves)

        end = advance(
            shared._replace(values=values, settings=settings),
            labels._replace(swept=swept),
            start,
        )
        return float_leaves(end), end

    def along(direction: Array, tangents: list[Array]) -> tuple[LaneState, list[Array]]:
        primals = (jnp.zeros_like(direction), float_leaves(lanes))
        _, new_tangents, end = jax.jvp(
            advance_shifted, primals, (direction, tangents), has_aux=True
        )
        return end, new_tangents

    def along_next(
        number: Array, found: tuple[LaneState, list[Array]]
    ) -> tuple[LaneState, list[Array]]:
        _, tangents = found
        direction = (jnp.arange(len(parameters)) == number).astype(float)
        end, rows = along(direction, [tangent[number] for tangent in tangents])
        write = functools.partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
        return end, list(map(write, tangents, rows))

    if in_turn:
        first = jnp.zeros((), jnp.int32)
        return lax.fori_loop(first, len(parameters), along_next, (lanes, tangents))

    # The state is the same in every direction, so it is computed only once.
    directions = jnp.eye(len(parameters))
    return jax.vmap(along, out_axes=(None, 0))(directions, tangents)


def _shifted(values: Values, shifts: Mapping[str, Array]) -> dict[str, LaneArray]:
    """Return the values, with each shift added to the value of the same name."""
    shifted = dict(values)
    for name, value in values.items():
        if name in shifts:
            shifted[name] = value + shifts[name].astype(jnp.result_type(value))
    return shifted
