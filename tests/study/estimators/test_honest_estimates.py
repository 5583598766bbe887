"""Failed paths, derivatives across quiet spells, and sensitivity to nothing."""

import numpy as np
import pytest
from scipy.stats import norm
from toy_models import SEIR, BirthDeath, Geometric, assert_within

import mpoxjax as mx


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "splitting"}, {"precision": 0.02}], ids=str
)
def test_the_interval_holds_the_truth_though_the_survivors_fail(options):
    scenario = mx.Scenario(BirthDeath(2.0, 1.0), {"I": 1}, 50)
    with pytest.warns(mx.MpoxjaxWarning, match="paths failed"):
        result = mx.extinction(
            scenario, method="ssa", max_events=300, paths=10_000, **options
        )
    assert 0.45 < result.lower < 0.5
    assert result.upper == 1


def test_the_derivative_counts_crossings_made_while_the_noise_is_off():
    def exact(r):
        """Return the exact probability of extinction.

        A path survives if it stays above 0 until day 20, and is then high enough to
        last 30 days without noise.
        """
        drift, start, spread, needed = r - 0.045, np.log(30), 0.3 * np.sqrt(20), -30 * r
        mirror = np.exp(-2 * drift * start / 0.09)
        above = norm.cdf((start + 20 * drift - needed) / spread)
        return 1 - above + mirror * norm.cdf((-start + 20 * drift - needed) / spread)

    scenario = mx.Scenario(
        Geometric(-0.05, mx.Piecewise(0.3, 0.0, start=20)), {"X": 30}, 50, dt=1
    )
    result = mx.extinction(scenario, paths=100_000, gradient="r")
    assert_within(
        result.derivative.item(),
        (exact(-0.0499) - exact(-0.0501)) / 2e-4,
        result.derivative_error.item(),
        at_most=0.8,
    )
    assert result.derivative_error < 0.5


def test_sobol_with_one_parameter():
    table = mx.sobol("r0", SEIR(), {"beta": (0.2, 0.8)}, samples=1024)
    np.testing.assert_allclose(table[["first_order", "total_order"]], 1, atol=0.01)


@pytest.mark.parametrize("verb", [mx.sobol, mx.prcc])
def test_rounding_is_not_apportioned(verb):
    with pytest.raises(mx.MpoxjaxError, match="nothing to apportion"):
        verb("r0", SEIR(), {"size": (10, 1e6)}, samples=64)
