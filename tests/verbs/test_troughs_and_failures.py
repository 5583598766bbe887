"""The solver far below one case, at a switch on the state, and where it fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toy_models import SEIR, Jumping

import mpoxjax as mx


class Vital(mx.Model):
    beta: float
    gamma: float
    mu: float = 1 / 25_550

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", self.beta * y.S * y.I / sum(y), infection=True),
            mx.Flow("I", "R", self.gamma * y.I),
            mx.Flow(None, "S", self.mu * sum(y)),
            *(mx.Flow(name, None, self.mu * y[name]) for name in "SIR"),
        ]


def log_infected(scenario, times):
    model, size = scenario.model, sum(scenario.counts)

    def field(_, u):
        force = model.beta * u[0] / size
        return [
            model.mu * (size - u[0]) - force * np.exp(u[1]),
            force - model.gamma - model.mu,
        ]

    start = [scenario.initial["S"], np.log(scenario.initial["I"])]
    return solve_ivp(
        field,
        (0, times[-1]),
        start,
        "DOP853",
        times,
        rtol=1e-11,
        atol=1e-11,
        max_step=2,
    ).y[1]


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    ("beta", "gamma"),
    [(0.5, 0.1), (2.0, 0.5)],
    ids=["to 1e-111", "past float64's range"],
)
@pytest.mark.long
def test_the_second_wave_comes_on_time(beta, gamma, stiff):
    scenario, times = (
        mx.Scenario(Vital(beta, gamma), {"S": 99, "I": 1}, 15_000),
        np.arange(0, 15_001, 25.0),
    )
    exact, solved = (
        log_infected(scenario, times),
        mx.solve(scenario, times=times, stiff=stiff).state.values[:, 1],
    )
    assert exact.min() < -250 and exact[exact.argmin() :].max() > 0
    np.testing.assert_allclose(
        np.log(solved[exact > -600]), exact[exact > -600], atol=0.02
    )


@pytest.mark.slow
def test_in_float32():
    scenario, times = (
        mx.Scenario(Vital(0.5, 0.1), {"S": 99, "I": 1}, 15_000),
        np.arange(1000, 15_001, 5.0),
    )
    assert (
        abs(
            mx.solution(scenario, times)[:, 1].argmax()
            - log_infected(scenario, times).argmax()
        )
        <= 1
    )
    world = mx.Scenario(Vital(0.95, 0.15, 0.0), {"S": 1, "I": 1e-10}, 3650)
    assert mx.solution(world, [25])[0, 1] == pytest.approx(
        np.exp(log_infected(world, [25.0])[0]), rel=1e-3
    )


def test_a_trough_in_several_infected_compartments():
    scenario = mx.Scenario(
        SEIR(beta=mx.Piecewise(0.0, 0.6, 1000), mu=0.0), {"S": 1e12, "I": 1}, 2500
    )
    growth = np.array([[-0.3, 0.6], [0.3, -0.25]])
    sizes, vectors = np.linalg.eig(growth)
    expected = vectors @ (np.exp(sizes * 1400 - 250) * np.linalg.solve(vectors, [0, 1]))
    np.testing.assert_allclose(
        mx.solve(scenario, times=[2400]).state[0, 1:3], expected, rtol=1e-4
    )


@pytest.mark.slow
def test_the_peak_of_a_short_wave_in_a_long_run():
    scenario = mx.Scenario(Vital(2.0, 0.5), {"S": 1e6, "I": 1}, 36_500)
    assert mx.peak(scenario) == pytest.approx(1e6 * (1 - (1 + np.log(4)) / 4), rel=1e-3)


class Lockdown(mx.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        contact = jnp.where(y.I > 200, 0.06, 0.3)
        return [
            mx.Flow("S", "I", contact * y.S * y.I / 1e4, infection=True),
            mx.Flow("I", "R", 0.1 * y.I),
        ]


@pytest.mark.slow
def test_a_rate_that_holds_the_state_at_its_threshold():
    scenario = mx.Scenario(Lockdown(), {"S": 9990, "I": 10}, 140)
    early, late = mx.solve(scenario, times=[40, 140]).state.values
    np.testing.assert_allclose(
        [early[1], late[1], late[2] - early[2]], [200, 200, 0.1 * 200 * 100], rtol=1e-3
    )
    with pytest.raises(mx.MpoxjaxError, match="A rate switches on the state"):
        mx.solution(scenario)


@pytest.mark.long
def test_forward_and_second_derivatives(float64):
    scenario = mx.Scenario(Vital(0.0, 0.1, 0.0), {"I": 10}, 5)

    def infected(gamma):
        return mx.solution(scenario.replace(gamma=gamma), [5])[0, 1]

    assert jax.jacfwd(infected)(0.1) == pytest.approx(-50 * np.exp(-0.5), rel=1e-8)
    assert jax.hessian(infected)(0.1) == pytest.approx(250 * np.exp(-0.5), rel=1e-8)


@pytest.mark.long
def test_a_failure_has_no_derivative(float64):
    stiff = mx.Scenario(SEIR(sigma=1e4), {"S": 990, "I": 10}, 365)
    assert np.isnan(
        jax.value_and_grad(lambda beta: mx.final_size(stiff.replace(beta=beta)))(0.6)
    ).all()
    busy = mx.Scenario(Jumping(baseline=50.0, size=0.001), {"X": 1}, 1, dt=0.1)

    def last(r):
        return mx.trajectory(busy.replace(r=r), jax.random.key(0), max_events=5)[-1, 0]

    assert np.isnan(jax.grad(last)(0.1))
    assert np.isnan(jax.jacfwd(last)(0.1))


@pytest.mark.slow
def test_the_implicit_solver_does_not_lose_a_trough_in_rounding():
    """Rounding spoils a step only now and then, so this takes a dozen troughs."""
    times = np.arange(0, 15_001, 25.0)
    for beta in np.linspace(2, 2.1, 12):
        scenario = mx.Scenario(Vital(beta, 0.5), {"S": 99, "I": 1}, 15_000)
        exact = log_infected(scenario, times)
        solved = mx.solve(scenario, times=times, stiff=True).state.values[:, 1]
        in_range = exact > -600
        np.testing.assert_allclose(np.log(solved[in_range]), exact[in_range], atol=0.02)
