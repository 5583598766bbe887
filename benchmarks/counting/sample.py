"""Sparing the host most of a batch: a sample of its lanes advances, and is repeated.

So lanes finish at the rate at which they really would, and the batch is compacted as
often. All but the path kernel runs at its full size.
"""

import contextlib
import functools
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np
from jaxtyping import PyTree

from benchmarks.counting import pretend
from mpoxjax.kernels.kernel import LaneLabels
from mpoxjax.kernels.store import StoredFunction

PATHS = 512  # of each cell
EXPLANATION = (
    f"Only {PATHS} paths of each cell are really advanced, and the others repeat them."
)


def advancing_a_sample() -> contextlib.AbstractContextManager:
    """A scope in which the path kernel is noted in full, but runs on a sample."""
    return replacing_path_kernel(_advance)


def replacing_path_kernel(replacement: Callable) -> contextlib.AbstractContextManager:
    """A scope in which a batch on the GPU calls `replacement(kernel, *arguments)`."""
    compiled_for = StoredFunction.compiled_for

    def compiled_or_replaced(function, *arguments, **keywords):
        labels = next((x for x in arguments if isinstance(x, LaneLabels)), None)
        if labels is None or not pretend.is_on_gpu(labels.path):
            return compiled_for(function, *arguments, **keywords)
        return functools.partial(replacement, function.jitted)

    return mock.patch.object(StoredFunction, "compiled_for", compiled_or_replaced)


def program_of(kernel, *arguments: PyTree) -> pretend.Program:
    return pretend.Program.of(kernel.trace(*arguments)._params)


def _advance(kernel, *arguments: PyTree) -> PyTree:
    _, labels, chunk, segments, tiles, _ = arguments
    if len(tiles.order) > 1:
        raise RuntimeError("Only a batch of one tile can be sampled.")

    log = pretend.current_log()
    log.run(program_of(kernel, *arguments))
    log.bytes_sent += pretend.bytes_on_host(arguments)
    with pretend.standing_in():
        steps = (chunk.last - chunk.first)[:segments].sum()
        log.lane_steps += int(tiles.lanes) * int(steps)
        sample, source = _representatives(labels)
        advanced = kernel(*_take_lanes(arguments, sample, len(source)))
        return _take_lanes(advanced, source, len(sample))


def _representatives(labels: LaneLabels) -> tuple[np.ndarray, np.ndarray]:
    """Return the lanes to advance, and for each lane which of those it repeats."""
    key = np.ravel(labels.path).astype(np.int64) % PATHS
    for column in labels.swept.values():
        _, value = np.unique(np.ravel(column), return_inverse=True)
        _, key = np.unique(key * len(key) + value, return_inverse=True)
    _, first, source = np.unique(key, return_index=True, return_inverse=True)
    # They keep their order, so that those which still run stay in front.
    order = np.argsort(first)
    width = min(len(key), PATHS * -(-len(first) // PATHS))
    sample = np.pad(first[order], (0, width - len(first)), mode="edge")
    return sample, np.argsort(order)[source]


def _take_lanes(tree: PyTree, chosen: np.ndarray, lanes: int) -> PyTree:
    """Return these lanes of each array that has lanes, which are its last axis."""

    def take(leaf):
        return _taken(leaf, chosen) if np.shape(leaf)[-1:] == (lanes,) else leaf

    chosen = jax.device_put(chosen)
    return jax.tree.map(take, tree)


@jax.jit
def _taken(array: jax.Array, lanes: jax.Array) -> jax.Array:
    return array[..., lanes]
