import numpy as np
import pytest
from scipy import stats
from toy_models import SEIR, BirthDeath, Geometric, assert_within, first_passage

import mpoxjax as mx


def test_outcomes_of_geometric_brownian_motion():
    paths = 50_000
    result = mx.outcomes(
        mx.Scenario(Geometric(0.05, 0.3), {"X": 1}, 10, dt=0.5), paths=paths
    )
    chosen = result.sel(outcome=["infections", "decay_rate", "average_X"])
    assert_within(
        chosen.outcome_mean,
        [np.expm1(0.5), 0.005, np.expm1(0.5) / 0.5],
        chosen.standard_error,
        at_most=0.006,
    )
    # The peak passes a level when 1 / X, which is geometric too, falls
    # to its reciprocal.
    levels, peaks = (
        result["quantile"].values,
        result.outcome_quantiles.sel(outcome="peak").values,
    )
    assert_within(
        [first_passage(0.04, 0.3, x, 10) for x in peaks],
        1 - levels,
        np.sqrt(levels * (1 - levels) / paths),
    )
    exact = np.diff(
        stats.lognorm(0.3 * 10**0.5, scale=np.exp(0.05)).cdf(result.bin_edges[0])
    )
    assert result.final_histogram.sum() == pytest.approx(1)
    assert_within(
        result.final_histogram[0], exact, np.sqrt((exact + 1 / paths) / paths)
    )


@pytest.mark.slow
def test_without_noise_they_are_the_solution_s(float64):
    scenario = mx.Scenario(SEIR(), {"S": 1e6, "I": 10}, 200, dt=0.02)
    result, solved = (
        mx.outcomes(scenario, paths=2).outcome_mean,
        mx.solve(scenario, times=np.linspace(0, 200, 10_001)),
    )
    infected = solved.state.sel(compartment=["E", "I"]).sum("compartment")
    np.testing.assert_allclose(
        result[:3],
        [infected.max(), infected.idxmax("time"), mx.final_size(scenario)],
        rtol=5e-4,
    )


def test_stationary_law_of_immigration_and_death():
    result = mx.outcomes(
        mx.Scenario(BirthDeath(0.0, 1.0, 6.0), {}, 520),
        method="ssa",
        paths=500,
        burn_in=20,
    )
    # Samples five lifetimes apart are as good as independent.
    exact = np.diff(stats.poisson(6).cdf(result.bin_edges[0]))
    assert_within(
        result.stationary_histogram[0], exact, np.sqrt((exact + 1 / 50_000) / 50_000)
    )
    average = result.sel(outcome="average_I")
    assert_within(average.outcome_mean, 6, average.standard_error, at_most=0.02)


def test_infections_of_the_chain_are_counted_events():
    result = mx.outcomes(
        mx.Scenario(BirthDeath(0.5, 1.0), {"I": 1}, 200),
        method="ssa",
        paths=20_000,
        bins=[0, 1],
    )
    births = result.sel(outcome="infections")
    assert_within(births.outcome_mean, 1, births.standard_error, at_most=0.03)
    assert births.outcome_min == 0
    assert result.counted.sel(outcome="decay_rate") == 0


def test_rahman_s_decay_bound_holds_on_every_path():
    scenario = mx.preset("rahman-4.2").replace(horizon=3000, dt=1)
    decay = mx.outcomes(scenario, paths=1000).sel(outcome="decay_rate")
    assert decay.outcome_max < scenario.model.decay_bound() < 0
    assert decay.outcome_mean == pytest.approx(-0.0221 + np.log(30) / 3000, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The smallest counts of S_h")
@pytest.mark.slow
def test_rodents_persist_as_dinunno_s_theorem_5_3_says():
    scenario = mx.preset("dinunno-baseline").replace(
        eta_3=0.2, theta_r=10, mu_r=0.05, delta_r=0.01, horizon=1000, dt=1
    )
    result = mx.outcomes(scenario, paths=500, burn_in=200)
    floor = result.bin_edges[-2:, 1].sum()  # the least S_r plus the least I_r
    assert (
        result.outcome_min.sel(outcome="average_I_r")
        > scenario.model.rodent_persistence(floor.item())
        > 30
    )
