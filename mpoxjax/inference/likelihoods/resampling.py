"""Systematic resampling of weighted particles.

See Douc, Cappé and Moulines, "Comparison of resampling schemes for particle filtering".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mpoxjax.core.support.arrays import Scalar
from mpoxjax.kernels.backends.cpu import fusion_barrier
from mpoxjax.kernels.backends.elementary import exp

_LOWEST_EXPONENT = 700  # below the largest weight; past it the exponential underflows


class Resampled(NamedTuple):
    log_mean_weight: Scalar
    effective_size: Scalar
    ends: Array  # for each particle, the index at which its children end


def resample(log_weights: Array, offset: Scalar) -> Resampled:
    """`offset` is uniform between 0 and 1. If no particle has weight, all are kept."""
    count = len(log_weights)
    largest = log_weights.max()

    def relative_weights() -> Array:
        is_tiny = log_weights <= largest - _LOWEST_EXPONENT
        weights = jnp.where(is_tiny, 0, exp(log_weights - largest))
        return jnp.where(largest > -jnp.inf, weights, 1)

    weights = fusion_barrier(relative_weights)
    cumulative = jnp.cumsum(weights)
    total = cumulative[-1]

    ends = jnp.ceil(cumulative * (count / total) - offset).astype(jnp.int32)
    effective_size = jnp.where(largest > -jnp.inf, total**2 / (weights**2).sum(), 0)
    return Resampled(largest + jnp.log(total / count), effective_size, ends)


def all_parents(ends: Array) -> Array:
    """Count the ends up to each new particle, which gives its parent with no search."""
    ends_at = jnp.zeros_like(ends).at[ends].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ends_at), len(ends) - 1)


def parents_of(children: Array, ends: Array) -> Array:
    """Return `all_parents(ends)[children]`, for a thread that needs only its own."""
    found = jnp.searchsorted(ends, children.astype(ends.dtype), side="right")
    return jnp.minimum(found, len(ends) - 1)
