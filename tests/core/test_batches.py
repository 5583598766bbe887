"""Flows that move individuals in batches."""

import numpy as np
import pytest
from scipy import optimize, stats
from toy_models import assert_within

import mpoxjax as mx


class Spreading(mx.Model):
    r: float
    batch: object
    compartments, infected = ("I", "R"), ("I",)

    def flows(self, t, y):
        return [
            mx.Flow(None, "I", self.r * y.I, infection=True, batch=self.batch),
            mx.Flow("I", "R", y.I),
        ]


def from_one_case(r, batch):
    return mx.Scenario(Spreading(r, batch), {"I": 1}, 200)


POISSON = optimize.brentq(
    lambda q: q * (1 + 2 * -np.expm1(3 * (q - 1)) / 3) - 1, 0, 0.99
)
LAWS = {
    "fixed": (1.5, 5, 0.86776753),
    "poisson": (2.0, mx.Poisson(3.0), POISSON),
    "negative binomial": (2.0, mx.NegativeBinomial(4.0, 0.3), 0.89806583),
    "superspreading": (1.5, mx.Superspreading(1.5, 0.5), 0.76759188),
}


@pytest.mark.parametrize("law", LAWS)
def test_the_branching_process(law, float64):
    r, batch, exact = LAWS[law]
    scenario = from_one_case(r, batch)
    assert mx.branching(scenario) == pytest.approx(exact, abs=1e-7)
    assert mx.r0(scenario) == pytest.approx(r)


@pytest.mark.slow
def test_the_branching_process_with_a_switch_that_changes_nothing(float64):
    _, batch, exact = LAWS["superspreading"]
    scenario = from_one_case(mx.Piecewise(1.5, 1.5, 3), batch)
    assert mx.branching(scenario) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "law"),
    [
        ("ssa", "superspreading"),
        *(pytest.param("ssa", law, marks=pytest.mark.slow) for law in list(LAWS)[:3]),
        pytest.param("leap", "superspreading", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:dt = ")
def test_extinction(method, law):
    r, batch, exact = LAWS[law]
    scenario = from_one_case(r, batch).replace(dt=0.01)
    result = mx.extinction(scenario, method=method, established=100, times=[200])
    assert_within(result.probability, exact, result.standard_error, at_most=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "leap"])
@pytest.mark.filterwarnings("ignore:dt = ")
def test_offspring_are_negative_binomial_and_no_more_than_the_source(method):
    class OneCase(mx.Model):
        groups = (mx.Groups("place", ("large", "small")),)
        compartments, infected = ("S", "I", "E"), ("I",)

        def flows(self, t, y):
            batch = mx.Superspreading(2.5, 0.3)
            return [
                mx.Flow("S", "E", 2.5 * y.I, name="offspring", batch=batch),
                mx.Flow("I", None, y.I),
            ]

    scenario = mx.Scenario(OneCase(), {"S": [1e6, 3], "I": [1, 1]}, 16, dt=0.02)
    options = {"times": [16], "paths": 4000, "keep": 4000, "incidence": "offspring"}
    result = mx.simulate(scenario, method=method, **options)
    offspring = result.incidence_trajectories_by_group.squeeze().values
    law = stats.nbinom(0.3, 0.3 / 2.8)
    for most in (0, 2, 10):
        share = law.cdf(most)
        error = np.sqrt(share * (1 - share) / 4000)
        assert_within((offspring[:, 0] <= most).mean(), share, error)
    assert offspring[:, 1].max() == 3


def test_a_diffusion_says_that_it_ignores_them():
    with pytest.warns(mx.MpoxjaxWarning, match="ignores the batches"):
        mx.simulate(from_one_case(1.0, 5).replace(horizon=1), paths=1)


def test_refusals():
    with pytest.raises(mx.MpoxjaxError, match=r"Superspreading\.k = 2"):
        mx.Superspreading(2.0, 2)
    for batch in (0, 2.5, mx.Normal(1.0, 1.0)):
        with pytest.raises(mx.MpoxjaxError, match="Give a whole number from 1"):
            mx.simulate(from_one_case(1.0, batch), method="ssa")
