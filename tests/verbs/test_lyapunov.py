import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toy_models import (
    SEIR,
    SIS,
    BirthDeath,
    Geometric,
    Jumping,
    Reverting,
    assert_within,
)

import mpoxjax as mx

ETAS = "eta_S", "eta_E", "eta_R", "eta_V"


@pytest.mark.parametrize(
    ("name", "exponent"),
    [
        ("rahman-4.2", -0.0221),
        ("rahman-4.3", 0.0022),
        ("dinunno-baseline", -0.00255148),
        ("liu-fig4", 0.198),
    ],
)
@pytest.mark.long
def test_reference_exponents(name, exponent):
    result = mx.lyapunov(mx.preset(name), paths=128)
    assert result.standard_error < 0.002 * abs(exponent)
    assert_within(result.exponent, exponent, result.standard_error, at_most=0.0003)


@pytest.mark.long
def test_hussain_along_the_random_disease_free_state():
    result = mx.lyapunov(
        mx.preset("hussain-baseline"),
        paths=512,
        grid={ETAS: [(0,) * 4, (0, 0, 0, 1), (0.08,) * 4, (0.2,) * 4]},
    )
    assert (result.standard_error < [1e-4, 1e-4, 0.003, 0.003]).all()
    assert_within(
        result.exponent,
        [0.07120692, 0.0707, 0.030, -0.064],
        np.hypot(result.standard_error.values, [0, 3e-4, 1e-3, 1e-3]),
        at_most=0.004,
    )


def test_hawkes_jumps():
    result = mx.lyapunov(
        mx.Scenario(
            Jumping(-0.3, 0.4, baseline=0.5, excitation=0.5, size=1), {"X": 1}, 10
        ),
        paths=256,
    )
    assert result.standard_error < 0.002
    assert_within(
        result.exponent, -0.3 - 0.08 + 0.586074, result.standard_error, at_most=0.002
    )


def test_no_overflow_or_underflow():
    result = mx.lyapunov(
        mx.Scenario(Geometric(1, 1), {"X": 1}, 1000), grid={"r": [-50, 50]}, paths=2
    )
    np.testing.assert_allclose(result.exponent, [-50.5, 49.5], rtol=1e-9)


def test_seasonal_forcing_gives_the_floquet_exponent():
    def linear(t, x):
        return (
            np.array(
                [[-0.31, 0.3 * (1 + 0.9 * np.cos(2 * np.pi * t / 30))], [0.3, -0.26]]
            )
            @ x.reshape(2, 2)
        ).ravel()

    monodromy = (
        solve_ivp(linear, (0, 30), np.eye(2).ravel(), rtol=1e-11, atol=1e-13)
        .y[:, -1]
        .reshape(2, 2)
    )
    result = mx.lyapunov(
        mx.Scenario(SEIR(beta=mx.Seasonal(0.3, 0.9, period=30)), {"S": 1e6}, 100),
        paths=2,
    )
    assert result.standard_error < 1e-4
    assert_within(
        result.exponent,
        np.log(np.linalg.eigvals(monodromy).real.max()) / 30,
        result.standard_error,
        at_most=6e-5,
    )


def test_noise_that_crosses_between_infected_compartments():
    class Turning(mx.Model):
        compartments = infected = ("A", "B")

        def flows(self, t, y):
            return [mx.Flow("A", None, 0.3 * y.A), mx.Flow("B", None, 0.3 * y.B)]

        def noise(self, t, y):
            return [{"A": -0.5 * y.B, "B": 0.5 * y.A}]

    result = mx.lyapunov(mx.Scenario(Turning(), {"A": 1}, 10), paths=128)
    assert_within(result.exponent, -0.3 + 0.125, result.standard_error, at_most=0.003)


@pytest.mark.parametrize(
    "model", [BirthDeath(0.1, 0.2, 1.0), Reverting(1.0, 0.0, root=0.3)]
)
def test_models_with_no_linearisation_are_refused(model):
    with pytest.raises(mx.MpoxjaxError, match="no linear equations"):
        mx.lyapunov(mx.Scenario(model, {}, 10))


def test_critical_values():
    scenario = mx.Scenario(SIS(0.3, 0.2, 0.3), {"S": 990, "I": 10}, 10)
    np.testing.assert_allclose(
        mx.critical(scenario, "beta", grid={"gamma": [0.2, 5]}).value,
        [0.2, 5],
        rtol=1e-12,
    )
    noisy = mx.critical(scenario, "beta", of="lyapunov", paths=2)
    assert noisy.standard_error < 1e-6
    assert_within(noisy.value, 0.245, noisy.standard_error, at_most=2e-9)
    with pytest.raises(mx.MpoxjaxError, match="not crossed"):
        mx.critical(scenario, "sigma")


@pytest.mark.parametrize(
    ("name", "changes", "formula", "value", "verdict"),
    [
        (
            "hussain-baseline",
            dict(zip(ETAS, (0, 0, 0, 1))),
            "R_s",
            0.32,
            "the infection can invade",
        ),
        (
            "hussain-baseline",
            dict.fromkeys(ETAS, 0.2),
            "R_s",
            1.76,
            "the infection dies out",
        ),
        (
            "liu-fig2",
            {"beta_a1": 0.27, "gamma_2": 0.2},
            "nu",
            -0.553,
            "the growth rate is above this bound",
        ),
        ("dinunno-baseline", {}, "published_r0", 1.0116, "the infection dies out"),
    ],
)
@pytest.mark.long
def test_counterexamples_are_called_out(name, changes, formula, value, verdict):
    table = mx.thresholds(mx.preset(name).replace(**changes), paths=128)
    assert table.value[formula] == pytest.approx(value, abs=0.005)
    assert table.disagrees[formula]
    assert verdict in table.verdict[formula]
    assert table.value["lyapunov"] == table.lyapunov[formula]


@pytest.mark.long
def test_thresholds_under_forcing_refuse_the_constant_formulas():
    table = mx.thresholds(
        mx.preset("rahman-4.2").replace(eta_3=mx.Seasonal(0.0027, 0.5, period=50)),
        paths=8,
    )
    assert np.isnan(table.value["published_r0"])
    # One infected class: the ratio of the averages.
    assert table.value["r0"] == pytest.approx(0.0027 / 0.024)
    assert "constant parameters only" in table.verdict["published_r0"]
    assert table.verdict["averaged_r0"] == "agrees"
