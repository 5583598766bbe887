"""Reducing some paths to the moments and the quantiles of each series.

A series is one quantity over the paths, such as a compartment at one time in one cell.
On a CPU the values come as NumPy's arrays, and are sorted, which would take XLA ten
times as long. On an accelerator they stay on the device, which selects the few values
that are needed, and only the summary reaches the host.

NumPy's AVX-512 sort is slow on AMD's Zen 4 (github.com/numpy/x86-simd-sort/issues/6).
The environment variable NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR" makes
it use AVX2 instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from mpoxjax.ensemble.statistics import sketch
from mpoxjax.ensemble.statistics.device.selection import values_at_ranks
from mpoxjax.ensemble.statistics.partials import Partial, Quantiles, moments
from mpoxjax.ensemble.statistics.sketch import AnyArray


@jax.tree_util.register_static
@dataclass(frozen=True)
class Summary:
    """Reduces some paths to a partial result, when it is called."""

    levels: Sequence[float]  # of the quantiles. To be compiled, it needs a tuple
    places: int  # the number of values in a sketch
    sketched: bool = True  # whether these paths may have to merge with others

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, Partial]:
        """Return the moments and the `Quantiles` of values (cell, ..., row, path).

        Each value is finite, or NaN for a path that is left out.
        """
        series_moments = moments(values)
        levels = np.array(self.levels)
        if not levels.size:
            return series_moments, {}

        # A quantile lies between two ranks, as in `numpy.quantile`.
        xp = values.__array_namespace__()
        count = series_moments[..., :1]
        leading = [1] * (count.ndim - 1)
        if isinstance(count, np.ndarray) and (count == values.shape[-1]).all():
            count = np.full((*leading, 1), count.max())  # so all share their ranks
        position = levels.reshape(*leading, -1) * xp.maximum(count - 1, 0)
        ranks = [xp.floor(position), xp.ceil(position)]
        if self.sketched:
            ranks.append(sketch.ranks_to_keep(count, levels, self.places))

        low, high, *kept = self._at_ranks(values, count, ranks)
        exact = low + (position - ranks[0]) * (high - low)
        one_slice = xp.ones(values.shape[:-2] or len(values), np.int64)
        if not self.sketched:
            return series_moments, Quantiles(exact, one_slice).partial()
        sketches = sketch.from_ranks(kept[0], ranks[2], count, levels)
        return series_moments, Quantiles(exact, one_slice, sketches).partial()

    def _at_ranks(
        self, values: AnyArray, count: AnyArray, ranks: list[AnyArray]
    ) -> list[AnyArray]:
        """Return each series' values at each array of ranks, or NaN if it has none."""
        xp = values.__array_namespace__()
        indices = [
            part.astype(np.int32).reshape(*count.shape[:-1], -1) for part in ranks
        ]
        if isinstance(values, np.ndarray):
            ordered = np.sort(values)
            found = [_take_from_each(ordered, part) for part in indices]
        else:
            spans = self._spans(values.shape[-1])
            together = values_at_ranks(values, xp.concatenate(indices, -1), spans)
            ends = np.cumsum([part.shape[-1] for part in indices])
            found = xp.split(together, ends[:-1], axis=-1)
            found = [xp.where(count > 0, part, np.nan) for part in found]
        shapes = [values.shape[:-1] + part.shape[count.ndim - 1 :] for part in ranks]
        return [
            part.astype(float, copy=False).reshape(shape)
            for part, shape in zip(found, shapes)
        ]

    def _spans(self, paths: int) -> np.ndarray:
        """Return the most ranks that each level's values can span."""
        if self.sketched:
            return sketch.most_ranks(paths, np.array(self.levels))
        return np.full(len(self.levels), 2)


def _take_from_each(ordered: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return each series' values at its own indices, or at those that all share."""
    if indices.size == indices.shape[-1]:
        return ordered.take(indices.ravel(), axis=-1)
    return np.take_along_axis(ordered, indices, axis=-1)
