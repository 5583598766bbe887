"""A fit's quick solver must not decide where an estimate or an interval lies."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitted_models import Relay

import mpoxjax as mx

pytestmark = pytest.mark.slow


class Gathering(mx.Model):
    """One case a day, and `size` more within a few hours of `day`."""

    size: float = 0.0
    day: float = 100.0
    compartments = ("I",)

    def flows(self, t, y):
        pulse = jnp.exp(-(((t - self.day) / 0.1) ** 2) / 2) / np.sqrt(0.02 * np.pi)
        return [mx.Flow(None, "I", 1 + self.size * pulse, name="cases")]

    def observe(self, t, y, incidence):
        return {"cases": mx.Poisson(incidence["cases"])}


def test_a_pulse_is_found_from_a_scenario_that_has_none():
    weeks = np.arange(7, 141, 7)
    data = pd.DataFrame({"cases": np.where(weeks == 49, 107, 7)}, weeks)
    scenario = mx.Scenario(Gathering(), {}, 140)
    with pytest.warns(mx.MpoxjaxWarning, match="day: not identified"):
        fitted = mx.fit(scenario, data, {"size": (0, 200), "day": (20, 80)})

    assert fitted.estimate.sel(parameter="size") == pytest.approx(100, rel=1e-3)
    # Any day of that week will do, up to the pulse's own width from its ends.
    day = fitted.sel(parameter="day")
    assert 42 < day.lower < 42.3 and 48.7 < day.upper < 49


DAYS = np.arange(9)
AT_ONCE = pd.DataFrame({"cases": -np.diff(1e4 * np.exp(-0.4 * DAYS)).round()}, DAYS[1:])


def fit_relay(fast, bounds):
    scenario = mx.Scenario(Relay(slow=0.4, fast=fast), {"A": 1e4}, 8)
    return mx.fit(scenario, AT_ONCE, bounds, starts=2)


def test_equations_too_stiff_for_the_quick_solver_are_fitted():
    fitted = fit_relay(5000.0, {"slow": (0.1, 1)})
    assert fitted.estimate.item() == pytest.approx(0.4, rel=1e-3)


def test_an_interval_goes_on_where_the_quick_solver_fails():
    with pytest.warns(mx.MpoxjaxWarning, match="at a bound|not identified"):
        fitted = fit_relay(10.0, {"fast": (1, 6000)})
    assert fitted.upper.item() == pytest.approx(6000)


@pytest.mark.long
def test_an_interval_that_the_solver_ends_is_warned_of():
    with pytest.warns(mx.MpoxjaxWarning) as said:
        fit_relay(10.0, {"fast": (1, 1e6)})
    assert any("fast is too narrow" in str(each.message) for each in said)
