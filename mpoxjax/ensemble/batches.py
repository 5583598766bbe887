"""Evaluating a vectorised function over many grid cells, on all cores."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mpoxjax.core.precision import float64
from mpoxjax.ensemble.workers import cores


def every_column(columns: dict[str, np.ndarray], values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Columns for the unswept scalars too, so that what is compiled does not depend on which are swept."""
    count = max(map(len, columns.values()), default=0)
    return {
        name: np.broadcast_to(value, count) for name, value in values.items() if count and not np.ndim(value)
    } | columns


def in_batches(function: Callable[[dict[str, np.ndarray]], Any], columns: dict[str, np.ndarray], size: int) -> Any:
    """`function(columns)` in float64, on batches of one size so that it compiles once."""
    count = max(map(len, columns.values()), default=1)

    def batch(first: int) -> Any:
        cells = np.minimum(np.arange(first, first + size), count - 1)
        with float64():
            return jax.device_get(function({name: column[cells] for name, column in columns.items()}))

    parts = [batch(0)]
    pool = ThreadPoolExecutor(cores())
    try:
        parts += pool.map(batch, range(size, count, size))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
