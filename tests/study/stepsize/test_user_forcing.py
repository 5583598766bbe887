"""The default step follows a function of time that the solver knows nothing about."""

import math

import jax.numpy as jnp
import pytest
from toy_models import Geometric, assert_within

import mpoxjax as mx


@pytest.mark.long
@pytest.mark.parametrize(
    ("rate", "horizon", "integral"),
    [
        (
            lambda t: 0.03 * jnp.cos(2 * jnp.pi * t / 7),
            1400,
            0,
        ),  # the horizon over 100 or 200 is whole weeks
        (lambda t: 2 * jnp.exp(-(((t - 103) / 0.5) ** 2)), 700, math.sqrt(math.pi)),
        (lambda t: jnp.where((t >= 99) & (t < 101), 0.3, 0), 730, 0.6),
    ],
    ids=["cycle", "pulse", "switch"],
)
def test_growth_is_the_integral_of_the_rate(rate, horizon, integral):
    scenario = mx.Scenario(Geometric(rate, 0.0), {"X": 1}, horizon)
    assert mx.simulate(scenario, paths=2).state_mean[-1] == pytest.approx(
        math.exp(integral), rel=0.01
    )
    assert mx.solve(scenario).state[-1] == pytest.approx(math.exp(integral), rel=1e-6)


def test_a_cycle_in_the_noise():
    scenario = mx.Scenario(
        Geometric(0.0, lambda t: 0.01 * (1 + jnp.cos(2 * jnp.pi * t / 7))),
        {"X": 1},
        1400,
    )
    final = jnp.log(
        mx.simulate(scenario, paths=2000, keep=2000, times=[1400]).trajectories.values
    )
    variance = 0.01**2 * 1.5 * 1400
    assert_within(final.var(), variance, variance * math.sqrt(2 / 2000))


def test_a_switch_on_the_steps_costs_nothing_and_one_that_cannot_be_followed_warns():
    scenario = mx.Scenario(
        Geometric(lambda t: jnp.where(t < 100, 0.01, -0.01), 0.0), {"X": 1}, 200
    )
    assert mx.simulate(scenario, paths=2).dt == 2
    with pytest.warns(mx.MpoxjaxWarning, match="Piecewise"):
        mx.simulate(
            scenario.replace(r=lambda t: jnp.where(jnp.abs(t - 50.003) < 0.1, 9.0, 0)),
            paths=2,
        )
