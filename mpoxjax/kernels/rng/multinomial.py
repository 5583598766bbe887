"""Euler-multinomial numbers, drawn as chains of binomial ones.

Stage 0 of a source's chain draws all who leave it. Each later stage draws one exit's
part of those who are left, and the last exit takes the rest. So there are as many
stages as exits.

All the sources of a step share one sampler, so the time to compile a step hardly grows
with their number.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mpoxjax.core.support.arrays import Counts, Shape
from mpoxjax.kernels.backends.branching import only_if
from mpoxjax.kernels.backends.cpu import fusion_barrier
from mpoxjax.kernels.backends.elementary import at_least, expm1
from mpoxjax.kernels.backends.lanewise import with_lanes_last
from mpoxjax.kernels.rng.discrete import GeneratorInputs, RandomState, binomial

_TINY = 1e-300  # stands in for a divisor of 0


class Source(NamedTuple):
    """Individuals who may leave by one of several exits within a step."""

    site: int  # of stage 0 in the random state. The later stages have the next sites
    size: Counts
    # For each flow out of it, the mean numbers that would take the flow's exits if the
    # size did not fall, as (exit, *the shape of the size).
    expected: list[Array]

    @property
    def exit_count(self) -> int:
        return sum(map(len, self.expected))

    def checked_expected(self) -> Array:
        """Return the expected numbers at the exits of all its flows."""
        return _checked(jnp.concatenate(self.expected), self.size[None])

    def by_flow(self, by_exit: Array) -> list[Array]:
        """Cut an array with a row for each of its exits into one for each flow."""
        return _cut_like(self.expected, by_exit)


def draw_exits(
    random_state: RandomState, sources: Sequence[Source]
) -> list[list[Array]]:
    """Return by source and flow the numbers that take the exits, as (exit, *shape)."""
    exits: dict[int, list[Array]] = {}
    for shape in dict.fromkeys(source.size.shape for source in sources):
        alike = [source for source in sources if source.size.shape == shape]
        sites = [source.site for source in alike]
        draw = with_lanes_last(functools.partial(_one_after_another, sites))
        drawn = draw(
            random_state.generator_inputs(0, shape),
            [source.size for source in alike],
            [source.expected for source in alike],
        )
        exits.update(zip(sites, drawn))
    return [exits[source.site] for source in sources]


def mean_exits(source: Source) -> list[Array]:
    """Return the means of the numbers that `draw_exits` draws."""
    expected = source.checked_expected()
    total = expected.sum(0)
    leaving = source.size * _chance_of_leaving(_share(total, source.size))
    return source.by_flow(leaving[None] * _share(expected, total[None]))


def _cut_like(blocks: PyTree, rows: Array) -> PyTree:
    """Cut the rows into blocks, each as long as its counterpart among `blocks`."""
    leaves, tree = jax.tree.flatten(blocks)
    return jax.tree.unflatten(tree, lax.split(rows, [len(leaf) for leaf in leaves]))


def _checked(expected: Array, size: Array) -> Array:
    """A negative rate fails the path, unless there is no one to move."""
    expected = jnp.where(expected >= 0, expected, jnp.nan)
    return jnp.where(size > 0, expected, 0)


def _share(part: Array, whole: Array) -> Array:
    return part / at_least(whole, _TINY)


def _chance_of_leaving(hazard: Counts) -> Counts:
    return -expm1(-hazard)


def _one_after_another(
    first_sites: list[int],
    inputs: GeneratorInputs,
    sizes: list[Counts],
    expected_by_source: list[list[Array]],
) -> list[list[Array]]:
    """Draw for sources of one shape, in a single loop over all their stages.

    `inputs` are those of site 0. The other arguments are the fields of the sources.
    """
    lengths = [sum(map(len, by_flow)) for by_flow in expected_by_source]
    numbers = np.concatenate([np.arange(length) for length in lengths])
    owners = np.repeat(np.arange(len(sizes)), lengths)
    sites = np.array(first_sites)[owners] + numbers
    is_first = numbers == 0
    is_last = np.roll(is_first, -1)

    # These tables have a row for each stage, and so for each exit. Loops over one axis
    # compile sooner, so the groups and the lanes share theirs.
    blocks = jax.tree.leaves(expected_by_source)
    shapes = [array.shape for array in (*inputs, *sizes)]
    shape = jnp.broadcast_shapes(*shapes, *(block.shape[1:] for block in blocks))
    inputs = jax.tree.map(lambda word: jnp.broadcast_to(word, shape).ravel(), inputs)
    size = _as_table([sizes[owner][None] for owner in owners], shape)
    expected = _checked(_as_table(blocks, shape), size)
    remaining = _sums_to_the_ends(expected, is_last)

    def draw(row: Array, exits: Array) -> Array:
        opens_chain = jnp.asarray(is_first)[row]
        # Each stage leaves the pool in its own row. The next one draws that exit's
        # part of it, and moves the rest down a row.
        previous = jnp.where(opens_chain, row, row - 1)

        def trials_and_share() -> tuple[Counts, Counts]:
            trials = jnp.where(opens_chain, size[row], exits[previous])
            part = jnp.where(opens_chain, remaining[row], expected[previous])
            whole = jnp.where(opens_chain, size[row], remaining[previous])
            return trials, _share(part, whole)

        def leaves(zero: Array, hazard: Counts) -> Counts:
            return fusion_barrier(lambda: _chance_of_leaving(hazard + zero))

        trials, share = fusion_barrier(trials_and_share)
        probability = only_if(opens_chain, leaves, share)
        at_site = inputs.sites_later(jnp.asarray(sites)[row])
        drawn = binomial(at_site, trials, probability)
        pool = jnp.where(opens_chain, drawn, trials - drawn)
        exits = lax.dynamic_update_index_in_dim(exits, drawn, previous, 0)
        return lax.dynamic_update_index_in_dim(exits, pool, row, 0)

    exits = lax.fori_loop(0, len(numbers), draw, jnp.zeros_like(expected))
    return _cut_like(expected_by_source, exits.reshape(-1, *shape))


def _as_table(blocks: Sequence[Array], shape: Shape) -> Array:
    """Join blocks of rows, each row broadcast to the shape and then flattened."""

    def flattened(block: Array) -> Array:
        full = jnp.broadcast_to(block, (len(block), *shape))
        return full.reshape(len(block), -1)

    # Alone, a concatenation is a few copies. Fused with anything else, it would choose
    # among its blocks for each entry in turn.
    rows = fusion_barrier(lambda: list(map(flattened, blocks)))
    return fusion_barrier(jnp.concatenate, rows)


def _sums_to_the_ends(terms: Array, is_last: np.ndarray) -> Array:
    """Return for each row the sum of it and those after it, up to one that is last."""

    def add(later: Counts, row: tuple[Array, Counts]) -> tuple[Counts, Counts]:
        is_last_row, term = row
        total = jnp.where(is_last_row, term, later + term)
        return total, total

    rows = (jnp.asarray(is_last), terms)
    _, sums = lax.scan(add, jnp.zeros_like(terms[0]), rows, reverse=True)
    return sums
