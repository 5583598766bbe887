"""Euler-multinomial steps."""

import numpy as np
import pytest
from grouped_models import GROUPED
from toy_models import SIR, BirthDeath, Geometric, Jumping, assert_within

import mpoxjax as mx


class Exits(mx.Model):
    compartments, infected = ("X", "A", "B", "C", "N"), ("X",)

    def flows(self, t, y):
        return [
            *(
                mx.Flow("X", name, rate * y.X)
                for name, rate in zip("ABC", (0.5, 0.0, 1.5))
            ),
            mx.Flow(None, "N", 30.0),
        ]


@pytest.mark.filterwarnings("ignore:dt = 1 is too long")
@pytest.mark.parametrize("size", [3, 10**10])
def test_one_step_is_multinomial_and_births_are_poisson(size):
    result = mx.simulate(
        mx.Scenario(Exits(), {"X": size}, 1, dt=1),
        method="leap",
        times=[1],
        keep=10_000,
    )
    p = np.array([np.exp(-2), *(-np.expm1(-2) * np.array([0.25, 0, 0.75]))])
    mean, variance = np.append(size * p, 30), np.append(size * p * (1 - p), 30)
    assert_within(result.state_mean[0], mean, np.sqrt(variance / 10_000))
    assert_within(result.state_std[0] ** 2, variance, variance * np.sqrt(3 / 10_000))
    assert (result.trajectories[..., :4].sum("compartment") == size).all()
    assert result.trajectories.min() == 0


def test_the_default_step_gives_the_chain_s_extinction():
    result = mx.extinction(
        mx.Scenario(BirthDeath(1.0, 0.6), {"I": 2}, 5), method="leap"
    )
    growth = np.exp(0.4 * 5)
    assert_within(
        result.probability,
        (0.6 * (growth - 1) / (growth - 0.6)) ** 2,
        result.standard_error,
        at_most=0.008,
    )


@pytest.mark.long
def test_groups_agree_with_the_chain():
    leap, chain = (
        mx.outcomes(GROUPED.without_noise(), method=method, paths=2000)
        for method in ("leap", "ssa")
    )
    own = ["peak", "infections", "average_S[low]", "average_I[high]"]
    # The step may leave 2%.
    error = (
        np.hypot(leap.standard_error, chain.standard_error) + 0.005 * chain.outcome_mean
    )
    assert_within(
        *(x.sel(outcome=own) for x in (leap.outcome_mean, chain.outcome_mean, error))
    )


def test_noise_and_jumps_are_rounded_without_bias():
    scenario = mx.Scenario(Jumping(s=0.3, baseline=0.5, size=0.3), {"X": 2}, 2, dt=0.05)
    result = mx.simulate(scenario, method="leap", times=[2], paths=40_000, keep=100)
    assert (result.trajectories % 1 == 0).all()
    assert_within(
        result.state_mean[0, 0],
        2 * np.exp(0.3 * -np.expm1(-10)),
        result.state_std[0, 0] / 200,
        at_most=0.02,
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sigma": 0.1}, {}, "noise moves individuals between S and I"),
        ({"I": 1.5}, {}, "whole number"),
        ({}, {"dtype": "float32"}, "float64"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.simulate(
            mx.Scenario(SIR(), {"S": 99, "I": 1}, 1).replace(**changes),
            method="leap",
            **options,
        )


def test_rounding_adds_no_variance_at_short_steps():
    result = mx.simulate(
        mx.Scenario(Geometric(0.0, 0.1), {"X": 20}, 1, dt=0.002),
        method="leap",
        times=[1],
    )
    assert_within(result.state_std**2, 400 * np.expm1(0.01), 4 * np.sqrt(2.3 / 10_000))
