import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitted_models import CONSETT, INFLUENZA, MEASLES, SCHOOL, Arrivals
from grouped_models import GROUPED, Mpox
from scipy import stats
from scipy.linalg import expm
from toy_models import BirthDeath, Reverting, assert_within

import mpoxjax as mx


def test_the_boarding_school_at_its_maximum():
    best = INFLUENZA.replace(beta=1.726641, gamma=0.541046, inverse_size=1 / 11.97395)
    assert mx.likelihood(best, SCHOOL).log_likelihood.item() == pytest.approx(
        -60.835014, abs=1e-6
    )


@pytest.mark.long
def test_consett():
    grid = pd.DataFrame(
        {
            "beta": [3.629251, 1.939058],
            "gamma": [2, 1.205234],
            "rho": [0.0556942, 0.6],
            "S": [23277, 21507],
        }
    )
    result = mx.likelihood(
        MEASLES, CONSETT, method="leap", particles=20_000, replicates=16, grid=grid
    )
    assert_within(
        result.log_likelihood,
        [-104.35, -117.37],
        np.hypot(result.standard_error.values, [0.05, 0.07]),
        at_most=0.2,
    )
    np.testing.assert_allclose(result.terms.sum("time"), result.log_likelihood)


def test_the_filter_is_kalman_s_for_a_linear_model():
    class Seen(Reverting):
        def observe(self, t, y, incidence):
            return {"x": mx.Normal(y.X, 0.4)}

    data = pd.DataFrame(
        {"x": [5.2, 4.1, np.nan, 3.9, 2.5, 3.3]}, [0.5, 1, 1.5, 3, 3.2, 4]
    )
    mean, variance, exact = 5.0, 0.0, 0.0
    for gap, seen in zip(np.diff(data.index, prepend=0), data.x):
        mean, variance = (
            3 + (mean - 3) * np.exp(-gap),
            variance * np.exp(-2 * gap) - 0.8**2 / 2 * np.expm1(-2 * gap),
        )
        if not np.isnan(seen):
            exact, gain = (
                exact + stats.norm(mean, (variance + 0.16) ** 0.5).logpdf(seen),
                variance / (variance + 0.16),
            )
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
    result = mx.likelihood(
        mx.Scenario(Seen(1.0, 3.0, 0.8), {"X": 5}, 4),
        data,
        method="auto",
        replicates=32,
    )
    assert_within(result.log_likelihood, exact, result.standard_error, at_most=0.02)


class Counted(BirthDeath):
    def observe(self, t, y, incidence):
        return {"cases": mx.Binomial(y.I, 0.6)}


def test_the_chain_s_filter_and_forecast_are_its_forward_recursion():
    n, data = np.arange(80), pd.DataFrame({"cases": [2, 1, 0, 1, 0]}, np.arange(1.0, 6))
    step = expm(np.diag(0.4 * n[:-1], 1) + np.diag(0.6 * n[1:], -1) - np.diag(1.0 * n))
    law = 1.0 * (n == 3)
    for seen in data.cases:
        law = law @ step * stats.binom(n, 0.6).pmf(seen)
    scenario = mx.Scenario(Counted(0.4, 0.6), {"I": 3}, 8)
    result = mx.likelihood(scenario, data, method="ssa", replicates=32)
    assert_within(
        result.log_likelihood, np.log(law.sum()), result.standard_error, at_most=0.02
    )
    ahead = mx.forecast(scenario, data, method="ssa", samples=40).sel(time=[4, 5, 8])
    assert ahead.attrs["particles"] == 256
    assert_within(
        ahead.extinct,
        [0, law[0] / law.sum(), (law @ np.linalg.matrix_power(step, 3))[0] / law.sum()],
        ahead.standard_error,
        at_most=0.01,
    )


@pytest.mark.parametrize("method", ["ode", "auto"])
def test_earlier_incidence_does_not_leak_into_the_first_row(method):
    data = pd.DataFrame(
        {"cases": [12, np.nan, 30]},
        pd.to_datetime(["2022-06-01", "2022-06-08", "2022-06-22"]),
    )
    result = mx.likelihood(
        mx.Scenario(Arrivals(2.0), {}, 5), data, start="2022-01-01", method=method
    )
    np.testing.assert_allclose(
        result.terms,
        [stats.poisson(14).logpmf(12), 0, stats.poisson(28).logpmf(30)],
        atol=1e-8,
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["ode", "leap"])
def test_nothing_is_certain_and_something_is_impossible(method):
    scenario = mx.Scenario(Arrivals(0.0), {}, 5, dt=1)
    assert (
        mx.likelihood(
            scenario, pd.DataFrame({"cases": [0]}, [3]), method=method
        ).log_likelihood
        == 0
    )
    with pytest.warns(mx.MpoxjaxWarning, match="count at time 2 is impossible"):
        result = mx.likelihood(
            scenario, pd.DataFrame({"cases": [0, 1, 0]}, [1, 2, 3]), method=method
        )
    np.testing.assert_array_equal(result.terms, [0, -np.inf, 0])


def test_series_by_group():
    class Seen(Mpox):
        def observe(self, t, y, incidence):
            return {
                "cases": mx.Poisson(incidence["infections"]),
                "ill": mx.Normal(y.I.sum(), 2.0),
            }

    data = pd.DataFrame({"cases[high]": [10, 30], "ill": [9.5, np.nan]}, [10, 20])
    solved = mx.solve(GROUPED, times=[10, 20], incidence="infections")
    exact = (
        stats.poisson(solved.incidence_by_group.sel(activity="high").values.ravel())
        .logpmf([10, 30])
        .sum()
    )
    exact += stats.norm(solved.state.sel(compartment="I")[0], 2).logpdf(9.5)
    assert mx.likelihood(
        GROUPED.replace(model=Seen()), data
    ).log_likelihood.item() == pytest.approx(exact)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"cases": [1.5]}, [2]), "1.5 at time 2 is not a whole number"),
        (pd.DataFrame({"case": [1]}, [2]), "Did you mean 'cases'"),
        (pd.DataFrame({"cases": [1, 1]}, [2, 2]), "Row 2 of the data"),
        (
            pd.DataFrame({"cases": [1]}, pd.to_datetime(["2022-06-01"])),
            "which date is day 0",
        ),
        (pd.DataFrame({"cases": [1]}, pd.Index([2], name="week")), "by week"),
    ],
)
def test_mistakes_in_the_data(data, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.likelihood(mx.Scenario(Arrivals(1.0), {}, 5), data)


class Imported(mx.Model):
    compartments, infected = ("S", "I"), ("I",)

    def flows(
        self, t, y
    ):  # less than one case infects no one, so a run without noise misleads
        force = jnp.where(y.I >= 1, 40 * y.I / sum(y), 0)
        return [
            mx.Flow(None, "I", 0.4),
            mx.Flow("S", "I", force * y.S, infection=True),
            mx.Flow("I", "S", 0.5 * y.I),
        ]

    def observe(self, t, y, incidence):
        return {"susceptible": mx.NegativeBinomial(y.S, 100)}


@pytest.mark.long
def test_a_leap_that_fails_its_own_check_is_reported():
    data = pd.DataFrame({"susceptible": [12400, 12600]}, [25, 50])
    with pytest.warns(mx.MpoxjaxWarning, match="is too long"):
        result = mx.likelihood(
            mx.Scenario(Imported(), {"S": 1e6}, 50), data, method="leap", particles=64
        )
    assert "S" in result.unresolved
