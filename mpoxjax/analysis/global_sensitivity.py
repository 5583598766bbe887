"""Sensitivity over ranges of parameters, each uniform on its range."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mpoxjax.analysis.intervals import Z
from mpoxjax.analysis.quantities import Quantity, read_quantity
from mpoxjax.analysis.results import in_float64, table
from mpoxjax.analysis.study import MAX_SEED
from mpoxjax.core.checks import MAX_CELLS, as_numbers, whole_number
from mpoxjax.core.errors import InputError
from mpoxjax.ensemble.grid import make_grid

RESAMPLES = 400
ROUNDING = 1e-9  # of a quantity's size: what solvers and sums leave in a constant


def _bounds(measure: Quantity, ranges: Any) -> np.ndarray:
    """(2, parameter)"""
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f"ranges = {ranges!r} is not valid. Give a dict from parameters to (low, high).")
    for name, ends in ranges.items():
        pair = as_numbers(name, ends)
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise InputError(f"The range of {name} is {ends!r}. Give (low, high), with low below high.")
    make_grid(measure.scenario, pd.DataFrame(dict(ranges)))
    return np.array(list(ranges.values()), float).T


def _values(measure: Quantity, names: list[str], points: np.ndarray) -> np.ndarray:
    values = measure.over(make_grid(measure.scenario, pd.DataFrame(points, columns=names)).columns())[0]
    if not np.isfinite(values).all():
        where = ", ".join(f"{name} = {x:g}" for name, x in zip(names, points[~np.isfinite(values)][0]))
        raise InputError(f"{measure.name} is not finite at {where}. Narrow the ranges.")
    if np.ptp(values) <= ROUNDING * np.abs(values).max():
        raise InputError(f"{measure.name} is {values[0]:g} all over these ranges, so there is nothing to apportion.")
    return values


@in_float64
def sobol(quantity: Any, model: Any, ranges: Mapping[str, Any], *, samples: int = 4096, seed: int = 0) -> pd.DataFrame:
    """Sobol' indices by parameter: `first_order` and `total_order`, each with a 95% bootstrap interval.

    `ranges` maps parameters to (low, high). It takes `samples`, a power of 2, times two more than their number of
    evaluations. The bootstrap treats quasi-random points as random, so its intervals err on the wide side.
    """
    measure = read_quantity(quantity, model)
    (low, high), names = _bounds(measure, ranges), list(ranges)
    count, size = whole_number("samples", samples, 16, MAX_CELLS // (len(names) + 2)), len(names)
    if count & (count - 1):
        raise InputError(f"samples = {count} is not a power of 2. Give {1 << count.bit_length()}, say.")
    rng = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED))
    a, b = np.hsplit(stats.qmc.Sobol(2 * size, rng=rng).random(count), 2)
    mixed = [np.where(np.arange(size) == column, b, a) for column in range(size)]
    values = _values(measure, names, low + (high - low) * np.concatenate([a, b, *mixed])).reshape(size + 2, 1, count)

    def estimate(rows: np.ndarray) -> np.ndarray:
        taken = values[..., rows]
        # SciPy fails on a single parameter, so the last is given twice.
        mixtures = np.concatenate([taken[2:], taken[-1:]])
        found = stats.sobol_indices(func={"f_A": taken[0], "f_B": taken[1], "f_AB": mixtures}, n=count)
        return np.reshape([found.first_order, found.total_order], (2, size + 1))[:, :size]

    resampled = [estimate(rng.integers(count, size=count)) for _ in range(RESAMPLES)]
    parts = estimate(np.arange(count)), *np.quantile(resampled, [0.025, 0.975], axis=0)
    columns = {
        f"{order}_{label}": part[row]
        for row, order in enumerate(("first", "total"))
        for label, part in zip(("order", "lower", "upper"), parts)
    }
    options = {"quantity": quantity, "ranges": dict(ranges), "samples": count, "seed": seed}
    return table(
        "sobol", model, pd.DataFrame(columns, pd.Index(names, name="parameter")), options, quantity=measure.name
    )


@in_float64
def prcc(quantity: Any, model: Any, ranges: Mapping[str, Any], *, samples: int = 4096, seed: int = 0) -> pd.DataFrame:
    """Partial rank correlation coefficients on a Latin hypercube: `prcc`, Fisher's 95% interval, and `p_value`.

    They describe only quantities that are monotone in each parameter.
    """
    measure = read_quantity(quantity, model)
    (low, high), names = _bounds(measure, ranges), list(ranges)
    count, size = whole_number("samples", samples, len(names) + 4, MAX_CELLS), len(names)
    rng = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED))
    points = low + (high - low) * stats.qmc.LatinHypercube(size, rng=rng).random(count)
    ranks = stats.rankdata(np.column_stack([points, _values(measure, names, points)]), axis=0)

    def partial(column: int) -> float:
        others = np.column_stack([np.ones(count), np.delete(ranks[:, :-1], column, axis=1)])
        pair = ranks[:, [column, -1]]
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        # If the others fix the ranks, only rounding is left to correlate with.
        return 0.0 if np.abs(residuals[:, 1]).max() < 1e-6 else float(np.corrcoef(residuals.T)[0, 1])

    r, freedom = np.array([partial(column) for column in range(size)]), count - size - 1
    with np.errstate(divide="ignore"):
        centre, reach, t = np.arctanh(r), Z / np.sqrt(freedom - 1), r * np.sqrt(freedom / (1 - r**2))
    columns = {"prcc": r, "lower": np.tanh(centre - reach), "upper": np.tanh(centre + reach)}
    frame = pd.DataFrame(columns | {"p_value": 2 * stats.t.sf(np.abs(t), freedom)}, pd.Index(names, name="parameter"))
    options = {"quantity": quantity, "ranges": dict(ranges), "samples": count, "seed": seed}
    return table("prcc", model, frame, options, quantity=measure.name)
