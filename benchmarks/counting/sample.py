"""Sparing the host most of a batch: a sample of its lanes advances, and is repeated.

So lanes finish at the rate at which they really would, and the batch is compacted as
often. All but the path kernel runs at its full size.
"""

import contextlib
import functools
from collections.abc import Iterator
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


@contextlib.contextmanager
def advancing_a_sample() -> Iterator[None]:
    """A scope in which the path kernel is noted in full, but runs on a sample."""
    compiled_for = StoredFunction.compiled_for

    def compiled_or_sampled(function, *arguments, **keywords):
        labels = _labels(arguments)
        if labels is None or labels.path.shape[-1] != labels.path.size:
            return compiled_for(function, *arguments, **keywords)
        return functools.partial(_advance, function.jitted)

    with mock.patch.object(StoredFunction, "compiled_for", compiled_or_sampled):
        yield


def _labels(arguments: tuple) -> LaneLabels | None:
    return next((each for each in arguments if isinstance(each, LaneLabels)), None)


def _advance(kernel, *arguments: PyTree) -> PyTree:
    log = pretend.current_log()
    log.run(pretend.Program.of(kernel.trace(*arguments)._params))
    on_host = [x for x in jax.tree.leaves(arguments) if not isinstance(x, jax.Array)]
    log.bytes_sent += sum(np.asarray(leaf).nbytes for leaf in on_host)

    with pretend.unwatched():
        sample, source = _representatives(_labels(arguments))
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
        return leaf[..., chosen] if np.shape(leaf)[-1:] == (lanes,) else leaf

    chosen = jax.device_put(chosen)
    return jax.tree.map(take, tree)
