"""Splitting, sequential stopping and derivatives."""

import numpy as np
import pytest
from toy_models import (
    BirthDeath,
    Geometric,
    Jumping,
    assert_coverage,
    assert_within,
    first_passage,
)

import mpoxjax as mx

COMMON = mx.Scenario(Geometric(0.05, 0.4), {"X": 10}, 50)


@pytest.mark.slow
def test_splitting_reaches_one_in_ten_million():
    result = mx.extinction(
        mx.Scenario(Geometric(0.15, 0.3), {"X": 1000}, 200), estimator="splitting"
    )
    assert result.standard_error < 0.05 * result.probability
    assert_within(result.probability, 9.99791e-8, result.standard_error, at_most=4e-9)
    assert result.lower < result.probability == result["cumulative"][-1] < result.upper


def test_splitting_on_a_grid_and_at_the_ends():
    result = mx.extinction(
        COMMON.replace(dt=2),
        estimator="splitting",
        paths=1,
        grid={"X": [0, 10]},
        times=[7, 50],
    )
    assert (result.paths == 16 * 4096).all()
    assert result.lower[0] < result.probability[0] == 1
    assert_within(
        result["cumulative"][1],
        first_passage(0.05, 0.4, 10, np.array([7, 50])),
        result.standard_error[1],
        at_most=0.008,
    )


def test_splitting_the_integer_chain():
    scenario = mx.Scenario(BirthDeath(2.0, 1.0), {"I": 20}, 40)
    result = mx.extinction(
        scenario, method="ssa", estimator="splitting", established=60, paths=1
    )
    assert result.standard_error < 0.2 * result.probability
    assert_within(result.probability, 2.0**-20, result.standard_error, at_most=2e-7)


def test_splitting_with_jumps_agrees_with_direct_sampling():
    scenario = mx.Scenario(
        Jumping(r=-0.1, s=0.3, baseline=0.5, excitation=0.3), {"X": 5}, 20, dt=1
    )
    direct, split = (
        mx.extinction(scenario, paths=100_000, estimator=name)
        for name in ("direct", "splitting")
    )
    assert_within(
        split.probability,
        direct.probability,
        np.hypot(split.standard_error, direct.standard_error),
        at_most=0.005,
    )


def test_each_cell_stops_at_its_own_precision():
    result = mx.extinction(
        COMMON.replace(dt=50), precision=0.002, grid={"X": [10, 1e3, 1e12]}
    )
    assert ((result.upper - result.lower) / 2 <= 0.002).all()
    needed = 1.96**2 * result.probability * (1 - result.probability) / 0.002**2
    # The next whole slice.
    np.testing.assert_allclose(result.paths, needed, atol=4096 + 500)
    assert result.paths[0] > result.paths[1] > result.paths[2] == 4096
    with pytest.warns(mx.MpoxjaxWarning, match="cap of 5,000"):
        assert (
            mx.extinction(COMMON.replace(dt=50), precision=0.002, paths=5000).paths
            == 5000
        )


@pytest.mark.parametrize(("start", "precision"), [(10, 0.008), (1e5, 0.0004)])
@pytest.mark.long
@pytest.mark.calibration
def test_coverage_stays_near_95_percent_under_sequential_stopping(start, precision):
    scenario = COMMON.replace(dt=50, X=start)
    results = [
        mx.extinction(scenario, precision=precision, seed=seed) for seed in range(600)
    ]
    assert np.mean([result.paths for result in results]) > 2 * 4096
    lower, upper = np.transpose([(each.lower, each.upper) for each in results])
    assert_coverage(lower, first_passage(0.05, 0.4, start, 50), upper)


@pytest.mark.parametrize("dt", [0.5, 10])
def test_derivatives_of_the_inverse_gaussian_law(dt):
    result = mx.extinction(COMMON.replace(dt=dt), paths=100_000, gradient=True)
    exact = [
        (
            first_passage(0.05 + a, 0.4 + b, 10, 50)
            - first_passage(0.05 - a, 0.4 - b, 10, 50)
        )
        / 2e-6
        for a, b in 1e-6 * np.eye(2)
    ]
    assert (result.derivative_error < 0.02 * np.abs(exact)).all()
    assert_within(result.derivative, exact, result.derivative_error, at_most=0.03)
    np.testing.assert_allclose(
        result["index"], result.derivative * [0.05, 0.4] / result.probability
    )
    assert (
        result.probability
        == mx.extinction(COMMON.replace(dt=dt), paths=100_000).probability
    )


def test_derivatives_of_the_mean():
    scenario = mx.Scenario(Jumping(r=-0.2, s=0.2, baseline=0.8), {"X": 1}, 2, dt=1)
    names = ["r", "s", "size", "baseline"]
    result = mx.simulate(
        scenario, paths=100_000, gradient=names, times=[1], grid={"r": [-0.2]}
    )
    found = result.sel(compartment="X").squeeze()
    mean = np.exp(2 * (-0.2 + 0.4 * (1 - np.exp(-6))))
    in_size = 1.6 * (1 - 7 * np.exp(-6)) * mean
    in_baseline = (1 - np.exp(-6)) * mean
    exact = [2 * mean, 0, in_size, in_baseline]
    assert_within(found.derivative, exact, found.derivative_error, at_most=0.08)


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (COMMON, {"gradient": True, "estimator": "splitting"}, "neither"),
        (COMMON, {"estimator": "split"}, "Did you mean 'splitting'"),
        (COMMON, {"precision": 0}, "precision = 0"),
        (COMMON, {"established": 0.5}, "established = 0.5"),
    ],
)
def test_refusals(scenario, options, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.extinction(scenario, **options)


def test_a_derivative_that_no_path_saw_is_not_zero():
    with pytest.warns(mx.MpoxjaxWarning, match="too few paths"):
        assert (
            mx.extinction(COMMON.replace(X=1e12, dt=10), paths=100, gradient=True)
            .derivative.isnull()
            .all()
        )
