"""A parameter inside a tuple, a list or a dictionary acts as a plain one does."""

from collections import namedtuple

import numpy as np
import pytest

import mpoxjax as mx

Rates = namedtuple("Rates", ["beta", "gamma"])
LOCKDOWN = mx.Piecewise(0.3, 0.1, start=mx.When("I", above=50))


def sir(beta, gamma, y):
    return [
        mx.Flow("S", "I", beta * y.S * y.I / 1000, infection=True),
        mx.Flow("I", None, gamma * y.I),
    ]


class Plain(mx.Model):
    beta: float
    gamma: float

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        return sir(self.beta, self.gamma, y)


class Nested(mx.Model):
    rates: object

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        is_named = isinstance(self.rates, dict)
        beta, gamma = Rates(**self.rates) if is_named else self.rates
        return sir(beta(t), gamma, y)


def scenario(model):
    return mx.Scenario(model, {"S": 990, "I": 10}, horizon=50)


@pytest.mark.parametrize(
    ("rates", "name"),
    [
        ((LOCKDOWN, 0.1), "rates.1"),
        (Rates(LOCKDOWN, 0.1), "rates.gamma"),
        ({"beta": LOCKDOWN, "gamma": 0.1}, "rates.gamma"),
    ],
    ids=["tuple", "named tuple", "dictionary"],
)
def test_it_can_be_replaced_and_can_follow_a_rule(rates, name):
    nested = scenario(Nested(rates)).replace(**{name: 0.12})
    plain = scenario(Plain(LOCKDOWN, 0.12))
    np.testing.assert_allclose(mx.final_size(nested), mx.final_size(plain), rtol=1e-9)


def test_r0_takes_its_rule_as_off():
    with pytest.warns(mx.MpoxjaxWarning, match="every When rule as off"):
        number = mx.r0(scenario(Nested((LOCKDOWN, 0.1))), at={"S": 1000})
    assert number == pytest.approx(3)
