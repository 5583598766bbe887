"""Fits of models whose own code jumps."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mpoxjax as mx

DAYS = np.arange(1.0, 13)


class Arrivals(mx.Model):
    """Cases arrive at one rate until `day`, and are reported in full from `testing`."""

    day: float = 2.0
    later: float = 10.0
    testing: float = 0.0
    compartments = infected = ("I",)

    def flows(self, t, y):
        rate = jnp.where(t < self.day, 100.0, self.later)
        return [mx.Flow(None, "I", rate, infection=True)]

    def observe(self, t, y, incidence):
        share = jnp.where(t < self.testing, 0.5, 1)
        return {"cases": mx.Poisson(share * incidence["infections"])}


def means(day, later):
    early = np.clip(day - DAYS + 1, 0, 1)
    return 100 * early + later * (1 - early)


ARRIVALS = mx.Scenario(Arrivals(), {"I": 1000}, 12)
COUNTS = np.random.default_rng(0).poisson(means(5.5, 20))
BOUNDS = {"day": (1, 11), "later": (1, 90)}


@pytest.mark.slow
def test_the_day_of_a_switch_is_estimated_with_its_profile_interval():
    def loss(day, later):
        return -stats.poisson.logpmf(COUNTS, means(day, later)).sum()

    def profile(later):
        return optimize.minimize_scalar(loss, bounds=(5, 6), args=(later,))

    best = optimize.minimize_scalar(lambda later: profile(later).fun, bounds=(5, 50))
    drop = stats.chi2.ppf(0.95, 1) / 2
    upper = optimize.brentq(lambda x: profile(x).fun - best.fun - drop, best.x, 50)

    fitted = mx.fit(ARRIVALS, pd.DataFrame({"cases": COUNTS}, DAYS), BOUNDS, starts=2)
    np.testing.assert_allclose(fitted.estimate, [profile(best.x).x, best.x], rtol=1e-4)
    assert fitted.upper[1] == pytest.approx(upper, rel=1e-3)


@pytest.mark.slow
def test_a_switch_in_observe_that_is_estimated_gives_a_warning():
    data = pd.DataFrame({"cases": np.where(DAYS < 3.5, COUNTS // 2, COUNTS)}, DAYS)
    bounds = {"testing": (1, 11), "later": (1, 90)}
    with pytest.warns(mx.MpoxjaxWarning) as caught:
        mx.fit(ARRIVALS.replace(day=5.5), data, bounds, starts=2)
    assert any("jumps as testing changes" in str(each.message) for each in caught)


class Thermostat(mx.Model):
    """Above `level` nobody arrives, so I stays there if it gets there."""

    level: float = 500.0
    compartments = infected = ("I",)

    def flows(self, t, y):
        rate = jnp.where(self.level > y.I, 100.0, 0)
        return [mx.Flow(None, "I", rate, infection=True), mx.Flow("I", None, y.I)]

    def observe(self, t, y, incidence):
        return {"cases": mx.Poisson(y.I)}


@pytest.mark.slow
def test_searches_warn_of_values_at_which_the_state_slides_along_a_switch():
    scenario = mx.Scenario(Thermostat(), {"I": 1}, 12)
    data = pd.DataFrame({"cases": [60, 80, 80]}, [1, 6, 12])
    with pytest.warns(mx.MpoxjaxWarning) as caught:
        mx.fit(scenario, data, {"level": (50, 500)}, starts=1)
    assert any("such as level = " in str(each.message) for each in caught)

    with pytest.warns(mx.MpoxjaxWarning, match="such as level = .*When"):
        assert not mx.optimize(scenario, {"level": (50, 500)}, starts=1).converged
