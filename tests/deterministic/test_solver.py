"""The ODE solver's steps, against solutions that are known exactly."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_models import Geometric

import mpoxjax as mx
from mpoxjax.deterministic import ode_methods

pytestmark = pytest.mark.usefixtures("float64")


def trees(order):
    """Yield Butcher's rooted trees, each as a tuple of its branches, with repeats."""
    if order == 1:
        yield ()
    for size in range(1, order):
        for branch, rest in itertools.product(trees(size), trees(order - size)):
            yield (branch, *rest)


@pytest.mark.parametrize(
    ("tableau", "order"), [(ode_methods.TSITOURAS, 5), (ode_methods.HEUN, 2)]
)
def test_a_tableau_meets_the_order_conditions(tableau, order):
    stages = len(tableau.error)
    table = np.array(
        [np.pad(row, (0, stages - len(row))) for row in ((), *tableau.rows)]
    )

    def measures(tree):
        """Return its elementary weights by stage, its size and its density."""
        weights, size, density = np.ones(stages), 1, 1
        for inner, branch_size, branch_density in map(measures, tree):
            weights = weights * (table @ inner)
            size += branch_size
            density *= branch_density
        return weights, size, density * size

    rounding = np.finfo(float).eps * np.abs(table).sum(axis=1).max() ** 2
    for nodes in range(1, order + 1):
        for weights, _, density in map(measures, trees(nodes)):
            assert table[-1] @ weights == pytest.approx(1 / density, abs=rounding)
            if nodes < order:
                assert weights @ tableau.error == pytest.approx(0, abs=rounding)


def test_many_close_times_lose_no_digits_in_float32():
    with jax.enable_x64(False):
        scenario = mx.Scenario(Geometric(1.0, 0), {"X": 1}, 1)
        times = np.linspace(0, 1e-4, 5000)
        assert mx.solution(scenario, times)[-1, 0] == pytest.approx(1.0001, abs=3e-7)


def test_equal_times_each_have_their_derivative():
    scenario = mx.Scenario(Geometric(0.5, 0), {"X": 1}, 4)
    times = jnp.array([0.0, 2, 2, 4])
    slopes = jax.jacfwd(lambda times: mx.solution(scenario, times)[:, 0])(times)
    np.testing.assert_allclose(slopes, np.diag(0.5 * np.exp(times / 2)), atol=1e-8)


@pytest.mark.slow
def test_equal_times_each_have_their_second_derivative():
    scenario = mx.Scenario(Geometric(0.5, 0), {"X": 1}, 4)
    times = jnp.array([0.0, 2, 2, 4])
    total = jax.jacfwd(jax.jacfwd(lambda times: mx.solution(scenario, times).sum()))
    np.testing.assert_allclose(total(times), np.diag(np.exp(times / 2) / 4), atol=1e-7)


@pytest.mark.slow
def test_the_implicit_solver_follows_a_rate_that_varies_and_then_switches():
    rate = mx.Piecewise(mx.Seasonal(0.3, 0.5, period=7), -0.2, start=10)
    scenario = mx.Scenario(Geometric(rate, 0), {"X": 1}, 12)
    times = np.array([5, 10, 12])
    until = np.minimum(times, 10)
    swing = 0.5 * 7 / (2 * np.pi) * np.sin(2 * np.pi * until / 7)
    exact = np.exp(0.3 * (until + swing) - 0.2 * (times - until))
    found = mx.solution(scenario, times, stiff=True)[:, 0]
    np.testing.assert_allclose(found, exact, rtol=1e-7)


@pytest.mark.slow
def test_second_derivatives_through_a_rule():
    """X grows at the rate 1 until it reaches the level, and then falls as fast."""

    def final(level):
        rate = mx.Piecewise(1.0, -1.0, start=mx.When("X", above=level))
        return mx.solution(mx.Scenario(Geometric(rate, 0), {"X": 1}, 3), [3])[0, 0]

    # It is level^2 exp(-3).
    assert jax.jacfwd(jax.jacfwd(final))(4.0) == pytest.approx(2 * np.exp(-3), rel=1e-6)


class TwoSwitches(mx.Model):
    arrivals: float
    imports: float
    compartments = infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", self.arrivals + self.imports, infection=True)]


def test_two_switches_at_one_time_each_have_their_derivative():
    def total(starts):
        model = TwoSwitches(*map(mx.Piecewise, (1, 7), (3, 2), starts))
        return mx.final_size(mx.Scenario(model, {"I": 1}, 10))

    np.testing.assert_allclose(jax.jacfwd(total)(np.array([4.0, 4.0])), [-2, 5])


@pytest.mark.slow
def test_two_rules_with_one_level_each_have_their_derivative():
    rule = mx.When(lambda t, y: t, above=4)
    model = TwoSwitches(mx.Piecewise(1, 3, rule), mx.Piecewise(7, 2, rule))
    found = mx.sensitivity("final_size", mx.Scenario(model, {"I": 1}, 10)).derivative
    for field in ("above", "delay"):
        names = [f"arrivals.start.{field}", f"imports.start.{field}"]
        np.testing.assert_allclose(found[names], [-2, 5], rtol=1e-6)
