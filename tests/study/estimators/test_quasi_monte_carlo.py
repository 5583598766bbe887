"""The coarse Brownian paths of a study with a tolerance."""

import numpy as np
import pytest
from scipy import stats

from mpoxjax.ensemble.execution.task import Task
from mpoxjax.ensemble.statistics.partials import SLICE
from mpoxjax.kernels.rng.increments import KNOTS
from mpoxjax.study.estimators.quasi_monte_carlo import SCRAMBLINGS, bridge_increments


def rises(motions):
    """Return increments over unit intervals, as (knot, Brownian motion, path)."""
    return bridge_increments(
        np.array([0, 0], np.uint32),
        [(motions,)],
        KNOTS,
        Task(np.zeros(1, int), 0, SLICE, {}),
    )[0].astype(float)


@pytest.mark.parametrize("motions", [1, 32])
def test_each_scrambling_puts_one_end_point_in_each_equally_likely_interval(motions):
    levels = stats.norm.cdf(rises(motions).sum(0) / np.sqrt(KNOTS)).reshape(
        motions, SCRAMBLINGS, -1
    )
    count = levels.shape[-1]
    middles = (np.arange(count) + 0.5) / count
    # The rises are float32.
    assert np.abs(np.sort(levels) - middles).max() <= 0.5 / count + 1e-6


def test_the_rises_are_uncorrelated_standard_normals():
    z = rises(2).reshape(-1, SLICE)
    assert np.abs(z.mean(1)).max() < 4 / np.sqrt(SLICE)
    assert np.abs(np.cov(z) - np.eye(len(z))).max() < 4 * np.sqrt(2 / SLICE)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
