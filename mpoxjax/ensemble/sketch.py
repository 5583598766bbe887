"""A mergeable sketch of one quantile: the values near it, each with the number of paths that it stands for.

Later paths move a quantile by about one standard error, so only values within `REACH` of those are told apart, and
all paths beyond count at the two ends. While the distinct values fit, the quantile is that of the whole sample.
Otherwise neighbours are pooled into as many groups of equal weight as there are places.

A sketch is an array (..., 2, places + 1) of values in order and their weights. The last column holds the level.
"""

import numpy as np

REACH = 5  # standard errors


def _window(count: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last rank to tell apart, counted from 0."""
    last = np.maximum(count - 1, 0)
    centre, reach = level * last, REACH * np.sqrt(count * level * (1 - level)) + 6
    return np.floor(np.maximum(centre - reach, 0)), np.ceil(np.minimum(centre + reach, last))


def _packed(values: np.ndarray, weights: np.ndarray, level: np.ndarray) -> np.ndarray:
    sketch = np.empty((*values.shape[:-1], 2, values.shape[-1] + 1))
    sketch[..., 0, :-1], sketch[..., 1, :-1], sketch[..., -1] = values, weights, level
    return sketch


def from_sorted(ordered: np.ndarray, count: np.ndarray, levels: np.ndarray, places: int) -> np.ndarray:
    """A sketch for each level, of the first `count` (..., 1) values along the last axis."""
    count, level = count[..., None], levels[:, None]
    first, last = _window(count, level)
    stride = np.maximum((last - first) / (places - 1), 1)
    ranks = np.minimum(np.rint(first + stride * np.arange(places)), last)
    values = np.take_along_axis(ordered, ranks.astype(int).reshape(*ordered.shape[:-1], -1), -1).reshape(ranks.shape)
    # Each value stands for the paths nearest to it in rank.
    upto = np.where(ranks == last, count, (ranks + np.append(ranks[..., 1:], last, -1) + 1) / 2)
    weights = np.diff(upto, prepend=0)
    if (values[..., 1:] == values[..., :-1]).any():
        values, weights = _pooled(np.where(weights > 0, values, np.inf), weights, level, places)
    return _packed(values, weights, level)


def merge(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    level, places = np.maximum(a[..., 0, -1:], b[..., 0, -1:]), a.shape[-1] - 1
    if not a[..., 1, :-1].any():
        return b
    used = [
        part[..., : 1 + np.flatnonzero(part[..., 1, :-1].reshape(-1, places).any(0)).max(initial=0)] for part in (a, b)
    ]
    values, weights = (np.concatenate([part[..., row, :] for part in used], -1) for row in (0, 1))
    values = np.where(weights > 0, values, np.inf)
    order = np.argsort(values, axis=-1, kind="stable")
    values, weights = (np.take_along_axis(table, order, -1) for table in (values, weights))
    return _packed(*_pooled(values, weights, level, places), level)


def _pooled(values: np.ndarray, weights: np.ndarray, level: np.ndarray, places: int) -> tuple[np.ndarray, np.ndarray]:
    """Sorted values in at most `places` groups."""
    upto = weights.cumsum(-1)
    first, last = _window(upto[..., -1:], level)
    values = np.clip(values, _at_rank(values, upto, first), _at_rank(values, upto, last))
    fresh = np.ones(values.shape, bool)
    fresh[..., 1:] = values[..., 1:] != values[..., :-1]
    group = fresh.cumsum(-1) - 1
    if (crowded := group[..., -1:] >= places).any():
        # The two ends stay apart from the rest, because they stand for everything beyond them.
        share = (upto - weights / 2 - first) / (last + 1 - first)
        inner = 1 + np.clip(share * (places - 2), 0, places - 3).astype(int)
        group = np.where(crowded, np.where(group == 0, 0, np.where(group == group[..., -1:], places - 1, inner)), group)
    shape = (*values.shape[:-1], places)
    slot = group + places * np.arange(group[..., 0].size).reshape(*shape[:-1], 1)
    totals = np.bincount(slot.ravel(), weights.ravel(), np.prod(shape)).reshape(shape)
    middle = (totals.cumsum(-1) - totals / 2).ravel()[slot]
    chosen, pooled = (upto - weights <= middle) & (middle < upto), np.zeros(totals.size)
    pooled[slot[chosen]] = values[chosen]
    if crowded.any():
        # A group's mean adds no error that could build up, but across a gap or beside an atom it is no path's value.
        offsets = np.where(weights > 0, values - pooled[slot], 0)
        shift, reach = (np.bincount(slot.ravel(), (weights * x).ravel(), totals.size) for x in (offsets, abs(offsets)))
        span = (values[..., -1:] - values[..., :1]) / places
        narrow = (reach.reshape(shape) <= span * totals) & (totals <= 3 * (last + 1 - first) / places) & (totals > 0)
        pooled += np.where(narrow.ravel(), shift, 0) / np.where(narrow, totals, 1).ravel()
    return pooled.reshape(shape), totals


def _at_rank(values: np.ndarray, upto: np.ndarray, rank: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, (upto > rank + 0.5).argmax(-1, keepdims=True), -1)


def quantile(sketch: np.ndarray) -> np.ndarray:
    """Interpolated between ranks as `numpy.quantile` does, and NaN where there is no path."""
    values, upto = sketch[..., 0, :-1], sketch[..., 1, :-1].cumsum(-1)
    position = sketch[..., 0, -1:] * np.maximum(upto[..., -1:] - 1, 0)
    low, high = (_at_rank(values, upto, rank) for rank in (np.floor(position), np.ceil(position)))
    return np.where(upto[..., -1:] > 0, low + position % 1 * (high - low), np.nan)[..., 0]
