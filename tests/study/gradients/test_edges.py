"""At its edges a derivative is right within its error, or is NaN with a warning."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from random_models import chain_derivatives as chains
from scipy import stats
from toy_models import assert_within

import mpoxjax as mx
from mpoxjax.ensemble.statistics.partials import moments
from mpoxjax.study.gradients.differences import Evidence, Stencil


@pytest.mark.parametrize("kind", [chains.zero_term, chains.near_critical])
def test_a_generated_chain(kind):
    for _, _, value, error, exact in chains.check(0, kind):
        assert abs(value - exact) < 4 * error < 2 * abs(exact)


@pytest.mark.parametrize("is_central", [True, False], ids=["central", "one-sided"])
@pytest.mark.parametrize("step", [0.02, 0.1, 0.3])
def test_the_stated_error_covers_a_curved_mean(is_central, step):
    """Each cell is a run, whose paths succeed if a uniform is under exp(-x) / 2."""
    runs, paths = 1000, 2000
    uniforms = np.random.default_rng(0).random((1, runs * paths))
    stencil = Stencil(np.array([step]), np.array([is_central]), False)
    outcomes = [1.0 * (uniforms < np.exp(-x) / 2) for x in (0, *stencil.shifts())]
    derivative, contrasts = stencil.samples(outcomes[0], outcomes[1:])

    by_run = derivative.reshape(runs, paths)
    contrasts = np.moveaxis(contrasts.reshape(-1, 1, runs, paths), 2, 0)
    bias = Evidence(moments(contrasts), "float64").bias(stencil)[:, 0]
    errors = np.hypot(stats.sem(by_run, axis=1), bias)
    misses = np.abs(by_run.mean(1) + 0.5)
    assert np.mean(misses < 1.96 * errors) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.median(errors) < 1.5 * np.sqrt(np.mean(misses**2))


class Campaign(mx.Model):
    first: float = 7.0
    every: float = 7.0
    compartments, infected = ("S", "V"), ("V",)

    def flows(self, t, y):
        return [mx.Flow("V", "S", 0.05 * y.V)]

    def events(self):
        return [mx.Transfer("S", "V", 0.05, at=self.first, every=self.every)]


def vaccinated(first, every, horizon=50):
    count = now = 0
    for day in np.arange(first, horizon, every):
        count *= np.exp(-0.05 * (day - now))
        count, now = count + 0.05 * (1000 - count), day
    return count * np.exp(-0.05 * (horizon - now))


def test_each_cell_keeps_its_rounds_on_their_side_of_the_horizon():
    firsts = np.array([7, 7.999, 8.001, 8])  # the last has a round at the horizon
    scenario = mx.Scenario(Campaign(), {"S": 1000}, 50)
    with pytest.warns(mx.MpoxjaxWarning, match="jumps .* this value of every"):
        result = mx.simulate(
            scenario, gradient="every", times=[50], paths=16, grid={"first": firsts}
        ).sel(compartment="V")
    exact = [(vaccinated(x, 7 + 1e-6) - vaccinated(x, 7)) / 1e-6 for x in firsts[:3]]
    np.testing.assert_allclose(result.derivative[:3, 0], exact, rtol=1e-3)
    assert result.derivative[3].isnull().all()


class Switched(mx.Model):
    """X grows at `rate` until it passes `level` or until `day`, and then slows."""

    rate: float = 0.1
    level: float = 1e9
    day: float = 1e9
    compartments = infected = ("X",)

    def flows(self, t, y):
        grows = (self.level > y.X) & (t < self.day)
        return [mx.Flow(None, "X", jnp.where(grows, self.rate, 0.25 * self.rate))]


@pytest.mark.filterwarnings("ignore:dt = ")
def test_a_diffusion_follows_a_switch_in_the_model_s_own_code():
    def derivative(name, draws=None, dt=1 / 512, **changes):
        scenario = mx.Scenario(Switched(**changes), {"X": 1}, 20, dt=dt)
        return mx.simulate(scenario, gradient=name, times=[20], paths=64, draws=draws)

    # X ends at level + (X + 20 rate - level) / 4, or at X + rate (3 day + 20) / 4.
    found = derivative("rate", {"X": stats.uniform(0.5, 1)}, level=2.0)
    assert json.loads(found.attrs["estimators"]) == {"rate": "differences"}
    assert abs(found.derivative - 5) < 4 * found.derivative_error < 0.1
    with pytest.warns(mx.MpoxjaxWarning, match="all alike.* in rate is NaN"):
        assert derivative("rate", level=2.0).derivative.isnull().all()
    for day in (7.0, 7.33):  # at the end of a step, and within one
        found = derivative("day", dt=0.1, day=day)
        assert found.derivative.item() == pytest.approx(0.075)


class Decay(mx.Model):
    rate: float = 0.1
    share: float = 1.0
    importation: float = 0.0
    compartments, infected = ("I", "D"), ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("I", None, self.rate * jnp.clip(self.share, 0, 1) * y.I),
            mx.Flow("I", "D", 1e-8 * y.I),
        ]


@pytest.mark.parametrize("times", [[120], [33.3, 120]], ids=["even", "uneven"])
def test_how_long_a_rule_lasts_under_a_method_with_steps(times):
    rule = mx.When("I", above=900, lasting=14.0)
    scenario = mx.Scenario(Decay(mx.Piecewise(0.01, 0.03, rule)), {"I": 1000}, 120)
    lasting = np.array([14, 28])
    result = mx.simulate(
        scenario,
        method="leap",
        gradient="rate.start.lasting",
        grid={"rate.start.lasting": lasting},
        times=times,
        paths=1000,
    ).sel(compartment="I")
    exact = -20 * np.exp(-1.2 - 0.02 * lasting)
    error = result.derivative_error.squeeze()
    assert_within(result.derivative.squeeze(), exact, error, at_most=0.4)


def test_a_parameter_at_the_value_where_the_model_clips_it():
    scenario = mx.Scenario(Decay(share=0.0), {"I": 100}, 10)
    result = mx.simulate(scenario, method="ssa", gradient="share", times=[10])
    cases = result.sel(compartment="I")
    assert_within(cases.derivative, -100, cases.derivative_error)  # and not half of it


def test_an_event_that_no_path_has_leaves_an_error():
    scenario = mx.Scenario(Decay(), {"I": 100}, 10)
    result = mx.simulate(scenario, method="ssa", gradient="rate", times=[10])
    deaths = result.sel(compartment="D")
    exact = -1e-8 * 100 * (1 - 2 / np.e) / 0.1**2
    assert_within(deaths.derivative, exact, deaths.derivative_error, at_most=0.01)


def test_the_rate_of_a_rare_shock():
    class Shocked(Decay):
        def events(self):
            return [mx.Shock({"I": 1.0}, self.importation)]

    scenario = mx.Scenario(Shocked(0.0, 0.5, 1e-4), {"I": 1}, 10, dt=10)
    result = mx.simulate(scenario, gradient="importation", times=[10]).sel(
        compartment="I"
    )
    exact = 10 * np.exp(1e-3)
    assert_within(result.derivative, exact, result.derivative_error, at_most=2)


def test_a_rate_of_zero_in_a_rare_state_is_never_a_silent_miss():
    class Rare(mx.Model):
        leak: float = 0.0
        compartments, infected = ("I", "R"), ("I",)

        def flows(self, t, y):
            arrivals = y.I**2 + self.leak * 1e4 ** (1 - y.I)
            return [mx.Flow("I", None, 1e-4 * y.I), mx.Flow(None, "R", arrivals)]

    scenario = mx.Scenario(Rare(), {"I": 1}, 1)
    with pytest.warns(mx.MpoxjaxWarning, match="leak moves a rate that is 0"):
        result = mx.simulate(
            scenario, method="ssa", gradient="leak", times=[1], paths=400_000
        )
    assert result.derivative.isnull().all()


def test_the_level_of_a_rule_in_whole_individuals():
    class Capped(mx.Model):
        arrivals: float
        compartments = infected = ("I",)

        def flows(self, t, y):
            return [mx.Flow(None, "I", self.arrivals)]

    def derivative(level):
        closing = mx.Piecewise(100.0, 0.0, mx.When("I", above=level))
        scenario = mx.Scenario(Capped(closing), {"I": 0}, 5)
        options = {"gradient": "arrivals.start.above", "times": [5], "paths": 50}
        return mx.simulate(scenario, method="ssa", **options).derivative.item()

    assert derivative(110) == pytest.approx(1)  # 4% of which is not a whole number
    with pytest.warns(mx.MpoxjaxWarning, match="above sets the level of a When"):
        assert np.isnan(derivative(10))


def test_a_list_of_lists_is_refused():
    scenario = mx.Scenario(Campaign(), {"S": 1000}, 50)
    with pytest.raises(mx.MpoxjaxError, match="Give True, or a list of parameters"):
        mx.simulate(scenario, gradient=[["first"]])


@pytest.mark.filterwarnings("ignore:The result jumps")
def test_the_time_of_a_peak_without_noise_is_no_false_zero():
    class Passing(mx.Model):
        onset: float = 0.2
        compartments, infected = ("E", "I"), ("I",)

        def flows(self, t, y):
            return [mx.Flow("E", "I", self.onset * y.E), mx.Flow("I", None, 0.1 * y.I)]

    def peak_time(onset):
        return np.log(onset / 0.1) / (onset - 0.1)

    onsets = np.linspace(0.15, 0.9, 12)
    scenario = mx.Scenario(Passing(), {"E": 100}, 20, dt=0.01)
    result = mx.outcomes(scenario, gradient="onset", grid={"onset": onsets}, paths=16)
    found = result.sel(outcome="peak_time").squeeze()
    exact = (peak_time(onsets + 1e-6) - peak_time(onsets)) / 1e-6
    is_given = found.derivative.notnull().values
    assert is_given.sum() >= 6
    error = found.derivative_error[is_given]
    assert_within(found.derivative[is_given], exact[is_given], error, at_most=1.5)
