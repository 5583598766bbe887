"""Euler-multinomial numbers, drawn as chains of binomial ones.

Stage 0 of a source's chain draws all who leave it. Each later stage draws one exit's
part of those who are left, and the last exit takes the rest. So there are as many
stages as exits.

All the sources of a step share one sampler, so the time to compile a step hardly grows
with their number. A CPU takes the chains one after another, and stops each draw as soon
as it can. A GPU takes them side by side, in as few launches as it can.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mpoxjax.core.support.arrays import Counts
from mpoxjax.kernels.backends.branching import only_if
from mpoxjax.kernels.backends.cpu import fusion_barrier
from mpoxjax.kernels.backends.elementary import at_least, at_most, exp_and_mean
from mpoxjax.kernels.rng.discrete import RandomState

_TINY = 1e-300  # stands in for a divisor of 0
# A loop launches further kernels of its own, so a GPU unrolls up to this many stages.
_MOST_UNROLLED_STAGES = 4


class Source(NamedTuple):
    """Individuals who may leave by one of several exits within a step."""

    site: int  # of stage 0 in the random state. The later stages have the next sites
    size: Counts
    # The mean numbers that would take each exit if the size did not fall, as (exit,
    # *the shape of the size).
    expected: Array


class _Stage(NamedTuple):
    """A row of the table that a CPU works through."""

    is_first: Array
    site: Array
    size: Counts  # of the source
    expected: Counts  # at the exit of the same number
    remaining: Counts  # expected at that exit and all later ones


def draw_exits(random_state: RandomState, sources: Sequence[Source]) -> list[Array]:
    """Return for each source the numbers that take its exits, as (exit, *shape)."""
    if not sources:
        return []
    if random_state.for_gpu:
        return _side_by_side(random_state, sources)

    exits: dict[int, Array] = {}
    for shape in dict.fromkeys(source.size.shape for source in sources):
        alike = [source for source in sources if source.size.shape == shape]
        sites = [source.site for source in alike]
        exits.update(zip(sites, _one_after_another(random_state, alike)))
    return [exits[source.site] for source in sources]


def mean_exits(source: Source) -> Array:
    """Return the means of the numbers that `draw_exits` draws."""
    expected = _checked(source.expected, source.size[None])
    total = expected.sum(0)
    leaving = source.size * _chance_of_leaving(total, source.size)
    return leaving[None] * _share(expected, total[None])


def _checked(expected: Array, size: Array) -> Array:
    """A negative rate fails the path, unless there is no one to move."""
    expected = jnp.where(expected >= 0, expected, jnp.nan)
    return jnp.where(size > 0, expected, 0)


def _share(part: Array, whole: Array) -> Array:
    return part / at_least(whole, _TINY)


def _chance_of_leaving(expected: Counts, size: Counts) -> Counts:
    """Return 1 - exp(-hazard), without the cancellation."""
    hazard = _share(expected, size)
    _, mean_survival = exp_and_mean(-hazard)
    return at_most(hazard * mean_survival, 1)


def _one_after_another(
    random_state: RandomState, sources: Sequence[Source]
) -> list[Array]:
    """Draw for sources of one shape, in a single loop over all their stages."""
    lengths = [len(source.expected) for source in sources]
    numbers = np.concatenate([np.arange(length) for length in lengths])
    owners = np.repeat(np.arange(len(sources)), lengths)
    sites = np.array([source.site for source in sources])[owners] + numbers
    is_first = numbers == 0
    is_last = np.roll(is_first, -1)

    sizes = jnp.stack([sources[owner].size for owner in owners.tolist()])
    expected = jnp.concatenate([source.expected for source in sources])
    expected = _checked(expected, sizes)
    nothing = jnp.zeros_like(sizes[0])

    def add(later: Counts, row: tuple[Array, Counts]) -> tuple[Counts, Counts]:
        is_last_exit, term = row
        remaining = jnp.where(is_last_exit, term, later + term)
        return remaining, remaining

    _, remaining = lax.scan(add, nothing, (is_last, expected), reverse=True)

    def draw(
        carried: tuple[Counts, Counts], stage: _Stage
    ) -> tuple[tuple[Counts, Counts], tuple[Counts, Counts]]:
        pool, share = carried

        def leaves(zero: Array, _: Counts) -> Counts:
            return _chance_of_leaving(stage.remaining + zero, stage.size)

        trials = jnp.where(stage.is_first, stage.size, pool)
        probability = only_if(stage.is_first, leaves, share)
        drawn = random_state.binomial(stage.site, trials, probability)
        pool = jnp.where(stage.is_first, drawn, pool - drawn)
        next_share = _share(stage.expected, stage.remaining)
        return (pool, next_share), (drawn, pool)

    table = _Stage(
        jnp.asarray(is_first), jnp.asarray(sites), sizes, expected, remaining
    )
    _, by_stage = lax.scan(draw, (nothing, nothing), table)
    drawn, pools = by_stage

    # An exit's number is drawn by the next stage, unless it is the rest of the pool.
    def by_exit() -> Array:
        takes_the_rest = lax.broadcast_in_dim(is_last, pools.shape, (0,))
        return jnp.where(takes_the_rest, pools, jnp.roll(drawn, -1, axis=0))

    return jnp.split(fusion_barrier(by_exit), np.cumsum(lengths)[:-1])


def _side_by_side(random_state: RandomState, sources: Sequence[Source]) -> list[Array]:
    """Draw each stage for every entry of every source at once."""
    lengths = [len(source.expected) for source in sources]
    depth = max(lengths)
    widths = [source.size.size for source in sources]
    first_sites = np.repeat([source.site for source in sources], widths)
    entries = np.concatenate([np.arange(width) for width in widths])

    # A chain that has ended goes on with the probability 0, which leaves its pool.
    columns = []
    for source, length, width in zip(sources, lengths, widths):
        by_entry = _stage_probabilities(source).reshape(length, width)
        columns.append(jnp.pad(by_entry, ((0, depth - length), (0, 0))))
    probabilities = jnp.concatenate(columns, axis=1)
    sizes = jnp.concatenate([source.size.ravel() for source in sources])

    def draw(pool: Counts, row: tuple[Array | int, Counts]) -> tuple[Counts, Counts]:
        stage, probability = row
        drawn = random_state.binomial(first_sites + stage, pool, probability, entries)
        return jnp.where(stage == 0, drawn, pool - drawn), drawn

    if depth > _MOST_UNROLLED_STAGES:
        pools, drawn = lax.scan(draw, sizes, (jnp.arange(depth), probabilities))
    else:
        pools = sizes
        by_stage = []
        for row in enumerate(probabilities):
            pools, stage_drawn = draw(pools, row)
            by_stage.append(stage_drawn)
        drawn = jnp.stack(by_stage)

    exits = []
    for source, length, width, end in zip(sources, lengths, widths, np.cumsum(widths)):
        own = slice(end - width, end)
        by_entry = jnp.concatenate([drawn[1:length, own], pools[None, own]])
        exits.append(by_entry.reshape(source.expected.shape))
    return exits


def _stage_probabilities(source: Source) -> Array:
    """Return the probability of each stage of a source's chain."""
    expected = _checked(source.expected, source.size[None])
    remaining = _sums_to_the_end(expected)
    leaves = _chance_of_leaving(remaining[0], source.size)
    return jnp.concatenate([leaves[None], _share(expected[:-1], remaining[:-1])])


def _sums_to_the_end(terms: Array) -> Array:
    """Return for each row the sum of it and all later ones, added from the last."""
    if len(terms) <= 2 * _MOST_UNROLLED_STAGES:
        from_the_last = itertools.accumulate(reversed(list(terms)))
        return jnp.stack(list(from_the_last)[::-1])

    def add(later: Array, term: Array) -> tuple[Array, Array]:
        return later + term, later + term

    _, sums = lax.scan(add, jnp.zeros_like(terms[0]), terms, reverse=True)
    return sums
