"""A mergeable sketch of one quantile.

A sketch holds the values near the quantile, each weighted by the number of paths that
it stands for. Later paths move a quantile by about one standard error, so only values
within five standard errors are told apart, and all paths beyond count at the two ends.
While the distinct values fit, the quantile is that of the whole sample. Otherwise
neighbours are pooled into as many groups of equal weight as the sketch has places.

A sketch is an array (..., 2, places + 1). Its first row holds the values in order and
its second their weights. The last column of both holds the quantile's level. Sketches
are made on the host or on a device, and merge on the host.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float, Int

AnyArray = TypeVar("AnyArray", np.ndarray, Array)  # on the host or on a device
Sketches = Float[np.ndarray, "*sketch 2 column"]
Entries = Float[np.ndarray, "sketch entry"]
Indices = Int[np.ndarray, "sketch index"]

STANDARD_ERRORS = 5  # on each side of a level, within which ranks are told apart
# Ranks added to the reach, for the far tails, where the standard error is almost 0.
_EXTRA_RANKS = 6
# Sketches are handled in blocks of about this many numbers, which stay in cache.
_BLOCK_SIZE = 2**15
# A group is narrow if its range and its weight are within these multiples of an even
# share of the window's.
_NARROW_RANGE = 4
_NARROW_WEIGHT = 3


class _Window(NamedTuple):
    """The ranks that a merged sketch tells apart, and the values at its two ends."""

    first: Float[np.ndarray, "sketch 1"]
    size: Float[np.ndarray, "sketch 1"]  # the number of ranks
    low: Float[np.ndarray, "sketch 1"]
    high: Float[np.ndarray, "sketch 1"]


def _rank_range(count: AnyArray, level: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the first and the last rank to tell apart, counted from 0."""
    xp = count.__array_namespace__()
    top = xp.maximum(count - 1, 0)
    centre = level * top
    # The number of paths below the true quantile is binomial.
    standard_error = xp.sqrt(count * level * (1 - level))
    reach = STANDARD_ERRORS * standard_error + _EXTRA_RANKS
    first = xp.floor(xp.maximum(centre - reach, 0))
    last = xp.ceil(xp.minimum(centre + reach, top))
    return first, last


def most_ranks(count: int, levels: np.ndarray) -> np.ndarray:
    """Return how many ranks each level tells apart, among this many paths or fewer."""
    first, last = _rank_range(np.array(float(count)), levels)
    return last + 1 - first


def ranks_to_keep(count: AnyArray, levels: np.ndarray, places: int) -> AnyArray:
    """Return the ranks (..., level, place) to sketch, among `count` (..., 1) values."""
    xp = count.__array_namespace__()
    first, last = _rank_range(count[..., None], _by_level(levels, count))
    stride = xp.maximum((last - first) / (places - 1), 1)
    place = np.arange(float(places)).reshape(*[1] * count.ndim, -1)
    return xp.minimum(xp.rint(first + stride * place), last)


def from_ranks(
    values: AnyArray, ranks: AnyArray, count: AnyArray, levels: np.ndarray
) -> AnyArray:
    """Build a sketch for each level, from the values at the `ranks_to_keep`."""
    xp = count.__array_namespace__()
    # Each value stands for the paths nearest to it in rank, and the last for the rest.
    last = ranks[..., -1:]
    following = xp.concatenate([ranks[..., 1:], last], axis=-1)
    cumulative = xp.where(ranks == last, count[..., None], (ranks + following + 1) / 2)
    weights = xp.diff(cumulative, prepend=xp.zeros_like(last))

    level = xp.broadcast_to(_by_level(levels, count), last.shape)
    rows = [xp.concatenate([row, level], axis=-1) for row in (values, weights)]
    return xp.stack(rows, axis=-2)


def _by_level(levels: np.ndarray, count: AnyArray) -> AnyArray:
    """Return the levels as (..., level, 1), for counts (..., 1)."""
    xp = count.__array_namespace__()
    return xp.reshape(levels, (*[1] * (count.ndim - 1), -1, 1))


def merge(a: Sketches, b: Sketches, out: Sketches | None = None) -> Sketches:
    """Return the sketches of the paths of `a` and `b` together. `out` may be `a`."""
    if out is None:
        out = np.empty(a.shape)
    first_weights = a[..., 1, 0]
    if not first_weights.any():  # `a` holds no path
        out[:] = b
        return out

    a = a.reshape(-1, *a.shape[-2:])
    b = b.reshape(a.shape)
    merged = out.reshape(a.shape)  # a view, if it can be
    for block in _blocks(a):
        merged[block] = _merge_block(a[block], b[block])
    out[:] = merged.reshape(out.shape)
    return out


