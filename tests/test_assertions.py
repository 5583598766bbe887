"""The assertions that the statistical tests rest on can fail."""

import numpy as np
import pytest
from toy_models import assert_coverage, assert_within


@pytest.mark.parametrize(
    ("estimate", "error", "at_most"),
    [
        (1.05, 0.01, None),
        (1, 0.06, None),
        (1, 0.02, 0.01),
        (1, np.inf, 1),
        (1, np.nan, 1),
    ],
)
def test_a_far_estimate_or_a_large_error_fails(estimate, error, at_most):
    with pytest.raises(AssertionError):
        assert_within(estimate, 1, error, at_most=at_most)


def passes(covers):
    try:
        assert_coverage(0, np.where(covers, 0.5, 2), 1)
    except AssertionError:
        return False
    return True


@pytest.mark.parametrize("coverage", [0.85, 0.95, 0.995])
def test_the_fewest_runs_tell_a_wrong_coverage_from_a_right_one(coverage):
    trials = np.random.default_rng(0).random((2000, 400)) < coverage
    assert np.mean([passes(covers) == (coverage == 0.95) for covers in trials]) > 0.99
    assert not passes(trials[0, :40])
