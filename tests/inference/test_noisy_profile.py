"""A stochastic fit's intervals, against profile likelihoods that are known exactly."""

import numpy as np
import pandas as pd
import pytest
from fitted_models import Arrivals
from scipy import optimize, stats

import mpoxjax as mx
from mpoxjax.inference.fitting import importance
from mpoxjax.inference.fitting.noisy_profile import ROUNDS, Profiles

DROP = stats.chi2(1).ppf(0.95) / 2
# An end's drop is the difference of two log-likelihoods, each measured to within 0.1.
TOLERANCE = 4 * np.hypot(0.1, 0.1)


def intervals(exact, estimate, noise=0.45, seed=0):
    """The fit's own steps, with an unbiased likelihood whose logarithm is noisy."""
    rng = np.random.default_rng(seed)

    def noisy(points, done=0):
        return exact(points) + rng.normal(-(noise**2) / 2, noise, len(points))

    pool = importance.first_pool(noisy, len(estimate), 200, rng)
    while pool.effective_size < 200:
        proposal = importance.adapted_proposal(pool, 200, rng)
        pool = importance.extended(pool, proposal, noisy, rng)
    profiles = Profiles(noisy, pool, seed)
    stage = profiles.first_stage(np.array(estimate))
    for number in range(ROUNDS):
        stage = profiles.next_stage(stage, number)
    return profiles.intervals(stage)


def parabola(x, centre, deviation):
    return ((x - centre) / deviation) ** 2 / 2


def test_a_steep_side_a_flat_side_and_a_parameter_that_does_nothing():
    def wall(x):
        return np.exp(-12 * (x - 0.4))

    found = intervals(
        lambda x: -wall(x[:, 0]) - parabola(x[:, 1], 0.5, 0.02), [0.9, 0.5, 0.5]
    )
    lower, upper = found.ends
    assert (upper[0], lower[2], upper[2]) == (1, 0, 1)
    drops = [wall(lower[0]), *parabola(found.ends[:, 1], 0.5, 0.02)]
    np.testing.assert_allclose(drops, DROP, atol=TOLERANCE)


def test_a_thin_curved_ridge():
    def ridge(x):
        across = parabola(x[:, 1], 0.1 + 0.8 * x[:, 0] ** 2, 1e-3)
        return -parabola(x[:, 0], 0.5, 0.1) - across

    first, second = intervals(ridge, [0.5, 0.3]).ends.T
    along = np.array([first, np.sqrt((second - 0.1) / 0.8)])
    np.testing.assert_allclose(parabola(along, 0.5, 0.1), DROP, atol=TOLERANCE)


def test_a_funnel_whose_sample_lies_at_the_wide_end():
    def funnel(x):
        width = 0.02 * np.exp(6 * (x[:, :1] - 0.5))
        return -parabola(x[:, 0], 0.5, 0.1) - parabola(x[:, 1:], 0.5, width).sum(1)

    ends = intervals(funnel, [0.5] * 4).ends[:, 0]
    np.testing.assert_allclose(parabola(ends, 0.5, 0.1), DROP, atol=TOLERANCE)


def test_a_maximum_in_a_corner_that_the_search_missed():
    found = intervals(lambda x: -50 * x.sum(axis=1), [0.03, 0.02])
    np.testing.assert_allclose(found.higher_point, 0, atol=TOLERANCE / 50)
    np.testing.assert_array_equal(found.ends[0], 0)
    np.testing.assert_allclose(50 * found.ends[1], DROP, atol=TOLERANCE)


def test_an_interval_stops_where_the_data_become_impossible():
    found = intervals(lambda x: np.where(x[:, 0] < 0.3, -np.inf, -x[:, 0]), [0.31])
    np.testing.assert_allclose(found.ends[:, 0], [0.3, 1], atol=1e-3)
    assert found.ends[0, 0] >= 0.3
    assert found.errors.max() < TOLERANCE


def test_filters_that_disagree_widely_leave_a_large_error():
    found = intervals(lambda x: -parabola(x[:, 0], 0.5, 0.1), [0.5], noise=2.0)
    assert found.errors.min() > 0.2


@pytest.mark.long
def test_intervals_cover_the_truth():
    """Three correlated normal means, whose exact intervals cover 95% of the time."""
    runs, rng = 1000, np.random.default_rng(0)
    covariance = 0.03**2 * (0.8 + 0.2 * np.eye(3))
    covered = []
    for seed in range(runs):
        seen = rng.multivariate_normal([0.5] * 3, covariance)
        law = stats.multivariate_normal(seen, covariance)
        lower, upper = intervals(law.logpdf, seen, seed=seed).ends
        covered.append((lower < 0.5) & (upper > 0.5))
    error = np.sqrt(0.95 * 0.05 / runs)
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * error)


class Scattered(Arrivals):
    size: float = 5.0

    def observe(self, t, y, incidence):
        return {"cases": mx.NegativeBinomial(incidence["arrivals"] + 0.5, self.size)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(not identified|at a bound)")
def test_a_fit_s_ends_are_those_of_the_exact_profile(tmp_path):
    """Each day's arrivals are Poisson, so the likelihood is a product of sums."""
    counts = np.array([14, 25, 19, 31, 16, 22, 12, 24])
    bounds = {"rate": (1, 200), "size": (0.5, 1000)}
    arrivals = np.arange(400)[:, None]

    def exact(rate, size):
        reports = stats.nbinom.pmf(counts, size, size / (size + arrivals + 0.5))
        return np.log((stats.poisson.pmf(arrivals, rate) * reports).sum(0)).sum()

    def profile(name, value):
        (other,) = bounds.keys() - {name}
        return -optimize.minimize_scalar(
            lambda x: -exact(**{name: value, other: np.exp(x)}),
            bounds=np.log(bounds[other]),
        ).fun

    def fitted():
        return mx.fit(
            mx.Scenario(Scattered(10.0), {}, 8, dt=1),
            pd.DataFrame({"cases": counts}, np.arange(1, 9)),
            bounds,
            method="leap",
            particles=256,
            iterations=10,
            starts=1,
            checkpoint=tmp_path,
        )

    result = fitted()
    (least_rate, least_size), (most_rate, most_size) = result.lower, result.upper
    highest = max(profile("size", size) for size in np.geomspace(10, 1000, 20))
    ends = [("rate", least_rate), ("rate", most_rate), ("size", least_size)]
    drops = [highest - profile(name, float(end)) for name, end in ends]
    np.testing.assert_allclose(drops, DROP, atol=TOLERANCE)
    assert most_size == 1000
    assert result.identical(fitted())
