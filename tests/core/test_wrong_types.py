"""An argument of the wrong type gets an error that names it."""

import numpy as np
import pytest

import mpoxjax as mx

PAIR = np.array([1.0, 2.0])


def solved(event):
    class Eventful(mx.Model):
        compartments = infected = ("I",)

        def flows(self, t, y):
            return [mx.Flow("I", None, y.I)]

        def events(self):
            return [event()]

    return mx.solve(mx.Scenario(Eventful(), {"I": 10}, 1))


def culling(**arguments):
    return mx.Transfer("I", None, **{"count": 5, "at": 1} | arguments)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: culling(priority=1), "priority 1. Give a list"),
        (lambda: culling(priority=None), "priority None"),
        (lambda: culling(priority=np.array(1)), "Give a list"),
        (lambda: culling(priority={"high", "low"}), "Give a list"),
        (lambda: culling(at=[1, 2]), "at of the Transfer from I is not a single"),
        (lambda: culling(every=PAIR), "every of the Transfer from I is not a single"),
        (lambda: mx.Transfer(("I",), None, 0.5, 1), "name of one compartment"),
        (lambda: culling(at=mx.When("I", PAIR)), "above of the When of the Transfer"),
        (lambda: culling(at=mx.When("I", 5, delay=[1])), "delay of the When"),
        (lambda: mx.When(lambda y: y.I, 5), r"a function of \(t, y\)"),
        (lambda: culling(at=mx.When(lambda t, y: None, 5)), "returns None"),
        (lambda: mx.When("I", 5, once="no"), "once = 'no'.* True or False"),
        (lambda: mx.When("I", 5, once=1), "once = 1.* True or False"),
        (lambda: mx.Shock({"I": 0.1}, [1, 2]), "rate of a Shock is not a single"),
        (lambda: mx.Shock({"I": lambda t, u: u}, 1), "not of one argument"),
        (lambda: mx.Shock({"I": 0.1}, 1, "no"), "compensated = 'no'"),
        (lambda: mx.Superspreading("2", 0.5), "Superspreading.r = '2'"),
        (lambda: mx.BetaBinomial(10, 0.5, None), "BetaBinomial.size = None"),
        (lambda: mx.BetaBinomial(10, [0.5], 3), r"BetaBinomial.p = \[0.5\]"),
        (lambda: mx.Poisson("cases"), "Poisson.mean = 'cases'"),
    ],
)
def test_the_argument_is_named(event, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        solved(event)


def test_a_switch_s_level_is_one_number():
    beta = mx.Piecewise(0.04, 0.01, mx.When("infected", above=5, until=PAIR))
    with pytest.raises(mx.MpoxjaxError, match=r"until of beta\.start is not a single"):
        mx.preset("hussain-baseline").replace(beta=beta)
