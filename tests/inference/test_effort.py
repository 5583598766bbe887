"""A stochastic fit takes the particles that its filters' noise calls for."""

import numpy as np
import pandas as pd
import pytest
from fitted_models import Arrivals
from scipy import stats

import mpoxjax as mx
from mpoxjax.ensemble.execution.resources import Resources
from mpoxjax.inference.data import make_problem
from mpoxjax.inference.fitting.effort import Occasion, particles_needed
from mpoxjax.inference.fitting.iterated import _Search
from mpoxjax.inference.likelihoods.filtering import make_filtering

pytestmark = pytest.mark.usefixtures("float64")
DAYS = 8
COUNT = 20
BOUNDS = {"rate": np.array([1.0, 100.0])}


def filtering(particles):
    data = pd.DataFrame({"cases": COUNT}, np.arange(1, DAYS + 1))
    problem = make_problem(mx.Scenario(Arrivals(20.0), {}, DAYS, dt=1), data, None)
    return make_filtering("fit", problem, Resources(), "leap", particles, 0, BOUNDS)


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
    needed = particles_needed(filtering(4096), np.array([rate]), Occasion.SAMPLE)
    exact = max(variance_with_one_particle(rate) / 0.2, 128)
    # It is rounded up to a power of 2, from a variance that is known to a quarter.
    assert exact / 2 < needed < 4 * exact


def test_a_point_that_some_filters_find_impossible_takes_all_the_particles():
    assert particles_needed(filtering(2048), np.array([0.002]), Occasion.SAMPLE) == 2048


@pytest.mark.parametrize(("rate", "particles"), [(20, 512), (90, 2048)])
def test_swarms_grow_only_where_the_filters_are_noisy(rate, particles):
    search = _Search(filtering(2048), BOUNDS, starts=1)
    share = np.log(rate) / np.log(100)
    stage = {"swarms": np.full((1, 512, 1), np.log(share / (1 - share)))}
    swarms = search.filtering_pass(stage, number=10, iterations=40)["swarms"]
    assert swarms.shape == (1, particles, 1)
