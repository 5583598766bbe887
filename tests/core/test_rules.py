"""Rules that react to the outbreak."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm
from toy_models import SIR, BirthDeath, assert_within

import mpoxjax as mx

LOCKDOWN = mx.When("I", above=500, until=100)
OUTBREAK = mx.Scenario(
    SIR(mx.Piecewise(0.3, 0.05, LOCKDOWN), 0.1), {"S": 99_990, "I": 10}, 200
).without_noise()


def test_the_solution_finds_each_switch_as_a_root():
    result = mx.solve(OUTBREAK, times=[19.6141, 51.4863, 59.7015, 200])
    infected = result.state.sel(compartment="I")
    np.testing.assert_allclose(infected[:3], [500, 100, 500], rtol=2e-5)
    np.testing.assert_allclose(result.state[-1, :2], [94_988.558, 165.39275], rtol=1e-6)


@pytest.mark.slow
def test_a_delay_a_length_and_a_grid():
    rule = mx.When("I", above=20, lasting=2, delay=1)
    scenario = mx.Scenario(BirthDeath(1.0, mx.Piecewise(0, 3.0, rule)), {"I": 10}, 4.5)
    levels = np.array([20.0, 30.0])
    result = mx.solve(scenario, times=[4.5], grid={"death.start.above": levels})
    # It is on once, for 2 of the 4.5 days.
    np.testing.assert_allclose(result.state.squeeze(), 10 * np.exp(4.5 - 6), rtol=1e-7)


class Culled(mx.Model):
    level: float = 100.0
    compartments, infected = ("I", "R"), ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", y.I, infection=True)]

    def events(self):
        return [mx.Transfer("I", "R", count=60, at=mx.When("infected", self.level))]


@pytest.mark.slow
def test_a_transfer_fires_each_time_the_level_is_passed():
    scenario = mx.Scenario(Culled(), {"I": 50}, 3)
    firings = 1 + int((3 - np.log(2)) / np.log(100 / 40))
    solved = mx.solve(scenario, times=[3]).state.squeeze()
    assert solved.sel(compartment="R") == pytest.approx(60 * firings)

    result = mx.outcomes(scenario, method="ssa", paths=500)
    assert result.outcome_max.sel(outcome="peak") == 101
    paths = mx.simulate(scenario, method="ssa", paths=500, times=[3])
    starts = result.outcome_mean.sel(outcome="starts_Transfer from I")
    assert paths.state_mean.sel(compartment="R").item() == pytest.approx(60 * starts)


def chain_with_a_rule(t):
    """Return the mean of I, and the chance that the rule is on, by the generator."""
    size = 40
    generator = np.zeros((2, size, 2, size))
    for on, count in np.ndindex(2, size):
        for new, rate in ((count + 1, 4.0), (count - 1, (2.0 if on else 0.2) * count)):
            if 0 <= new < size:
                then_on = new >= 3 if on else new > 6
                generator[on, count, int(then_on), new] += rate
                generator[on, count, on, count] -= rate
    law = expm(t * generator.reshape(2 * size, -1))[0].reshape(2, size)
    return law.sum(0) @ np.arange(size), law[1].sum()


@pytest.mark.parametrize(
    "method", ["ssa", pytest.param("leap", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:dt = ")
def test_each_path_has_its_own_state_of_the_rule(method):
    death = mx.Piecewise(0.2, 2.0, mx.When("I", above=6, until=3))
    scenario = mx.Scenario(BirthDeath(0.0, death, 4.0), {"I": 0}, 4, dt=0.002)
    result = mx.simulate(scenario, method=method, times=[0, 4])
    mean, share = chain_with_a_rule(4)
    assert_within(result.state_mean[1], mean, result.state_std[1] / 100, at_most=0.03)
    assert_within(result.rule_on.squeeze(), [0, share], np.sqrt(share) / 100)
    assert result.rule.values.tolist() == ["death.start"]


@pytest.mark.slow
def test_the_step_check_sees_a_late_switch():
    with pytest.warns(mx.MpoxjaxWarning, match="dt = 1 is too long"):
        mx.simulate(OUTBREAK.replace(dt=1), paths=1)
    result = mx.outcomes(OUTBREAK, paths=1).outcome_mean
    assert result.sel(outcome="starts_beta.start") == 5
    assert result.sel(outcome="peak") == pytest.approx(500, rel=0.02)


@pytest.mark.long
def test_derivatives_follow_the_switches(float64):
    def infections(level):
        changed = OUTBREAK.replace(horizon=70, **{"beta.start.above": level})
        return mx.final_size(changed)

    difference = float(infections(500.1) - infections(499.9)) / 0.2
    assert float(jax.grad(infections)(500.0)) == pytest.approx(difference, rel=1e-4)


def test_thresholds_take_the_rule_as_off():
    with pytest.warns(mx.MpoxjaxWarning, match="takes every When rule as off"):
        assert mx.r0(OUTBREAK) == pytest.approx(3, rel=1e-3)
    with pytest.warns(mx.MpoxjaxWarning, match="takes every When rule as off"):
        assert mx.branching(OUTBREAK.replace(I=1)) == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.slow
def test_a_rule_that_chatters_is_stopped():
    tight = OUTBREAK.replace(**{"beta.start.until": 499.9})
    with pytest.raises(mx.MpoxjaxError, match="chattered"):
        mx.solution(tight, [200])


def test_refusals():
    with pytest.raises(mx.MpoxjaxError, match="would chatter"):
        mx.When("I", above=100, until=100)
    with pytest.raises(mx.MpoxjaxError, match="would chatter"):
        mx.solve(OUTBREAK, grid={"beta.start.until": [100, 600]})
    with pytest.raises(mx.MpoxjaxError, match="compartment that a When watches"):
        mx.solve(OUTBREAK.replace(beta=mx.Piecewise(1, 0, mx.When("J", 1))))
    for verb in (mx.lyapunov, mx.effective_r):
        with pytest.raises(mx.MpoxjaxError, match="cannot follow the When"):
            verb(OUTBREAK)

    class Hidden(Culled):
        def flows(self, t, y):
            return [mx.Flow(None, "I", mx.Piecewise(1, 0, LOCKDOWN)(t) * y.I)]

    with pytest.raises(mx.MpoxjaxError, match="Make the Piecewise a parameter"):
        mx.solve(mx.Scenario(Hidden(), {"I": 1}, 1))


@pytest.mark.slow
def test_a_stored_result_runs_again(command):
    scenario = mx.preset("hussain-baseline").replace(
        beta=mx.Piecewise(0.04, 0.01, mx.When("infected", above=2, until=1))
    )
    mx.solve(scenario, times=[50]).to_netcdf("first.nc")
    status, _, err = command("run first.nc --out again.nc")
    assert (status, err) == (0, "")
    xr.testing.assert_equal(xr.load_dataset("again.nc"), xr.load_dataset("first.nc"))
