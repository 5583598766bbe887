"""Times of switches and transfers that differ from path to path."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toy_models import assert_within

import mpoxjax as mx


class Campaign(mx.Model):
    """Cases arrive at a steady rate, and each campaign moves all so far to V."""

    rate: float
    day: float = 3.0
    every: float = 100.0

    compartments = ("I", "V")
    infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", self.rate, name="arrivals")]

    def events(self):
        return [mx.Transfer("I", "V", 1.0, at=self.day, every=self.every)]

    def observe(self, t, y, incidence):
        return {"cases": mx.Poisson(incidence["arrivals"])}


SCENARIO = mx.Scenario(Campaign(mx.Piecewise(10.0, 2.0, start=5)), {"I": 1}, 10, dt=5)


def test_each_path_steps_to_its_own_times():
    """With steps of 5, a time that was put off to the end of its step would show."""
    row = pd.DataFrame({"rate.start": [6.3], "day": [0.7], "every": [4.0]})
    result = mx.simulate(SCENARIO, draws=row, paths=2, times=[4, 10])
    by_last_campaign = 1 + 10 * 6.3 + 2 * (8.7 - 6.3)
    expected = [[10 * 3.3, 1 + 10 * 0.7], [2 * 1.3, by_last_campaign]]
    np.testing.assert_allclose(result.state_mean, expected)


@pytest.mark.parametrize("method", ["ssa", "leap"])
def test_integer_counts_with_uncertain_days(method):
    draws = {"rate.start": stats.uniform(6, 2), "day": stats.uniform(0, 3)}
    result = mx.simulate(SCENARIO, draws=draws, method=method, times=[10])
    moved = 1 + 10 * 1.5
    left = 10 * (7 - 1.5) + 2 * 3
    assert_within(
        result.state_mean, [[left, moved]], result.state_std / 100, at_most=0.2
    )


@pytest.mark.filterwarnings("ignore:.*has no noise")
def test_a_comparison_over_an_uncertain_day():
    start = SCENARIO.replace(I=5)
    other = start.replace(**{"rate.before": 20.0})
    draws = {"day": stats.uniform(0, 0.1)}
    with pytest.warns(mx.MpoxjaxWarning, match="follows the ODE"):
        result = mx.compare(start, other, draws=draws, paths=64)
    peak = result.sel(outcome="peak")
    assert_within(peak.difference, 10 * (5 - 0.05), peak.standard_error, at_most=0.06)
