"""A fit of a model whose parameter is the user's own function of time."""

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
