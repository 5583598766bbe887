"""R0, R(t) and the branching process under parameters that vary in time."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from toy_models import SEIR, SIR, BirthDeath

import mpoxjax as mx

pytestmark = pytest.mark.usefixtures("float64")


def seasonal_r0(period, amplitude=0.8):
    return mx.r0(
        SEIR(mx.Seasonal(0.15, amplitude, period), 1 / 8, 1 / 14, 0.0), at={"S": 1}
    )


@pytest.mark.slow
def test_periodic_r0_and_its_derivative():
    np.testing.assert_allclose(
        [seasonal_r0(365.0), seasonal_r0(30.0)], [1.92194609, 2.02459964], rtol=1e-7
    )
    difference = (seasonal_r0(365.0, 0.8001) - seasonal_r0(365.0, 0.7999)) / 2e-4
    np.testing.assert_allclose(
        jax.grad(seasonal_r0, 1)(365.0, 0.8), difference, rtol=1e-5
    )


@pytest.mark.slow
def test_seasonal_births_move_the_susceptibles():
    class Births(mx.Model):
        births: float
        beta: float
        compartments, infected = ("S", "I"), ("I",)

        def flows(self, t, y):
            infection = mx.Flow("S", "I", self.beta * y.S * y.I, infection=True)
            return [
                mx.Flow(None, "S", self.births),
                infection,
                mx.Flow("S", None, 0.1 * y.S),
                mx.Flow("I", None, y.I),
            ]

    frequency = 2 * np.pi / 50
    exact = 0.02 * 100 * (1 + 0.9 * 0.5 / 2 * 0.1**2 / (0.1**2 + frequency**2))
    np.testing.assert_allclose(
        mx.r0(Births(mx.Seasonal(10, 0.9, 50), mx.Seasonal(0.02, 0.5, 50))),
        exact,
        rtol=1e-6,
    )


def test_a_switch_points_to_effective_r():
    scenario = mx.Scenario(SIR(mx.Piecewise(0.5, 0.3, 10)), {"S": 900, "I": 100}, 30)
    with pytest.raises(mx.MpoxjaxError, match="effective_r"):
        mx.r0(scenario)
    result, susceptible = (
        mx.effective_r(scenario),
        mx.solve(scenario).state.sel(compartment="S"),
    )
    np.testing.assert_allclose(
        result.r,
        np.where(result.time < 10, 0.5, 0.3) / 0.25 * susceptible / 1000,
        rtol=1e-8,
    )


def kendall(growth):
    """For deaths at rate 1, where `growth` is the integral of birth less death."""
    integral = sum(
        quad(lambda s: np.exp(-growth(s)), a, b, epsabs=1e-12)[0]
        for a, b in ((0, 2), (2, 20), (20, 200))
    )
    return integral / (1 + integral)


def one_case(birth):
    return mx.branching(mx.Scenario(BirthDeath(birth, 1.0), {"I": 1}, 5))


@pytest.mark.long
def test_kendall_s_law_under_a_switch_and_its_derivative():
    def exact(start):
        integral = 2 * (1 - np.exp(-start / 2)) + np.exp(-start / 2) / 2
        return integral / (1 + integral)

    value, slope = jax.value_and_grad(
        lambda start: one_case(mx.Piecewise(1.5, 3.0, start))
    )(2.0)
    np.testing.assert_allclose(
        [value, slope], [exact(2), (exact(2.0001) - exact(1.9999)) / 2e-4], rtol=1e-5
    )
    assert one_case(mx.Piecewise(3.0, 0.9, 2.0)) == pytest.approx(1)


def test_kendall_s_law_under_seasons():
    exact = kendall(
        lambda s: 0.5 * s + 1.5 * 0.8 * np.sin(2 * np.pi * s / 7) * 7 / (2 * np.pi)
    )
    np.testing.assert_allclose(one_case(mx.Seasonal(1.5, 0.8, 7)), exact, rtol=1e-6)


@pytest.mark.long
def test_a_campaign_enters_the_branching_process():
    class Vaccinated(SIR):
        def events(self):
            return [mx.Transfer("S", "R", 0.5, at=2)]

    scenario = mx.Scenario(Vaccinated(3.0, 1.0), {"S": 1e9, "I": 1}, 10)
    np.testing.assert_allclose(
        mx.branching(scenario), kendall(lambda s: min(2 * s, 3 + 0.5 * s)), rtol=1e-5
    )
    with pytest.warns(mx.MpoxjaxWarning, match="leaves out every Transfer"):
        assert mx.r0(scenario) == pytest.approx(3)
