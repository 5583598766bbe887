"""The intervals of `prcc` and `sobol`, on quantities that NumPy computes."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from toy_models import SIR, assert_coverage

import mpoxjax as mx
from mpoxjax.verbs import prcc
from mpoxjax.verbs.by_paths import Sampled

pytestmark = pytest.mark.calibration

RUNS = 2000
RANGES = dict.fromkeys(["beta", "gamma", "sigma"], (0, 1))


def rough(points):
    """The last parameter acts like noise on the first two."""
    a, b, c = points.T
    return (a + b / 2 + np.cos(12 * np.pi * c) + 1) / 3.5


def smooth(points):
    """Its rank correlations are near 1, where Fisher's variance is too small."""
    a, b, c = points.T
    return (3 * a + 2 * b**2 + c) / 6


# Both are sums, so a parameter's Sobol' indices are its term's share of the variance.
VARIANCES = {rough: [1 / 12, 1 / 48, 1 / 2], smooth: [9 / 12, 16 / 45, 1 / 12]}


def partial_rank_correlations(quantity):
    points = stats.qmc.Sobol(3, rng=0).random(2**18)
    ranks = stats.rankdata([*points.T, quantity(points)], axis=1)
    inverse = np.linalg.inv(np.corrcoef(ranks))
    return -inverse[3, :3] / np.sqrt(inverse[3, 3] * np.diag(inverse)[:3])


def by_run(tables):
    """Return each column by (run, parameter)."""
    return {name: np.array([table[name] for table in tables]) for name in tables[0]}


def test_fisher_s_interval_and_the_p_value_on_independent_points():
    designs = np.random.default_rng(0).random((2000, 100, 3))
    correlations = [prcc._correlations(points, rough(points)) for points in designs]
    found = by_run([prcc._with_uncertainty(each, 100, 0) for each in correlations])
    assert_coverage(found["lower"], partial_rank_correlations(rough), found["upper"])
    # The last parameter has no trend, so 95% of its p-values are above 0.05.
    assert_coverage(0.05, found["p_value"][:, -1], 1)


def repeated(verb, quantity, samples, paths, monkeypatch):
    """Run a verb on many seeds. With `paths`, the quantity is a chance to sample."""
    rng = np.random.default_rng(0)

    def at(self, names, points, seed):
        if paths:
            return rng.binomial(paths, quantity(points), (8, len(points))) / paths
        return quantity(points)[None]

    monkeypatch.setattr(Sampled, "at", at)
    run = partial(verb, lambda model: model.beta, SIR(), RANGES, samples=samples)
    return by_run([run(seed=seed) for seed in range(RUNS)])


def independent(dimension, rng):
    """Stands in for an evenly spread design, which the intervals do not allow for."""
    return SimpleNamespace(random=lambda count: rng.random((count, dimension)))


@pytest.mark.long
@pytest.mark.parametrize("paths", [0, 64])
def test_prcc_on_independent_points(paths, monkeypatch):
    monkeypatch.setattr(stats.qmc, "LatinHypercube", independent)
    found = repeated(mx.prcc, rough, 256, paths, monkeypatch)
    # It takes the wider of Fisher's interval and the jackknife's.
    truth = partial_rank_correlations(rough)
    assert_coverage(found["lower"], truth, found["upper"], at_most=0.97)


@pytest.mark.long
@pytest.mark.parametrize("quantity", [rough, smooth])
def test_prcc_errs_on_the_wide_side(quantity, monkeypatch):
    found = repeated(mx.prcc, quantity, 256, 0, monkeypatch)
    truth = partial_rank_correlations(quantity)
    assert_coverage(found["lower"], truth, found["upper"], at_most=1)


def assert_sobol_covers(found, quantity, **bounds):
    shares = np.divide(VARIANCES[quantity], sum(VARIANCES[quantity]))
    for order in ("first", "total"):
        lower, upper = found[f"{order}_lower"], found[f"{order}_upper"]
        assert_coverage(lower, shares, upper, **bounds)


@pytest.mark.long
def test_sobol_s_bootstrap_on_independent_points(monkeypatch):
    monkeypatch.setattr(stats.qmc, "Sobol", independent)
    assert_sobol_covers(repeated(mx.sobol, rough, 1024, 0, monkeypatch), rough)


OSCILLATES = pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="One first-order interval covers 91% where the quantity oscillates quickly.",
)


@pytest.mark.long
@pytest.mark.parametrize(
    ("quantity", "paths"),
    [(smooth, 0), (smooth, 64), pytest.param(rough, 0, marks=OSCILLATES)],
)
def test_sobol_errs_on_the_wide_side(quantity, paths, monkeypatch):
    """Its points are spread more evenly than the bootstrap takes them to be."""
    found = repeated(mx.sobol, quantity, 256, paths, monkeypatch)
    assert_sobol_covers(found, quantity, at_most=1)
