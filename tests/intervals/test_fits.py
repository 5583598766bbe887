"""A fit's intervals, on thousands of data sets whose likelihood NumPy can give."""

import numpy as np
import pytest
from toy_models import assert_coverage

from mpoxjax.inference.fitting.profile import Peak, profile_end
from mpoxjax.inference.fitting.quadratic import Quadratic, refitted

pytestmark = pytest.mark.calibration

RUNS = 2000
# Two Poisson counts. The logarithms of the first's mean, and of the ratio of the means.
TRUTH = np.log([30, 2.0])


def data_sets(rng):
    return rng.poisson(np.exp(TRUTH.cumsum()), (RUNS, 2))


def log_likelihood(counts, points):
    log_means = points.cumsum(-1)
    return (counts * log_means - np.exp(log_means)).sum(-1)


def profile_of_the_ratio(counts):
    def climb(starts, fixed):
        log_ratio = starts[0, fixed]
        best = np.array([np.log(counts.sum() / (1 + np.exp(log_ratio))), log_ratio])
        return Peak(best, log_likelihood(counts, best))

    estimate = np.diff(np.log(counts), prepend=0)
    peak = Peak(estimate, log_likelihood(counts, estimate))
    # The covariance only says where to look first, so a rough one must do.
    ends = [profile_end(climb, peak, np.eye(2) / 100, 1, side) for side in (-1, 1)]
    return [end.logit for end in ends]


def test_the_profile_likelihood():
    counts = data_sets(np.random.default_rng(0))
    lower, upper = np.transpose([profile_of_the_ratio(each) for each in counts])
    assert_coverage(lower, TRUTH[1], upper)


def quadratic_through_noise(counts, rng):
    def filtered(points):
        return log_likelihood(counts, points) + rng.normal(0, 0.5, len(points))

    quadratic = Quadratic(np.array([3.0, 1.0]), np.eye(2) / 10)
    for _ in range(3):
        quadratic = refitted(quadratic, filtered, rng)
    return quadratic.centre, np.diag(quadratic.covariance) ** 0.5


def test_the_quadratic_through_a_filter_s_noisy_values():
    rng = np.random.default_rng(0)
    fits = [quadratic_through_noise(counts, rng) for counts in data_sets(rng)]
    centre, deviation = np.swapaxes(fits, 0, 1)
    assert_coverage(centre - 1.96 * deviation, TRUTH, centre + 1.96 * deviation)
