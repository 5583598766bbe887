"""Totals, flows that run dry, and each kind of noise, under the default method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from stored_studies import NoisyContact
from toy_models import SEIR, SIS, Reverting, assert_within

import mpoxjax as mx


def final(scenario, paths=4000, **options):
    result = mx.simulate(
        scenario, paths=paths, keep=paths, times=[scenario.horizon], **options
    )
    assert result.failed == 0
    return result.trajectories.values[:, 0]


def error_of(sample):
    return sample.std(0) / np.sqrt(len(sample))


def test_a_noisy_contact_rate_loses_no_one_in_ten_years():
    x = np.linspace(1e-4, 1 - 1e-4, 200_001)
    drift, variance = 0.5 * x * (1 - x) - 0.2 * x, (0.3 * x * (1 - x)) ** 2
    logarithm = np.cumsum(2 * drift / variance) * (x[1] - x[0]) - np.log(variance)
    stationary_mean = 1000 * np.average(x, weights=np.exp(logarithm - logarithm.max()))
    states = final(mx.Scenario(NoisyContact(0.3), {"S": 990, "I": 10}, 3650), 2000)
    np.testing.assert_allclose(states.sum(1), 1000, rtol=1e-12)
    assert_within(states[:, 1].mean(), stationary_mean, error_of(states[:, 1]))


@pytest.mark.parametrize(
    "scenario",
    [
        mx.Scenario(SIS(0.5, 0.2, sigma=0.0), {"S": 990, "I": 10}, 3650),
        mx.Scenario(SEIR(size=1000), {"S": 990, "I": 10}, 3650),
    ],
    ids=["noise switched off", "births that match deaths"],
)
def test_a_total_that_holds_at_these_values_is_kept(scenario):
    np.testing.assert_allclose(final(scenario, 1).sum(), 1000, rtol=1e-12)


class Doses(mx.Model):
    doses: float
    births: float = 0.0

    compartments = ("S", "V", "W")

    def flows(self, t, y):
        return [
            mx.Flow(None, "S", self.births),
            mx.Flow("S", "V", self.doses),
            mx.Flow("V", "W", 0 * y.V),
        ]


class Guarded(Doses):
    def flows(self, t, y):
        return [
            mx.Flow(None, "S", self.births),
            mx.Flow("S", "V", jnp.where(y.S > 0, self.doses, 0.0)),
        ]


class SecondDoses(Doses):
    def flows(self, t, y):
        return [*super().flows(t, y)[:2], mx.Flow("V", "W", 2 * self.doses)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Doses(100.0), [0, 10_000, 0]),
        (Doses(100.0, 10.0), [0, 13_650, 0]),
        (Guarded(100.0, 10.0), [0, 13_650, 0]),
        (SecondDoses(100.0, 10.0), [0, 0, 13_650]),
        (Doses(100.0, mx.Piecewise(0.0, 110.0, 265)), [1000, 20_000, 0]),
    ],
    ids=["alone", "with births", "guarded", "in a chain", "filling again"],
)
def test_a_fixed_flow_stops_when_its_source_is_empty(model, expected):
    scenario = mx.Scenario(model, {"S": 10_000}, 365)
    np.testing.assert_allclose(mx.solve(scenario).state[-1], expected, atol=1e-4)
    (state,) = final(scenario, 1)
    np.testing.assert_allclose(state, expected, atol=0.005 * 10_000)
    assert state.min() >= 0
    assert state.sum() == pytest.approx(sum(expected), rel=1e-12)


def test_a_cell_that_runs_dry_does_not_change_the_others():
    scenario = mx.Scenario(Doses(1.0, births=0.3), {"S": 1000}, 100, dt=0.1)

    def last_states(doses):
        result = mx.simulate(scenario, grid={"doses": doses}, paths=1, times=[100])
        return result.state_mean.values[:, 0]

    mixed = last_states([0.7, 30.0])
    np.testing.assert_array_equal(mixed[0], last_states([0.7, 0.9])[0])
    np.testing.assert_allclose(mixed, [[960, 70, 0], [0, 1030, 0]], atol=0.02)


def test_the_derivative_knows_that_the_source_ran_dry(float64):
    scenario = mx.Scenario(Doses(100.0), {"S": 10_000}, 365)
    slopes = jax.jacfwd(
        lambda x: mx.solution(scenario.replace(doses=x[0], S=x[1]), [50, 101, 365])[
            :, 1
        ]
    )
    np.testing.assert_allclose(
        slopes(np.array([100.0, 10_000])), [[50, 0], [0, 1], [0, 1]], atol=1e-6
    )


def test_euler_stays_the_textbook_scheme():
    (state,) = final(mx.Scenario(Doses(100.0), {"S": 10_000}, 365), 1, method="euler")
    np.testing.assert_allclose(state, [-26_500, 36_500, 0])


IMPORTS = mx.Scenario(Reverting(0.1, 0.2, root=0.5**0.5), {"X": 5}, 100)


def test_square_root_noise_that_reaches_zero():
    states = final(IMPORTS, 40_000)[:, 0]
    scale = 0.5 * (1 - np.exp(-10)) / 0.4
    law = stats.ncx2(0.16, 5 * np.exp(-10) / scale, scale=scale)
    assert states.min() >= 0
    assert_within(states.mean(), law.mean(), error_of(states))
    assert_within(states.var(), law.var(), error_of((states - states.mean()) ** 2))
    assert_within((states > 1).mean(), law.sf(1), error_of(states > 1))


def test_positive_says_that_it_does_not_suit_such_noise():
    with pytest.warns(
        mx.MpoxjaxWarning,
        match="noise on X is not proportional to it. Leave method out",
    ):
        mx.simulate(IMPORTS.replace(level=0.5, dt=0.1), method="positive", paths=1)


def test_additive_noise_goes_below_zero():
    states = final(
        mx.Scenario(Reverting(1.0, 0.0, additive=1.0), {"X": 1}, 200), 20_000
    )[:, 0]
    assert stats.kstest(states, stats.norm(0, 0.5**0.5).cdf).pvalue > 1e-4


class Langevin(mx.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", 0.5 * y.S * y.I / 1000, infection=True),
            mx.Flow("I", "R", 0.25 * y.I),
        ]

    def noise(self, t, y):
        return [
            {flow.source: -(flow.rate**0.5), flow.target: flow.rate**0.5}
            for flow in self.flows(t, y)
        ]


def test_the_chemical_langevin_equation_follows_its_chain():
    scenario = mx.Scenario(Langevin(), {"S": 990, "I": 10}, 60)
    states, chain = final(scenario), final(scenario.without_noise(), method="ssa")
    assert states.min() >= 0
    np.testing.assert_allclose(states.sum(1), 1000, rtol=1e-12)
    assert_within(
        states.mean(0), chain.mean(0), np.hypot(error_of(states), error_of(chain))
    )


def test_noise_on_a_contact_rate_that_feeds_an_empty_compartment():
    class Exposed(SEIR):
        def noise(self, t, y):
            moved = 0.2 * y.S * y.I / sum(y)
            return [{"S": -moved, "E": moved}]

    scenario = mx.Scenario(Exposed(mu=0.0), {"S": 9990, "I": 10}, 40)
    states, fine = (
        final(scenario),
        final(scenario.replace(dt=0.005), method="euler", seed=1),
    )
    assert_within(
        states.mean(0), fine.mean(0), np.hypot(error_of(states), error_of(fine))
    )


@pytest.mark.filterwarnings("ignore:dt = 1 is too long")
def test_a_run_that_diverges_says_so_and_gives_no_mean():
    scenario = mx.Scenario(Reverting(10.0, 1.0, additive=0.1), {"X": 2}, 100, dt=1)
    with pytest.warns(mx.MpoxjaxWarning, match="diverge"):
        result = mx.simulate(scenario, method="euler", paths=10)
    assert result.failed == 10
    assert np.isnan(result.state_mean[-1]).all()


def test_the_choice_is_recorded():
    assert mx.simulate(IMPORTS, paths=1).method == "conservative"
    assert mx.simulate(mx.preset("rahman-4.2"), paths=1).method == "positive"


def test_a_single_path_conserves_under_jit(float64):
    scenario = mx.Scenario(NoisyContact(0.3), {"S": 990, "I": 10}, 3650)
    path = jax.jit(
        lambda sigma: mx.trajectory(scenario.replace(sigma=sigma), jax.random.key(0))
    )(0.3)
    np.testing.assert_allclose(path.sum(1), 1000, rtol=1e-12)


def test_doses_shared_out_in_proportion_stop_too():
    class Shared(Doses):
        def flows(self, t, y):
            return [
                mx.Flow(name, "W", self.doses * y[name] / (y.S + y.V)) for name in "SV"
            ]

    solved = mx.solve(mx.Scenario(Shared(100.0), {"S": 7000, "V": 3000}, 365)).state[-1]
    np.testing.assert_allclose(solved, [0, 0, 10_000], atol=1e-3)


def test_square_root_noise_in_float32_and_under_a_derivative():
    result = mx.simulate(
        IMPORTS.replace(level=2.0, horizon=10), gradient="level", dtype="float32"
    )
    assert_within(
        result.state_mean[-1], 2 + 3 / np.e, result.state_std[-1] / 100, at_most=0.05
    )
    assert_within(
        result.derivative, 1 - 1 / np.e, result.derivative_error, at_most=0.005
    )
