"""Derivatives and their standard errors, against laws that are known exactly."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from toy_models import SIR, SIS, BirthDeath, Geometric, assert_within, first_passage

import mpoxjax as mx

LINE = mx.Scenario(BirthDeath(1.5, 1.0), {"I": 2}, 3)


def slopes(function, *values):
    """Return the derivatives of an exact law, by central differences."""
    steps = 1e-6 * np.eye(len(values))
    return [(function(*(values + h)) - function(*(values - h))) / 2e-6 for h in steps]


def line_dies(birth, death, t=3):
    growth = np.exp((birth - death) * t)
    return (death * (growth - 1) / (birth * growth - death)) ** 2


def assert_derivatives(result, exact, estimators):
    assert_within(result.derivative, exact, result.derivative_error)
    assert (result.derivative_error < 0.15 * np.abs(exact)).all()
    assert set(json.loads(result.attrs["estimators"]).values()) == estimators


def test_the_birth_death_chain():
    result = mx.extinction(LINE, method="ssa", gradient=["birth", "death"])
    assert_derivatives(result, slopes(line_dies, 1.5, 1.0), {"likelihood ratio"})


@pytest.mark.long
@pytest.mark.calibration
def test_the_errors_of_the_likelihood_ratio_cover():
    runs = 600
    options = {"method": "ssa", "gradient": "birth", "paths": 300, "times": [3]}
    results = [mx.extinction(LINE, seed=seed, **options) for seed in range(runs)]
    exact, _ = slopes(line_dies, 1.5, 1.0)
    covers = [abs(r.derivative - exact) < 1.96 * r.derivative_error for r in results]
    assert_within(np.mean(covers), 0.95, np.sqrt(0.95 * 0.05 / runs))


@pytest.mark.long
@pytest.mark.calibration
@pytest.mark.parametrize("start", [3, 60], ids=["common", "rare"])
def test_the_errors_of_a_diffusion_s_first_passage_cover(start):
    runs = 400
    scenario = mx.Scenario(Geometric(0.05, 0.4), {"X": start}, 50, dt=1)
    options = {"gradient": True, "paths": 2000, "times": [50]}
    results = [mx.extinction(scenario, seed=seed, **options) for seed in range(runs)]
    exact = slopes(lambda r, s: first_passage(r, s, start, 50), 0.05, 0.4)
    errors = np.array([result.derivative - exact for result in results])
    stated = np.array([result.derivative_error for result in results])
    assert_within(
        errors.mean(0), 0, errors.std(0) / np.sqrt(runs), at_most=stated.mean(0) / 10
    )
    covers = np.abs(errors) < 1.96 * stated
    assert_within(covers.mean(0), 0.95, np.sqrt(0.95 * 0.05 / runs))


def test_short_steps_leave_a_first_passage_s_derivative_precise():
    scenario = mx.Scenario(Geometric(-0.05, 0.05), {"X": 10}, 45, dt=0.25)
    result = mx.extinction(scenario, gradient=True, times=[45])
    exact = slopes(lambda r, s: first_passage(r, s, 10, 45), -0.05, 0.05)
    assert_within(result.derivative, exact, result.derivative_error)
    # The paths that graze the threshold are too few to give this on their own.
    assert result.derivative_error[0] < 0.015 * abs(exact[0])


@pytest.mark.slow
def test_first_passage_with_a_campaign():
    class Culled(Geometric):
        share: float = 0.5

        def events(self):
            return [mx.Transfer("X", None, self.share, at=0)]

    scenario = mx.Scenario(Culled(0.05, 0.4), {"X": 10}, 50, dt=2)
    result = mx.extinction(scenario, gradient=True, times=[50])
    exact = slopes(
        lambda r, s, share: first_passage(r, s, 10 * (1 - share), 50), 0.05, 0.4, 0.5
    )
    assert_within(result.derivative, exact, result.derivative_error)


def test_a_small_chain_s_matrix_exponential():
    def mean_infected(beta, gamma):
        infected = np.arange(11)
        generator = np.diag((beta * infected * (10 - infected) / 10)[:-1], 1)
        generator += np.diag(gamma * infected[1:], -1)
        generator -= np.diag(generator.sum(1))
        return expm(2 * generator)[3] @ infected

    scenario = mx.Scenario(SIS(2.0, 1.0), {"S": 7, "I": 3}, 2)
    result = mx.simulate(scenario, method="ssa", gradient=["beta", "gamma"], times=[2])
    exact = slopes(mean_infected, 2.0, 1.0)
    assert_derivatives(result.sel(compartment="I"), exact, {"likelihood ratio"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt = ")
def test_leaps_of_two_exits_and_births():
    class Leaving(mx.Model):
        cure: float
        death: float
        arrival: float
        compartments, infected = ("I", "R"), ("I",)

        def flows(self, t, y):
            return [
                mx.Flow(None, "I", self.arrival),
                mx.Flow("I", "R", self.cure * y.I),
                mx.Flow("I", None, self.death * y.I),
            ]

    def cured(cure, death, arrival):
        infected, recovered = 20, 0
        for _ in range(4):
            leaving = infected * (1 - np.exp(-(cure + death) / 2))
            recovered += leaving * cure / (cure + death)
            infected += arrival / 2 - leaving
        return recovered

    scenario = mx.Scenario(Leaving(1.0, 0.5, 8.0), {"I": 20}, 2, dt=0.5)
    result = mx.simulate(scenario, method="leap", gradient=True, times=[2])
    exact = slopes(cured, 1.0, 0.5, 8.0)
    assert_derivatives(result.sel(compartment="R"), exact, {"likelihood ratio"})


@pytest.mark.slow
def test_a_seasonal_rate_and_the_day_of_a_switch():
    def survivors(mean, before, start):
        seasonal = mean * (2 + 0.5 * 3 / (2 * np.pi) * np.sin(2 * np.pi * 2 / 3))
        return 30 * np.exp(seasonal - before * start - 1.0 * (2 - start))

    model = BirthDeath(mx.Seasonal(0.4, 0.5, 3), mx.Piecewise(0.2, 1.0, 1.2))
    names = ["birth.mean", "death.before", "death.start"]
    scenario = mx.Scenario(model, {"I": 30}, 2)
    result = mx.simulate(
        scenario, method="ssa", gradient=names, times=[2], paths=20_000
    )
    exact = slopes(survivors, 0.4, 0.2, 1.2)
    assert_derivatives(result.squeeze(), exact, {"likelihood ratio", "differences"})


def test_a_rate_of_zero_is_not_a_silent_zero():
    scenario = mx.Scenario(BirthDeath(0.0, 0.5), {"I": 10}, 2)
    names = ["birth", "immigration"]
    result = mx.simulate(
        scenario, method="ssa", gradient=names, times=[2], paths=400_000
    )
    exact = [20 * np.exp(-1), 2 * (1 - np.exp(-1))]
    assert_derivatives(result.squeeze(), exact, {"differences"})


@pytest.mark.slow
def test_the_parameters_of_a_hawkes_process():
    class Shocked(mx.Model):
        baseline: float
        excitation: float
        decay: float
        compartments = infected = ("X",)

        def flows(self, t, y):
            return [mx.Flow(None, "X", 0 * y.X)]

        def events(self):
            process = mx.Hawkes(self.baseline, self.excitation, self.decay)
            return [mx.Shock({"X": 0.1}, process)]

    scenario = mx.Scenario(Shocked(0.5, 0.4, 1.0), {"X": 1}, 10, dt=10)
    result = mx.simulate(scenario, gradient=True, times=[10], paths=100_000)
    assert_derivatives(
        result.squeeze(), [3.896152, 3.441412, -1.197177], {"differences"}
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "positive"])
def test_a_campaign_s_share_and_day(method):
    class Campaign(mx.Model):
        share: float
        day: float
        compartments, infected = ("I", "R"), ("I",)

        def flows(self, t, y):
            return [mx.Flow("I", None, 0.5 * y.I)]

        def events(self):
            return [mx.Transfer("I", "R", self.share, at=self.day)]

    scenario = mx.Scenario(Campaign(1.0, 1.0), {"I": 50}, 2)
    result = mx.simulate(scenario, method=method, gradient=True, times=[2])
    found = result.sel(compartment="R")
    exact = 50 * np.exp(-0.5) * np.array([1, -0.5])
    # Without noise there is no sampling error, and that of the differences shows.
    assert_within(found.derivative, exact, found.derivative_error + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"established": 1e4},
        {"tolerance": 0.01},
        {"draws": pd.DataFrame({"X": [10.0]})},
    ],
    ids=["established", "tolerance", "draws"],
)
def test_first_passage_with_each_option(options):
    scenario = mx.Scenario(Geometric(0.05, 0.4), {"X": 10}, 50, dt=2)
    result = mx.extinction(scenario, gradient=True, **options)
    exact = slopes(lambda r, s: first_passage(r, s, 10, 50), 0.05, 0.4)
    assert_within(result.derivative, exact, result.derivative_error)


@pytest.mark.slow
def test_outcomes_and_comparisons():
    def infections(birth, death):
        return 2 * birth * np.expm1(3 * (birth - death)) / (birth - death)

    options = {"method": "ssa", "gradient": "birth", "paths": 40_000}
    found = mx.outcomes(LINE, **options).sel(outcome="infections")
    exact, _ = slopes(infections, 1.5, 1.0)
    assert_derivatives(found, [exact], {"likelihood ratio"})

    other = LINE.replace(death=2.5)
    found = mx.compare(LINE, other, **options).sel(outcome="infections")
    exact_other, _ = slopes(infections, 1.5, 2.5)
    assert_derivatives(found, [exact_other - exact], {"likelihood ratio"})


@pytest.mark.slow
def test_groups_and_a_grid():
    class Lines(mx.Model):
        births: np.ndarray
        death: float
        groups = (mx.Groups("place", ("town", "city")),)
        compartments = infected = ("I",)

        def flows(self, t, y):
            return [
                mx.Flow(None, "I", self.births * y.I, infection=True),
                mx.Flow("I", None, self.death * y.I),
            ]

    scenario = mx.Scenario(Lines([0.5, 1.5], 1.0), {"I": [2, 2]}, 3)
    deaths = [1.0, 2.0]
    result = mx.extinction(
        scenario, method="ssa", gradient="births[city]", grid={"death": deaths}
    )
    exact = [line_dies(0.5, d) * slopes(line_dies, 1.5, d)[0] for d in deaths]
    assert_derivatives(result.squeeze(), exact, {"likelihood ratio"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt = ")
def test_a_large_outbreak_from_a_few_cases_takes_differences():
    scenario = mx.Scenario(SIR(), {"S": 1e7, "I": 20}, 45, dt=0.25)
    result = mx.simulate(
        scenario, method="leap", gradient="beta", times=[45], paths=999
    )
    assert json.loads(result.attrs["estimators"]) == {"beta": "differences"}
    assert (result.derivative_error < 0.05 * abs(result.derivative)).all()


def test_a_derivative_that_no_path_shows_is_not_zero():
    hopeless = LINE.replace(I=60, horizon=0.2)
    with pytest.warns(mx.MpoxjaxWarning, match="Fewer than 10 paths"):
        result = mx.extinction(hopeless, method="ssa", gradient="death", paths=500)
    assert result.derivative.isnull().all()


def test_the_table_of_sensitivities():
    table = mx.sensitivity("extinction", LINE, method="ssa")
    exact = np.multiply(slopes(line_dies, 1.5, 1.0), [1.5, 1.0]) / line_dies(1.5, 1.0)
    assert_within(table["index"][:2], exact, table.index_error[:2])
    (panel,) = mx.plot.tornado(table).axes
    assert len(panel.patches) == 2


@pytest.mark.long
@pytest.mark.calibration
@pytest.mark.parametrize(
    ("verb", "columns"),
    [
        (mx.sobol, ["total_order", "total_lower", "total_upper"]),
        (mx.prcc, ["prcc", "lower", "upper"]),
    ],
)
def test_global_indices_allow_for_the_noise(verb, columns):
    def exact(model):
        growth = jnp.exp((model.birth - model.death) * 3)
        return (model.death * (growth - 1) / (model.birth * growth - model.death)) ** 2

    ranges = {"birth": (1.3, 1.7), "death": (0.8, 1.2)}
    truth = verb(exact, LINE.model, ranges)[columns[0]]
    covers = []
    for seed in range(20):
        options = {"samples": 32, "paths": 256, "established": 50, "seed": seed}
        table = verb("extinction", LINE, ranges, method="ssa", **options)
        _, lower, upper = (table[name] for name in columns)
        covers.append((lower <= truth) & (truth <= upper))
    assert np.mean(covers) >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / 20)


def test_refusals():
    with pytest.raises(mx.MpoxjaxError, match="birth is drawn"):
        mx.extinction(LINE, gradient="birth", draws=pd.DataFrame({"birth": [1.0]}))
    with pytest.raises(mx.MpoxjaxError, match="Only the quantity 'extinction'"):
        mx.sensitivity("r0", LINE, method="ssa")
