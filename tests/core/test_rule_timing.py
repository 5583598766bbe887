"""When rules turn on and off, against a solver and a simulator written for the test."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from toy_models import assert_within

import mpoxjax as mx


class Town(mx.Model):
    beta: float = 0.3
    share: float = 0.5
    level: float = 50.0

    compartments = ("S", "I", "R", "V")
    infected = ("I",)

    def flows(self, t, y):
        infections = mx.Flow("S", "I", self.beta * y.S * y.I / 1e4, infection=True)
        return [infections, mx.Flow("I", "R", 0.1 * y.I)]


class Campaign(Town):
    def events(self):
        return [mx.Transfer("S", "V", self.share, at=mx.When("I", self.level))]


START = {"S": 9990, "I": 10, "R": 0, "V": 0}


def solved_until(crossing, beta, start, y, end):
    """Return the time and state at which `crossing(y)` rises through 0, or the end."""

    def rates(t, y):
        infections = beta * y[0] * y[1] / 1e4
        return [-infections, infections - 0.1 * y[1], 0.1 * y[1], 0]

    def event(t, y):
        return crossing(y)

    event.terminal, event.direction = True, 1
    options = {"rtol": 1e-11, "atol": 1e-11, "max_step": 0.25}
    solution = solve_ivp(rates, (start, end), y, events=event, **options)
    return solution.t[-1], solution.y[:, -1].copy()


def after_one_campaign(level, share):
    t, y = solved_until(lambda y: y[1] - level, 0.3, 0, [*START.values()], 200)
    y += share * y[0] * np.array([-1, 0, 0, 1])
    return solved_until(lambda y: -1, 0.3, t, y, 200)[1]


@pytest.mark.slow
def test_a_campaign_fires_once_where_its_level_is_passed_once():
    grid = {"level": [20, 100, 2000], "share": [0.1, 0.5]}
    result = mx.solve(mx.Scenario(Campaign(), START, 200), times=[200], grid=grid)
    expected = [after_one_campaign(*cell) for cell in itertools.product(*grid.values())]
    np.testing.assert_allclose(result.state.values.reshape(6, 4), expected, rtol=1e-6)


@pytest.mark.long
def test_so_it_does_in_float32_and_under_a_derivative():
    def vaccinated(level):
        scenario = mx.Scenario(Campaign(level=level), START, 200)
        return mx.solution(scenario, [200])[0, 3]

    value, slope = jax.value_and_grad(vaccinated)(500.0)
    low, middle, high = (after_one_campaign(n, 0.5)[3] for n in (499, 500, 501))
    assert value.dtype == np.float32
    assert value == pytest.approx(middle, rel=1e-4)
    assert slope == pytest.approx((high - low) / 2, rel=1e-2)


@pytest.mark.slow
def test_a_level_of_zero_to_turn_off_at():
    def lead(t, y):
        return y[1] - y[2]

    def by_scipy(until):
        t, y = 0, [*START.values()]
        while t < 100:
            t, y = solved_until(lambda y: lead(0, y) - 50, 0.3, t, y, 100)
            t, y = solved_until(lambda y: until - lead(0, y), 0.15, t, y, 100)
        return y

    beta = mx.Piecewise(0.3, 0.15, mx.When(lead, above=50, until=0))
    levels = [-1, 0, 1]
    grid = {"beta.start.until": levels}
    result = mx.solve(mx.Scenario(Town(beta), START, 100), times=[100], grid=grid)
    np.testing.assert_allclose(result.state[:, 0], [*map(by_scipy, levels)], rtol=1e-5)


class Imports(mx.Model):
    rate: float = 0.0
    compartments = ("I", "V")

    def flows(self, t, y):
        return [mx.Flow(None, "I", 2.0), mx.Flow(None, "V", self.rate)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("watch", "set_off"),
    [("I", 0), (lambda t, y: jnp.where(y.I > 6, 1.0, 0.0), 3)],
    ids=["the first case", "a watch that jumps"],
)
def test_a_level_of_zero_to_be_set_off_at(watch, set_off):
    rate = mx.Piecewise(0.0, 1.0, mx.When(watch, above=0, delay=2))
    result = mx.solve(mx.Scenario(Imports(rate), {"I": 0}, 10), times=[10])
    np.testing.assert_allclose(result.state[0], [20, 8 - set_off], rtol=1e-8)


class Visitors(mx.Model):
    """Cases come and go. One rule isolates a case, and that sets off a second."""

    delay: float = 0.0
    compartments = ("I", "Q", "V")

    def flows(self, t, y):
        return [mx.Flow(None, "I", 2.0), mx.Flow("I", None, y.I)]

    def events(self):
        return [
            mx.Transfer("Q", "V", count=1, at=mx.When("Q", above=0)),
            mx.Transfer("I", "Q", count=1, at=mx.When("I", above=2, delay=self.delay)),
        ]


def isolations(rng, delay, horizon):
    """Simulate `Visitors`, and return how many cases are isolated."""
    t, cases, isolated = 0, 0, 0
    due, is_armed = np.inf, True
    while True:
        is_armed |= due == np.inf and cases <= 2
        if is_armed and cases > 2:
            due, is_armed = t + delay, False
        t += rng.exponential(1 / (2 + cases))
        if min(t, due) > horizon:
            return isolated
        if t > due:
            t, due = due, np.inf
            isolated += min(cases, 1)
            cases -= min(cases, 1)
        else:
            cases += 1 if rng.random() < 2 / (2 + cases) else -1


def test_the_chain_looks_again_as_soon_as_a_rule_has_fired():
    delays = [0.0, 1.5]
    scenario = mx.Scenario(Visitors(), {"I": 0}, 10)
    result = mx.simulate(scenario, method="ssa", grid={"delay": delays}, times=[10])
    rng = np.random.default_rng(0)
    expected = np.array([[isolations(rng, d, 10) for _ in range(4000)] for d in delays])
    means = result.state_mean.isel(time=0)
    error = expected.std(1) * np.sqrt(1 / 4000 + 1 / result.attrs["paths"])
    assert_within(means.sel(compartment="V"), expected.mean(1), error)
    assert not means.sel(compartment="Q").any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "leap"])
def test_a_rule_ends_at_once_if_the_outbreak_did_during_its_delay(method):
    class Fading(Imports):
        infected = ("I",)

        def flows(self, t, y):
            return [mx.Flow("I", None, y.I), mx.Flow(None, "V", self.rate)]

    rate = mx.Piecewise(0.0, 1.0, mx.When("I", above=5, until=2, delay=20))
    scenario = mx.Scenario(Fading(rate), {"I": 10}, 100)
    means = mx.outcomes(scenario, method=method, paths=100).outcome_mean
    assert means.sel(outcome="starts_rate.start") == 1
    assert means.sel(outcome="time_on_rate.start") == 0


@pytest.mark.slow
def test_a_low_level_to_turn_off_at_in_float32():
    def by_scipy():
        t, y = 0, [9999, 1, 0, 0]
        while t < 400:
            t, y = solved_until(lambda y: y[1] - 100, 0.3, t, y, 400)
            t, y = solved_until(lambda y: 1e-3 - y[1], 0.05, t, y, 400)
        return y

    beta = mx.Piecewise(0.3, 0.05, mx.When("I", above=100, until=1e-3))
    scenario = mx.Scenario(Town(beta), {"S": 9999, "I": 1}, 400)
    assert mx.final_size(scenario) == pytest.approx(9999 - by_scipy()[0], rel=1e-3)


@pytest.mark.long
def test_the_peak_moves_with_the_level_and_with_a_delay_of_zero(float64):
    def peak(numbers):
        rule = mx.When("I", above=numbers[0], until=20, delay=numbers[1])
        return mx.peak(mx.Scenario(Town(mx.Piecewise(0.3, 0.05, rule)), START, 30))

    _, y = solved_until(lambda y: y[1] - 100, 0.3, 0, [*START.values()], 30)
    growth = y[1] * (0.3 * y[0] / 1e4 - 0.1)
    slopes = jax.jacfwd(peak)(np.array([100.0, 0.0]))
    np.testing.assert_allclose(slopes, [1, growth], rtol=1e-6)


class Cull(Town):
    def events(self):
        return [mx.Transfer("I", "R", 0.9, at=self.level)]


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [lambda day: Town(mx.Piecewise(0.3, 0.05, day)), lambda day: Cull(level=day)],
    ids=["switch", "transfer"],
)
def test_the_peak_moves_with_the_day_of_a_measure(model):
    _, y = solved_until(lambda y: -1, 0.3, 0, [*START.values()], 12)
    growth = y[1] * (0.3 * y[0] / 1e4 - 0.1)
    slope = jax.jacfwd(lambda day: mx.peak(mx.Scenario(model(day), START, 15)))(12.0)
    assert slope == pytest.approx(growth, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ode", "auto"])
def test_a_rule_sees_each_brief_season(method):
    def season(t, y):
        return jnp.sin(2 * np.pi * t / 365)

    class Yearly(Town):
        def events(self):
            week = mx.When(season, above=np.cos(np.pi * 7 / 365))
            return [mx.Transfer("S", "V", count=1, at=week)]

    scenario = mx.Scenario(Yearly(beta=0.0), START, 3650)
    if method == "ode":
        last = mx.solve(scenario, times=[3650]).state
    else:
        last = mx.simulate(scenario, paths=1, times=[3650]).state_mean
    assert last.sel(compartment="V").item() == pytest.approx(10)


@pytest.mark.slow
def test_an_output_shows_what_a_scheduled_event_has_set_off():
    class Arrival(Imports):
        def flows(self, t, y):
            return [mx.Flow("V", None, 0 * y.V)]

        def events(self):
            return [
                mx.Transfer("V", "I", count=1, at=5),
                mx.Transfer("V", "I", count=7, at=mx.When("I", above=0)),
            ]

    scenario = mx.Scenario(Arrival(), {"V": 10}, 5)
    chain = mx.simulate(scenario, method="ssa", paths=1, times=[4, 5]).state_mean
    for states in (chain, mx.solve(scenario, times=[4, 5]).state):
        np.testing.assert_allclose(states, [[0, 10], [8, 2]])


def test_what_cannot_follow_a_rule_refuses_it():
    switched = mx.Piecewise(0.1, 0.5, mx.When("I", above=25))
    with pytest.raises(mx.MpoxjaxError, match="share is switched by a When"):
        mx.solve(mx.Scenario(Campaign(share=switched), START, 10))

    class Reported(Town):
        def observe(self, t, y, incidence):
            return {"cases": mx.Poisson(self.share * y.I)}

    data = pd.DataFrame({"cases": [1, 2]}, [1.0, 2.0])
    with pytest.raises(mx.MpoxjaxError, match="observe reads share, which a When"):
        mx.likelihood(mx.Scenario(Reported(share=switched), START, 2), data)

    rising = mx.Interpolated([0, 10], [20, 50])
    with pytest.raises(mx.MpoxjaxError, match="its levels and what it watches"):
        mx.simulate(mx.Scenario(Campaign(level=rising), START, 10), method="ssa")


@pytest.mark.slow
def test_the_derivative_in_a_small_level_of_a_chain_comes_with_a_warning():
    scenario = mx.Scenario(Campaign(level=15.0), START, 2)
    with pytest.warns(mx.MpoxjaxWarning, match="level sets the level of a When"):
        mx.simulate(scenario, method="ssa", paths=100, gradient="level")


@pytest.mark.slow
def test_a_small_level_in_a_grid_comes_with_the_warning_too():
    scenario = mx.Scenario(Campaign(level=60.0), START, 12)
    options = {"method": "ssa", "paths": 100, "gradient": "level"}
    with pytest.warns(mx.MpoxjaxWarning, match="level sets the level of a When"):
        mx.simulate(scenario, grid={"level": [15, 60]}, **options)


@pytest.mark.slow
def test_a_level_just_under_the_peak_sets_off_its_rule():
    # The peak of an SIR epidemic has a closed form, and comes where S = N / R0.
    at_peak = 1e4 / 3
    peak = 1e4 - at_peak * (1 + np.log(START["S"] / at_peak))
    levels = peak * (1 + np.array([-1e-4, -1e-5, -1e-7, 1e-7]))
    result = mx.solve(
        mx.Scenario(Campaign(), START, 200), times=[200], grid={"level": levels}
    )
    vaccinated = result.state.sel(compartment="V").values.ravel()
    assert vaccinated[:3] == pytest.approx(at_peak / 2, rel=0.03)
    assert vaccinated[3] == 0


@pytest.mark.slow
def test_a_given_step_that_passes_over_a_brief_season_comes_with_a_warning():
    class Yearly(Town):
        def events(self):
            day = mx.When(lambda t, y: -jnp.abs(t - 20.25), above=-0.1)
            return [mx.Transfer("S", "V", count=1, at=day)]

    with pytest.warns(mx.MpoxjaxWarning, match="dt = 1 passes over .* needs 0.2"):
        mx.simulate(mx.Scenario(Yearly(), START, 50, dt=1), paths=2, times=[50])
