"""The mean time to extinction and the quasi-stationary law, against exact ones."""

import numpy as np
import pytest
import xarray as xr
from toy_models import SIS, Geometric, assert_coverage, assert_within

import mpoxjax as mx

SMALL = mx.Scenario(SIS(1.5, 1.0), {"S": 19, "I": 1}, 1)


def test_the_sis_chain_among_20():
    result = mx.persistence(SMALL, method="ssa", duration=30)
    assert_within(result.mean_time, 6.001646, result.standard_error, at_most=0.05)
    assert_within(result.rate, 1 / 13.784210, result.rate_error, at_most=0.0005)
    infected = result.sel(compartment="I")
    assert infected.quasi_stationary_mean == pytest.approx(5.954687, rel=0.005)
    # Each bin holds one count, and only a path with one case can die out.
    one_case = infected.quasi_stationary_histogram[2]
    assert one_case == pytest.approx(1 / 13.784210, rel=0.02)


@pytest.mark.long
def test_a_grid_of_sizes_with_a_checkpoint(tmp_path):
    options = {"method": "ssa", "grid": {"S": [49, 199]}, "checkpoint": tmp_path}
    result = mx.persistence(SMALL, **options)
    exact = np.array([31.744037, 675_387.16])
    assert_within(result.mean_time, exact, result.standard_error, at_most=exact / 40)
    assert (result.upper / result.mean_time < 1.1).all()
    rate = 1 / np.array([98.790944, 2_094_831.6])
    assert_within(result.rate, rate, result.rate_error, at_most=rate / 40)
    xr.testing.assert_identical(mx.persistence(SMALL, **options), result)
    times, distribution = mx.plot.draw(result).axes
    assert times.get_yscale() == "log"
    assert len(distribution.patches) == 2


@pytest.mark.long
@pytest.mark.calibration
def test_the_intervals_cover():
    options = {"method": "ssa", "duration": 30}
    results = [mx.persistence(SMALL, seed=seed, **options) for seed in range(400)]
    lower, upper = np.transpose([(each.lower, each.upper) for each in results])
    assert_coverage(lower, 6.001646, upper)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*had not settled")
def test_a_diffusion_s_mean_time_of_first_passage():
    """The logarithm falls at 1 a day, so that takes ln(X) days."""
    scenario = mx.Scenario(Geometric(-0.875, 0.5), {"X": 20}, 8)
    result = mx.persistence(scenario, duration=12)
    assert_within(
        result.mean_time,
        np.log(20),
        result.standard_error + result.step_error,
        at_most=0.04,
    )


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"beta": mx.Seasonal(1.5, 0.1)}, "ssa", "do not change with time"),
        ({"I": 0}, "ssa", "extinct from the start"),
        ({}, "auto", "has no noise here"),
    ],
)
def test_refusals(changes, method, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.persistence(SMALL.replace(**changes), method=method)
