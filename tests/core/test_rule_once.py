"""A rule with once=True starts at most once on each path."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from toy_models import assert_within

import mpoxjax as mx
from mpoxjax.core.serialization import parameter_from_plain, to_plain


class Growth(mx.Model):
    rate: float
    compartments = infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", self.rate * y.I)]


def growth(after=0.02, **rule):
    when = mx.When("I", above=100, **rule)
    return mx.Scenario(Growth(mx.Piecewise(0.2, after, when)), {"I": 10}, 45)


def after_one_lockdown(lasting):
    return 10 * np.exp(0.2 * (45 - lasting) + 0.02 * lasting)


def test_a_lasting_rule_renews_unless_it_starts_once():
    grid = {"rate.start.lasting": [7, 14], "rate.start.delay": [0, 3]}
    once = mx.solve(growth(lasting=14, once=True), times=[45], grid=grid).state
    expected = after_one_lockdown(np.array([[7, 7], [14, 14]]))
    np.testing.assert_allclose(once.squeeze(), expected, rtol=1e-6)

    renewed = mx.solve(growth(lasting=14), times=[45]).state.item()
    assert renewed == pytest.approx(after_one_lockdown(45 - np.log(10) / 0.2), rel=1e-6)


@pytest.mark.slow
def test_the_derivative_follows_the_one_spell(float64):
    """The count falls from `above` to `until`, and then passes `above` unchecked."""

    def log_count(above):
        scenario = growth(-0.1, until=100, once=True)
        changed = scenario.replace(**{"rate.start.above": above})
        return jax.numpy.log(mx.solution(changed, [45])[0, 0])

    value, slope = jax.value_and_grad(log_count)(120.0)
    assert value == pytest.approx(np.log(10) + 9 - 3 * np.log(120 / 100), rel=1e-6)
    assert slope == pytest.approx(-3 / 120, rel=1e-5)


class Cleared(mx.Model):
    """Cases arrive, and are all removed to R when they first pass a level."""

    level: float = 2.5
    groups = (mx.Groups("age", ("young", "old")),)
    compartments, infected = ("I", "R"), ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", 1.0)]

    def events(self):
        return [mx.Transfer("I", "R", 1.0, at=mx.When("I", self.level, once=True))]

    def observe(self, t, y, incidence):
        return {"cases": mx.Poisson(y.I.sum())}


CLEARED = mx.Scenario(Cleared(), {}, 4, dt=0.002)
ARRIVALS = np.arange(60)
CHANCES = stats.poisson(8).pmf(ARRIVALS)
LEFT = np.where(ARRIVALS >= 3, ARRIVALS - 3, ARRIVALS)


@pytest.mark.parametrize(
    "method", ["ssa", pytest.param("leap", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:dt = ")
def test_a_transfer_fires_once_on_each_path(method):
    result = mx.outcomes(CLEARED, method=method, paths=4096)
    starts = result.sel(outcome="starts_Transfer from I")
    assert starts.outcome_max == 1
    assert_within(starts.outcome_mean, CHANCES[3:].sum(), starts.standard_error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt = ")
def test_the_solution_and_a_diffusion_fire_it_once():
    np.testing.assert_allclose(mx.solve(CLEARED, times=[4]).state, [[5.5, 2.5]], 1e-6)
    stepped = mx.simulate(CLEARED, times=[4], paths=1).state_mean
    np.testing.assert_allclose(stepped, [[5.5, 2.5]], atol=2 * 0.002 + 1e-9)


@pytest.mark.slow
def test_a_particle_remembers_that_its_rule_is_spent():
    data = pd.DataFrame({"cases": [np.nan, np.nan, 6]}, [2, 3, 4])
    result = mx.likelihood(CLEARED.replace(dt=None), data, method="ssa")
    exact = np.log(CHANCES @ stats.poisson.pmf(6, LEFT))
    assert_within(result.log_likelihood, exact, result.standard_error)


def test_a_description_holds_once_only_if_it_is_true():
    assert "once" not in to_plain(mx.When("I", 5))["when"]
    plain = to_plain(mx.When("I", 5, once=np.True_))
    assert parameter_from_plain("start", plain).once is True


@pytest.mark.slow
def test_a_study_file_gives_it_and_its_result_runs_again(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        f'verb = "solve"\nmodel = "{__file__}:Growth"\nhorizon = 45\n'
        "[initial]\nI = 10\n[parameters.rate.piecewise]\nbefore = 0.2\nafter = 0.02\n"
        'start.when = { watch = "I", above = 100, lasting = 14, once = true }\n'
    )
    status, _, error = command("run s.toml --out first.nc")
    assert status == 0, error
    model = f"{__file__}:Growth"
    assert command("run", "first.nc", "--model", model, "--out", "again.nc")[0] == 0
    for name in ("first.nc", "again.nc"):
        last = xr.load_dataset(name).state[-1].item()
        assert last == pytest.approx(after_one_lockdown(14), rel=1e-6)


def test_a_rule_that_would_end_as_it_starts_is_refused():
    with pytest.raises(mx.MpoxjaxError, match="would end as it starts"):
        mx.When("I", above=5, until=6, once=True)
