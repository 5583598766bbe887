"""A stochastic fit takes the particles that its filters' noise calls for."""

import numpy as np
import pandas as pd
import pytest
from fitted_models import Arrivals
from scipy import stats

import mpoxjax as mx
from mpoxjax.ensemble.execution.resources import Resources
from mpoxjax.inference.data import make_problem
from mpoxjax.inference.fitting.effort import particles_needed
from mpoxjax.inference.likelihoods.filtering import Purpose, make_filtering

pytestmark = pytest.mark.usefixtures("float64")
DAYS = 8
COUNT = 20
BOUNDS = {"rate": np.array([1.0, 100.0])}


def needed_at(rate, most):
    data = pd.DataFrame({"cases": COUNT}, np.arange(1, DAYS + 1))
    problem = make_problem(mx.Scenario(Arrivals(20.0), {}, DAYS, dt=1), data, None)
    filtering = make_filtering("fit", problem, Resources(), "leap", most, 0, BOUNDS)
    return particles_needed(filtering, Purpose.NOISE_IN_SAMPLE, np.array([rate]))


def variance_with_one_particle(rate):
    """The days are independent, so their weights' relative variances add up."""
    arrivals = np.arange(400)
    chances, weights = (
        stats.poisson.pmf(arrivals, rate),
        stats.poisson.pmf(COUNT, arrivals),
    )
    return DAYS * (chances @ weights**2 / (chances @ weights) ** 2 - 1)


@pytest.mark.parametrize("rate", [20.0, 40.0, 46.0])
def test_the_particles_keep_the_variance_near_a_fifth(rate):
    needed = needed_at(rate, most=4096)
    exact = max(variance_with_one_particle(rate) / 0.2, 128)
    # It is rounded up to a power of 2, from a variance that is known to a quarter.
    assert exact / 2 < needed < 4 * exact


def test_a_point_that_some_filters_find_impossible_takes_all_the_particles():
    assert needed_at(0.002, most=2048) == 2048