def _blocks(sketches: Sketches) -> list[slice]:
    """Cut the first axis into blocks that stay in cache."""
    count, rows, columns = sketches.shape
    length = max(1, _BLOCK_SIZE // (rows * columns))
    return [slice(start, start + length) for start in range(0, count, length)]


def _merge_block(a: Sketches, b: Sketches) -> Sketches:
    """Sort the entries of each pair of sketches together, and pool them."""
    places = a.shape[-1] - 1
    level = np.maximum(a[:, 0, -1:], b[:, 0, -1:])  # an empty sketch's may be 0
    values = np.concatenate([a[:, 0, :-1], b[:, 0, :-1]], axis=1)
    weights = np.concatenate([a[:, 1, :-1], b[:, 1, :-1]], axis=1)
    values = np.where(np.isnan(values), np.inf, values)  # those of a sketch of no paths
    order = np.argsort(values, axis=1, stable=True)
    values = _take(values, order)
    weights = _take(weights, order)

    rows = _pool(values, weights, level, places)
    return np.stack([np.concatenate([row, level], axis=1) for row in rows], axis=1)


def _pool(
    values: Entries, weights: Entries, level: np.ndarray, places: int
) -> tuple[Entries, Entries]:
    """Pool sorted entries into `places` groups, and return their values and weights."""
    cumulative = weights.cumsum(axis=1)
    count = cumulative[:, -1:]
    values = np.where(count > 0, values, 0)
    first, last = _rank_range(count, level)
    low = _at_rank(values, cumulative, first)
    high = _at_rank(values, cumulative, last)
    window = _Window(first, last + 1 - first, low, high)
    values = values.clip(low, high)  # the paths beyond the window count at its ends

    groups = _assign_groups(values, cumulative - weights / 2, window, places)
    bounds = _group_bounds(groups, places)
    weight_before = _take(_with_leading_zero(cumulative), bounds)
    group_weights = np.diff(weight_before)

    # Sums are measured from `low`, so that a large common part costs no precision.
    running_sums = (weights * (values - low)).cumsum(axis=1)
    group_sums = np.diff(_take(_with_leading_zero(running_sums), bounds))
    means = low + group_sums / np.where(group_weights > 0, group_weights, 1)
    middles = (weight_before[:, :-1] + weight_before[:, 1:]) / 2
    medians = _take(values, _search(cumulative, middles))

    # A group's mean adds no error that could build up, but across a gap or beside an
    # atom it is no path's value. So only a narrow group takes its mean.
    last_entry = values.shape[1] - 1
    least = _take(values, np.minimum(bounds[:, :-1], last_entry))
    most = _take(values, np.maximum(bounds[:, 1:] - 1, 0))
    is_narrow = most > least
    is_narrow &= most - least <= _NARROW_RANGE * (high - low) / places
    is_narrow &= group_weights <= _NARROW_WEIGHT * window.size / places
    return np.where(is_narrow, means.clip(least, most), medians), group_weights


def _assign_groups(
    values: Entries, mid_ranks: Entries, window: _Window, places: int
) -> Indices:
    """Number each entry's group: by its value if all values fit, else by its rank."""
    is_new_value = values[:, 1:] != values[:, :-1]
    by_value = _with_leading_zero(is_new_value.cumsum(axis=1))
    highest = by_value[:, -1:]

    inner_places = places - 2
    # Seeded results depend on this form: a division rounds differently, and would move
    # an entry that lies exactly between two groups.
    share = (mid_ranks - window.first) * (1 / window.size)
    by_rank = 1 + np.clip(share * inner_places, 0, inner_places - 1).astype(np.intp)
    # The two ends stay apart from the rest, because they stand for all beyond them.
    by_rank = np.where(by_value == highest, places - 1, by_rank)
    by_rank = np.where(by_value == 0, 0, by_rank)
    return np.where(highest < places, by_value, by_rank)


def _group_bounds(groups: Indices, places: int) -> Indices:
    """Return the entry at which each group starts, and then the number of entries."""
    sketches = len(groups)
    labels = groups + places * np.arange(sketches)[:, None]
    sizes = np.bincount(labels.ravel(), minlength=sketches * places)
    return _with_leading_zero(sizes.reshape(sketches, places).cumsum(axis=1))


def _with_leading_zero(sums: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(sums[:, :1]), sums], axis=1)


def _take(entries: Entries, indices: Indices) -> Entries:
    """Index each row by its own indices, as `take_along_axis` does more slowly."""
    row_starts = np.arange(0, entries.size, entries.shape[1])
    return entries.take(indices + row_starts[:, None])


def _search(cumulative: Entries, targets: Entries) -> Indices:
    """Find in each row the first entry above each target, or else the last entry."""
    sketches, entries = cumulative.shape
    # NumPy searches one array only, so each row is lifted above the one before. The
    # weights are multiples of a half, so nothing is rounded.
    row = np.arange(sketches)[:, None]
    lift = row * (cumulative[:, -1].max() + 1)
    positions = np.searchsorted((cumulative + lift).ravel(), targets + lift, "right")
    return np.minimum(positions - row * entries, entries - 1)


def _at_rank(values: Entries, cumulative: Entries, rank: np.ndarray) -> np.ndarray:
    """Return the value that stands for the path of each sketch's `rank`."""
    has_reached = cumulative > rank + 0.5
    return _take(values, has_reached.argmax(axis=1, keepdims=True))


def quantile(sketches: Sketches) -> np.ndarray:
    """Return each sketch's quantile, or NaN where there is no path.

    It is interpolated between ranks as `numpy.quantile` does.
    """
    flat = sketches.reshape(-1, *sketches.shape[-2:])
    quantiles = np.empty(len(flat))
    for block in _blocks(flat):
        quantiles[block] = _block_quantiles(flat[block])
    return quantiles.reshape(sketches.shape[:-2])


def _block_quantiles(sketches: Sketches) -> np.ndarray:
    values = sketches[:, 0, :-1]
    level = sketches[:, 0, -1:]
    cumulative = sketches[:, 1, :-1].cumsum(axis=1)
    count = cumulative[:, -1:]

    position = level * np.maximum(count - 1, 0)
    low = _at_rank(values, cumulative, np.floor(position))
    high = _at_rank(values, cumulative, np.ceil(position))
    interpolated = low + position % 1 * (high - low)
    return np.where(count > 0, interpolated, np.nan)[:, 0]
