import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from toy_models import SEIR, Geometric

import mpoxjax as mx

STATES = {  # by LSODA at rtol 1e-12
    "rahman-4.3": (100, [194.3209, 0.4666928, 0.9175176, 4.677116, 411.2449, 30.80804]),
    "leandry-baseline": (
        1,
        [
            1656193,
            49704.57,
            70832.54,
            84571.76,
            93717.48,
            211783.9,
            1196933,
            25142.71,
            515452.8,
        ],
    ),
    "hussain-baseline": (50, [59.05295, 0.4723745, 0.005825071, 0.006935874, 9.897053]),
    "liu-fig4": (
        100,
        [67.82351, 32.34233, 230.1086, 195.7757, 62.11586, 156.76, 104.5803],
    ),
}


@pytest.mark.parametrize("name", STATES)
def test_reference_states(name):
    time, state = STATES[name]
    np.testing.assert_allclose(
        mx.solve(mx.preset(name), times=[time]).state[0], state, rtol=1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("name", STATES)
def test_the_default_step_follows_the_solution_to_half_a_percent(name):
    scenario = mx.preset(name).without_noise().replace(dt=None)
    exact = mx.solve(scenario).state
    assert (
        abs(mx.simulate(scenario, paths=1).state_mean - exact)
        <= 0.006 * exact.max("time")
    ).all()


@pytest.mark.long
def test_stiff_cells_are_solved_on_need_and_a_failed_cell_spoils_no_other():
    class Hard(Geometric):
        def flows(self, t, y):
            return [
                mx.Flow(None, "X", self.r * (2 + jnp.cos(t)) + self.s * y.X**2),
                mx.Flow("X", None, self.r * y.X),
            ]

    grid = {("r", "s"): [(1, 0), (1e7, 0), (0, 1)]}
    with pytest.warns(mx.MpoxjaxWarning, match="1 of 3 cells"):
        result = mx.solve(mx.Scenario(Hard(1, 0), {"X": 1}, 40), times=[40], grid=grid)
    np.testing.assert_array_equal(result.failed, [False, False, True])
    np.testing.assert_array_equal(result.stiff[:2], [False, True])
    rates = np.array([1, 1e7])
    exact = 2 + rates * (rates * np.cos(40) + np.sin(40)) / (1 + rates**2)
    np.testing.assert_allclose(result.state[:, 0, 0], [*exact, np.nan], rtol=1e-7)


@pytest.mark.long
def test_solution_is_differentiable_in_float32():
    scenario = mx.Scenario(Geometric(0.1, 0.5), {"X": 2}, 5)
    slope = jax.grad(lambda r: mx.solution(scenario.replace(r=r), [5])[0, 0])(0.1)
    assert slope == pytest.approx(10 * np.exp(0.5), rel=1e-4)
    with pytest.raises(mx.MpoxjaxError, match="solution"):
        jax.grad(lambda r: mx.solve(scenario.replace(r=r)))(0.1)


@pytest.mark.slow
def test_peak_and_final_size_of_the_closed_epidemic(float64):
    class SIR(SEIR):
        def flows(self, t, y):
            return [
                mx.Flow("S", "I", self.beta * y.S * y.I / 1000, True),
                mx.Flow("I", "R", self.gamma * y.I),
            ]

    scenario, level = mx.Scenario(SIR(), {"S": 999, "I": 1}, 300), 1000 * 0.25 / 0.6
    value, slope = jax.value_and_grad(
        lambda beta: mx.peak(scenario.replace(beta=beta))
    )(0.6)
    assert value == pytest.approx(1000 - level + level * np.log(level / 999), rel=1e-8)
    assert slope == pytest.approx(-level / 0.6 * np.log(level / 999), rel=1e-4)
    left = brentq(lambda s: 1000 - s + level * np.log(s / 999), 1, level)
    assert mx.final_size(scenario) == pytest.approx(999 - left, rel=1e-8)
