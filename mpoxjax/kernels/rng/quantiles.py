"""Quantiles of the binomial law, for whole arrays at once.

A series around the normal quantile gives nearly every count. Where the mean is small,
or the series comes too close to an integer to be sure, the probabilities are summed
instead. This is the plan of Giles, "Algorithm 955: approximation of the inverse Poisson
cumulative distribution function", and of Giles and Beentjes, "Approximation of an
inverse of the incomplete beta function".
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mpoxjax.kernels.backends.branching import only_if
from mpoxjax.kernels.backends.cpu import fusion_barrier
from mpoxjax.kernels.backends.elementary import (
    at_least,
    at_most,
    exp,
    log1p,
    normal_quantile,
    polynomial,
)

# Up to this mean, the sum is quicker than the series.
_SMALL_MEAN = 10
# Past this mean P(0) may underflow, so no sum can start. The series then stands alone,
# and is out by 1 in fewer than one draw in a million.
_LARGEST_SUMMED_MEAN = 500
# The series is within this times (z^2 + 2)^3 / variance^2, which has the form of the
# first term that is left out. The largest factor found for |z| < 9 is 0.0019.
_SERIES_ERROR = 0.0025
# The fourth term of the series, over z: a row for each power of z^2, and a column for
# each power of (1 - 2p)^2.
_FOURTH_TERM = (
    np.array([[4887, 6282, -433], [-324, -2124, 256], [-351, -486, 9]]) / 622080
).tolist()
# Marks an entry that is still to be found.
UNKNOWN = -1

# The terms that are summed between two checks of whether every entry is done.
_TERMS_PER_CHECK = 8
# The sum stops at a smaller term, in case rounding has left it short of 1.
_NEGLIGIBLE_PROBABILITY = 1e-20


def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    """Return the least k at which P(X <= k) reaches u, for p <= 1/2."""

    def by_series(zero: Array, _: Array) -> Array:
        return _by_series(u, n, p, zero)

    # Each method runs only if some entry needs it.
    count = jnp.where(n * p > 0, UNKNOWN, jnp.zeros_like(n))
    count = only_if((n * p > _SMALL_MEAN).any(), by_series, count)
    return filled_by_sum(count, u, n, p)


def _by_series(u: Array, n: Array, p: Array, zero: Array) -> Array:
    """Return the quantiles that the series is sure of, and `UNKNOWN` for the others.

    The count is the floor of a continuous quantile, whose Cornish-Fisher expansion goes
    in powers of 1 / deviation. `zero` is that of `only_if`.
    """
    z = fusion_barrier(lambda: normal_quantile(u + zero))
    inverse_deviation = fusion_barrier(lambda: 1 / jnp.sqrt(n * p * (1 - p) + zero))

    def count() -> Array:
        mean = n * p
        variance = mean * (1 - p)
        skew = 1 - 2 * p
        z2, skew2 = z * z, skew * skew
        terms = [
            skew * (z2 - 1) * (1 / 6),
            z * ((3 - 7 * skew2) - (3 - skew2) * z2) * (1 / 144),
            skew * (9 - skew2) * ((3 * z2 + 7) * z2 - 16) * (1 / 6480),
            z * polynomial(z2, [polynomial(skew2, row) for row in _FOURTH_TERM]),
        ]
        correction = polynomial(inverse_deviation, terms)
        quantile = mean + 0.5 + variance * inverse_deviation * z + correction

        error = _SERIES_ERROR * (z2 + 2) ** 3 * inverse_deviation**4
        error = jnp.where(mean > _LARGEST_SUMMED_MEAN, 0, error)
        k = jnp.floor(quantile + error)
        is_sure = (quantile - error >= k) & (mean > _SMALL_MEAN)
        k = jnp.where(is_sure, at_most(at_least(k, 0), n), UNKNOWN)
        return jnp.where(mean > 0, k, 0)

    return fusion_barrier(count)


class _Sum(NamedTuple):
    """How far the probabilities have been summed."""

    k: Array | float  # the next count to try
    # What is left of the uniform number after the probabilities of the smaller counts.
    # Once that is used up, this holds minus the result instead.
    remainder: Array
    probability: Array  # of k


def filled_by_sum(count: Array, u: Array, n: Array, p: Array) -> Array:
    """Fill any `UNKNOWN` counts, by summing P(0), P(1), ... until they pass u."""
    return only_if((count < 0).any(), functools.partial(_by_sum, u, n, p), count)


def _by_sum(u: Array, n: Array, p: Array, zero: Array, count: Array) -> Array:
    log_of_first = fusion_barrier(lambda: n * log1p(zero - p))  # ln P(0)
    odds = fusion_barrier(lambda: p / ((1 + zero) - p))
    scaled_odds = (n + 1) * odds

    def sum_further(before: _Sum) -> _Sum:
        k, remainder, probability = before
        count = k
        for offset in range(1, _TERMS_PER_CHECK + 1):
            remainder = remainder - probability
            count = jnp.where(remainder > 0, k + offset, count)
            # P(j) / P(j - 1) = odds (n + 1 - j) / j
            ratio = scaled_odds * (1 / (k + offset)) - odds
            probability = probability * ratio

        is_exhausted = (probability <= _NEGLIGIBLE_PROBABILITY) & (ratio < 1)
        remainder = jnp.where((remainder > 0) & ~is_exhausted, remainder, -count)
        remainder = jnp.where(before.remainder > 0, remainder, before.remainder)
        return _Sum(k + _TERMS_PER_CHECK, remainder, probability)

    def any_unfinished(progress: _Sum) -> Array:
        return (progress.remainder > 0).any()

    remainder = jnp.where(count < 0, u, -count)
    start = _Sum(0.0, remainder, fusion_barrier(exp, log_of_first))
    # The first turn is outside the loop, where its divisors are constants.
    end = lax.while_loop(any_unfinished, sum_further, sum_further(start))
    return at_most(jnp.abs(end.remainder), n)
