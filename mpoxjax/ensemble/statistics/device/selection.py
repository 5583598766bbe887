"""The values of given ranks in each series, without sorting the whole of it.

A sorted sample cuts a series into buckets of about equal size. Counting the values in
each bucket shows which buckets hold the wanted ranks, and only those are sorted. The
values that equal an edge have a bucket of their own, which needs no sorting, so ties
cost nothing. See Ribizel and Anzt, "Approximate and exact selection on GPUs".
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from mpoxjax.ensemble.statistics.device.counting import edges_reached, histogram, take

Values = Float[Array, "series value"]
Ranks = Int[Array, "series rank"]

# Up to this many values in all, a sort takes fewer launches and compiles sooner.
_FEW_VALUES = 2**21
_SAMPLED_PER_BUCKET = 4  # which evens out the sizes of the buckets
# Room for this many more buckets of the usual size, since some come out larger.
_SPARE_BUCKETS = 5
_WORD = 32  # bits


def values_at_ranks(
    values: Float[Array, "*series value"],
    ranks: Int[Array, "*series rank"],
    spans: np.ndarray,
) -> Float[Array, "*series rank"]:
    """Return what `sort(values)` holds at these ranks among the finite values.

    The other values must be NaN. The ranks of a series should lie within a few runs,
    whose lengths are `spans`. Otherwise the result is the same, but takes a full sort.
    """
    length = values.shape[-1]
    values = values.reshape(-1, length)
    flat_ranks = ranks.reshape(len(values), -1)

    # This balances the sorting of the sample against that of the buckets.
    buckets = 2 ** (length.bit_length() // 2)
    # Each run of ranks starts and ends within a bucket, all of which is sorted.
    beyond_spans = (2 * len(spans) + _SPARE_BUCKETS) * length / buckets
    room = math.ceil(spans.sum() + beyond_spans)
    if values.size > _FEW_VALUES and 2 * room < length:
        selected = _by_buckets(values, flat_ranks, buckets, room)
    else:
        selected = _by_sorting(values, flat_ranks)
    # A sort may put either of 0 and -0 first.
    return jnp.where(selected == 0, 0, selected).reshape(ranks.shape)


def _by_sorting(values: Values, ranks: Ranks) -> Values:
    return take(jnp.sort(values, stable=False), ranks)


def _by_buckets(values: Values, ranks: Ranks, buckets: int, room: int) -> Values:
    """Sort at most `room` values of each series, unless the buckets prove too large."""
    edges = _edges(values, buckets)
    bucket = _bucket_of(values, edges)
    sizes = histogram(bucket, 2 * buckets)
    positions = ranks + sizes[:, :1]  # the first bucket holds the NaN
    bucket_of_rank = edges_reached(sizes.cumsum(1)[:, :-1], positions)
    is_on_edge = bucket_of_rank % 2 == 0

    # The buckets between edges that hold a wanted rank are kept.
    series = jnp.arange(len(values))[:, None]
    is_kept = jnp.zeros(sizes.shape, jnp.int32)
    is_kept = is_kept.at[series, bucket_of_rank].set(~is_on_edge) > 0
    dropped = jnp.where(is_kept, 0, sizes).cumsum(1)

    def from_kept() -> Values:
        kept = _compacted(values, take(is_kept, bucket), room)
        between_edges = _by_sorting(kept, positions - take(dropped, bucket_of_rank))
        return jnp.where(is_on_edge, take(edges, bucket_of_rank // 2), between_edges)

    # Only a sample of very bad luck leaves too many.
    fits = (values.shape[1] - dropped[:, -1] <= room).all()
    return lax.cond(fits, from_kept, lambda: _by_sorting(values, ranks))


def _edges(values: Values, buckets: int) -> Float[Array, "series bucket"]:
    """Return the lower edge of each bucket. The first is minus infinity."""
    # The positions are random, since paths may be in some order, as their draws can be.
    rng = np.random.default_rng(0)
    sample = values[
        :, rng.integers(values.shape[1], size=_SAMPLED_PER_BUCKET * buckets)
    ]
    edges = jnp.sort(sample, stable=False)[:, ::_SAMPLED_PER_BUCKET]
    return jnp.where(np.arange(buckets) == 0, -np.inf, edges)


def _bucket_of(
    values: Values, edges: Float[Array, "series bucket"]
) -> Int[Array, "series value"]:
    """Return 2k for a value on edge k, and 2k + 1 for one between that and the next."""
    edge = edges_reached(edges[:, 1:], values)
    return 2 * edge + (values > take(edges, edge))


def _compacted(
    values: Values, is_kept: Bool[Array, "series value"], room: int
) -> Float[Array, "series room"]:
    """Return the kept values of each series, and then infinities.

    Each place looks for its own value. The marks are packed into words, so that their
    running total is short.
    """
    marks = jnp.pad(is_kept, ((0, 0), (0, -is_kept.shape[1] % _WORD)))
    marks = marks.reshape(len(values), -1, _WORD).astype(jnp.uint32)
    bits = lax.broadcasted_iota(jnp.uint32, marks.shape, 2)
    words = (marks << bits).sum(-1, dtype=jnp.uint32)
    totals = _ones_in(words).cumsum(1)

    place = jnp.broadcast_to(jnp.arange(room, dtype=jnp.int32), (len(values), room))
    word = edges_reached(totals[:, :-1], place)
    bit = _nth_highest_one(take(words, word), take(totals, word) - place)
    return jnp.where(place < totals[:, -1:], take(values, _WORD * word + bit), np.inf)


def _ones_in(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _nth_highest_one(words: Array, n: Array) -> Array:
    """Return the position of the n-th highest 1 in each word, by bisection."""
    position = jnp.zeros_like(words)
    for step in (16, 8, 4, 2, 1):
        trial = position + step
        position = jnp.where(_ones_in(words >> trial) >= n, trial, position)
    return position.astype(jnp.int32)
