import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from toy_models import SEIR, SIS, BirthDeath, Reverting, assert_within

import mpoxjax as mx


def assert_counts_follow(samples, probabilities):
    counts, expected = (
        np.bincount(samples.astype(int), minlength=len(probabilities)),
        probabilities * len(samples),
    )
    common = np.flatnonzero(expected > 10)
    pooled = [
        np.append(values[common], len(samples) - values[common].sum())
        for values in (counts, expected)
    ]
    assert stats.chisquare(*pooled).pvalue > 1e-4


def final_counts(scenario, paths=40_000):
    result = mx.simulate(
        scenario,
        method="ssa",
        paths=paths,
        keep=paths,
        times=[scenario.horizon / 3, scenario.horizon],
    )
    assert (result.trajectories % 1 == 0).all()
    return result.trajectories.values[:, -1, -1]


def test_birth_and_death():
    result = mx.extinction(
        mx.Scenario(BirthDeath(0.5, 0.4), {"I": 3}, 20),
        method="ssa",
        paths=100_000,
        times=[1, 5, 20],
    )
    growth = np.exp(0.1 * result.time.values)
    exact = (0.4 * (growth - 1) / (0.5 * growth - 0.4)) ** 3
    assert_within(result["cumulative"], exact, np.sqrt(exact * (1 - exact) / 100_000))


def seasonal_mean(t):
    w = 2 * np.pi / 3
    return 8 * (1 - np.exp(-t / 2)) + 4 * (
        np.cos(w * t) / 2 + w * np.sin(w * t) - np.exp(-t / 2) / 2
    ) / (0.25 + w * w)


@pytest.mark.parametrize(
    ("immigration", "mean"),
    [
        (4.0, 8 * (1 - np.exp(-2.5))),
        (mx.Seasonal(4.0, 1.0, period=3), seasonal_mean(5)),
        (mx.Piecewise(0.0, 9.0, start=4.1), 18 * (1 - np.exp(-0.45))),
        (
            lambda t: jnp.where((t > 4) & (t < 4.02), 200.0, 0.0),
            400 * (np.exp(-0.49) - np.exp(-0.5)),
        ),
    ],
)
def test_immigration_and_death_is_poisson_at_any_immigration_rate(immigration, mean):
    final = final_counts(mx.Scenario(BirthDeath(0.0, 0.5, immigration), {}, 5), 20_000)
    assert_counts_follow(final, stats.poisson(mean).pmf(np.arange(60)))


def test_master_equation_of_a_small_sis():
    infected = np.arange(13)
    generator = np.diag((1.2 * infected * (12 - infected) / 12)[:-1], 1) + np.diag(
        0.5 * infected[1:], -1
    )
    law = linalg.expm(4 * (generator - np.diag(generator.sum(1))))[2]
    assert_counts_follow(
        final_counts(mx.Scenario(SIS(1.2, 0.5), {"S": 10, "I": 2}, 4)), law
    )


def test_a_path_with_no_rate_left_ends_cleanly():
    result = mx.simulate(
        mx.Scenario(SIS(0.3, 0.0), {"S": 5, "I": 1}, 1e9),
        method="ssa",
        paths=100,
        grid={"I": [0, 1]},
    )
    np.testing.assert_array_equal(result.state_mean[:, -1], [[5, 0], [0, 6]])
    assert (result.failed == 0).all()


def test_running_out_of_events_is_a_failure_and_establishment_is_not():
    scenario = mx.Scenario(BirthDeath(2.0, 1.0), {"I": 1}, 100)
    with pytest.warns(mx.MpoxjaxWarning, match="established="):
        assert_within(
            mx.extinction(scenario, method="ssa", paths=2000, max_events=500).failed,
            1000,
            np.sqrt(500),
        )
    result = mx.extinction(scenario, method="ssa", paths=100_000, established=4)
    # The gambler's ruin.
    assert_within(result.probability, 7 / 15, result.standard_error, at_most=0.003)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (mx.preset("rahman-4.3"), r"Brownian noise. Use scenario.without_noise\(\)"),
        (
            mx.preset("dinunno-baseline").replace(
                **{f"sigma_{k}": 0 for k in range(1, 9)}
            ),
            "has jumps",
        ),
        (
            mx.Scenario(SIS(0.3, 0.2), {"S": 9.5, "I": 1}, 1),
            "S = 9.5 is not a whole number",
        ),
        (mx.Scenario(Reverting(1.0, 1.0), {"X": 1}, 1), "gives only a drift"),
    ],
)
def test_refusals(scenario, message, compilations):
    with compilations() as compiled, pytest.raises(mx.MpoxjaxError, match=message):
        mx.extinction(scenario, method="ssa")
    assert compiled == []


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-9), (False, 1e-3)])
def test_branching_closed_form_and_derivative_near_the_threshold(double, tolerance):
    with jax.enable_x64(double):
        births = 1 + jnp.array([-0.5, 0, 1e-6 if double else 1e-3, 1])
        solve = jax.value_and_grad(
            lambda b: mx.branching(mx.Scenario(BirthDeath(b, 1.0), {"I": 3}, 1))
        )
        values, slopes = (np.array(x, float) for x in jax.vmap(solve)(births))
    births = np.array(births, float)
    np.testing.assert_allclose(
        1 - values, 1 - np.minimum(1, births**-3), rtol=tolerance, atol=1e-4 * tolerance
    )
    np.testing.assert_allclose(
        slopes[[0, 2, 3]], [0, *(-3 * births[2:] ** -4)], rtol=tolerance, atol=1e-12
    )


def test_branching_with_an_exposed_class(float64):
    for exposed, infectious in itertools.product([0, 2], [0, 1]):
        from_infectious = 0.26 * 0.31 / (0.6 * 0.3)
        exact = (
            (0.3 * from_infectious + 0.01) / 0.31
        ) ** exposed * from_infectious**infectious
        assert mx.branching(
            mx.Scenario(SEIR(), {"E": exposed, "I": infectious}, 1)
        ) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(
    "scenario",
    [
        mx.Scenario(SEIR(mu=1e-6), {"S": 1e6, "E": 1, "I": 1}, 500),
        mx.preset("liu-fig4")
        .without_noise()
        .replace(
            initial=[1e6, 0, 0, 0, 1e6, 1, 0], mu_h=1e-6, mu_a=1e-6, Pi_h=1, Pi_a=1
        )
        .replace(beta_a1=0.15, gamma_a=0.2, beta_h=0.6, gamma_2=0.2),
    ],
    ids=["exposed class", "two hosts"],
)
def test_branching_agrees_with_the_chain_in_a_large_population(float64, scenario):
    result = mx.extinction(scenario, method="ssa", paths=50_000, established=60)
    assert 0.1 < result.probability < 0.9
    assert_within(
        result.probability, mx.branching(scenario), result.standard_error, at_most=0.004
    )
