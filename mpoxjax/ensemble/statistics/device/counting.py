"""Placing the values of each series among sorted edges, and counting them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, Real

WARP = 32  # threads, which a GPU runs in step
_VALUES_PER_COUNTER = 16  # at least, or clearing the counters would cost too much


def take(
    entries: Real[Array, "*series entry"], indices: Int[Array, "*series n"]
) -> Array:
    """Index each series by its own indices. Any beyond the end give the last entry."""
    return jnp.take_along_axis(entries, indices, axis=-1, mode="clip")


def edges_reached(
    edges: Real[Array, "*series edge"], values: Real[Array, "*series value"]
) -> Int[Array, "*series value"]:
    """Return the number of sorted edges at or below each value, which is 0 for NaN.

    Each round of a search is a pass over memory. So a round does not halve the range,
    but cuts it into as many as 32 parts.
    """
    size = edges.shape[-1]
    rounds = math.ceil(size.bit_length() / math.log2(WARP))
    ways = 2 ** math.ceil(size.bit_length() / rounds)

    def reached(cuts: Array) -> Array:
        return (cuts <= values[..., None, :]).sum(-2, dtype=jnp.int32)

    first_cuts, *later_cuts = _cuts_by_round(edges, rounds, ways)
    part = reached(first_cuts)
    for cuts in later_cuts:
        part = ways * part + reached(take(cuts, part[..., None, :]))
    return jnp.minimum(part, size)


def _cuts_by_round(
    edges: Real[Array, "*series edge"], rounds: int, ways: int
) -> list[Real[Array, "*series cut part"]]:
    """Return the edges that cut each part of a round. The last edge pads them."""
    tables = []
    for done in range(rounds):
        cuts = np.arange(1, ways)[:, None] + ways * np.arange(ways**done)
        indices = cuts * ways ** (rounds - done - 1) - 1
        tables.append(edges[..., indices.clip(max=edges.shape[-1] - 1)])
    # They must be stored in this order, in which a warp reads neighbouring addresses.
    return lax.optimization_barrier(tables)


def histogram(
    bins: Int[Array, "*series value"], size: int
) -> Int[Array, "*series bin"]:
    """Count the values in each of `size` bins. Those of a later bin are left out."""
    *leading, length = bins.shape
    bins = bins.reshape(-1, length)
    series = jnp.arange(len(bins), dtype=jnp.int32)[:, None]

    # Threads that add to one counter wait for each other, as all would for a series of
    # equal values. So neighbouring values have counters of their own.
    copies = min(max(1, length // (_VALUES_PER_COUNTER * size)), WARP)
    copy = jnp.arange(length, dtype=jnp.int32)[None] % jnp.int32(copies)
    counts = jnp.zeros((len(bins), copies, size), jnp.int32)
    counts = counts.at[series, copy, bins].add(1, mode="drop")
    return counts.sum(1, dtype=jnp.int32).reshape(*leading, size)
