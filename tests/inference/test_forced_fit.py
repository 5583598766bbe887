"""A fit of a model whose parameter is the user's own function of time."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mpoxjax as mx


class Arrivals(mx.Model):
    season: float
    scale: float = 1.0

    compartments = infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", self.scale * self.season, name="arrivals")]

    def observe(self, t, y, incidence):
        return {"cases": mx.Poisson(incidence["arrivals"])}


@pytest.mark.long
def test_the_estimate_is_the_total_over_the_exposure():
    scenario = mx.Scenario(Arrivals(lambda t: jnp.exp(-t / 4)), {"I": 1}, 4)
    data = pd.DataFrame({"cases": [40, 35, 30, 20]}, index=[1, 2, 3, 4])
    fitted = mx.fit(scenario, data, {"scale": (1, 500)}, starts=1)
    assert fitted.estimate.item() == pytest.approx(125 / (4 - 4 / np.e), rel=1e-4)


class Pulse(Arrivals):
    """Half of the arrivals come in a pulse, which is wide in the scenario."""

    width: float = 1.0

    def flows(self, t, y):
        density = jax.scipy.stats.norm.pdf(t, 1.37, self.width)
        return [mx.Flow(None, "I", self.scale * (1 + density), name="arrivals")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(not identified|at a bound)")
def test_a_pulse_that_is_sharper_at_the_estimate_is_not_stepped_over():
    scenario = mx.Scenario(Pulse(0.0), {"I": 1}, 4)
    data = pd.DataFrame({"cases": [100, 200, 100, 100]}, index=[1, 2, 3, 4])
    bounds = {"scale": (10, 500), "width": (0.0008, 0.001)}
    with pytest.warns(mx.MpoxjaxWarning, match="function of time is not resolved"):
        fitted = mx.fit(scenario, data, bounds, starts=1)
    assert fitted.estimate[0] == pytest.approx(100, rel=1e-4)
