"""The samplers against the exact laws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mpoxjax.kernels.backends.elementary import log, log1p, normal_quantile
from mpoxjax.kernels.rng.discrete import POISSON_TRIALS, RandomState, binomial
from mpoxjax.kernels.rng.quantiles import binomial_quantile
from mpoxjax.kernels.rng.rejection import binomial_by_rejection

pytestmark = pytest.mark.usefixtures("float64")
SIZE = 400_000


with_each_sampler = pytest.mark.parametrize(
    "sampler", [binomial, binomial_by_rejection]
)


@functools.partial(jax.jit, static_argnums=2)
def binomials(n, p, sampler):
    return jax.vmap(
        lambda path: RandomState(
            jnp.array([1, 2], jnp.uint32), path, jnp.array(3)
        ).binomial(0, n, p, sampler)
    )(jnp.arange(SIZE, dtype=jnp.uint32))


@jax.jit
def poissons(mean):
    dice = RandomState(jnp.array([1, 2], jnp.uint32), jnp.uint32(0), jnp.array(3))
    return dice.poisson(0, jnp.full(SIZE, mean))


def assert_follows(sample, law):
    """Chi-square on bins of about equal probability, at a level of one in 10,000."""
    edges = np.unique(law.ppf(np.linspace(0.0005, 0.9995, 200)))
    edges = edges[law.sf(edges) > 1e-5]
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    assert (sample % 1 == 0).all()
    assert (
        stats.chisquare(
            seen, np.diff(law.cdf(edges), prepend=0, append=1) * SIZE
        ).pvalue
        > 1e-4
    )


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (7, 0.5),
        (59, 0.5),
        (61, 0.5),
        (40, 0.64),
        (1000, 0.0301),
        (1000, 0.3),
        (1e6, 1e-9),
        (1e10, 1e-10),
        (1e10, 2e-9),
        (1e10, 0.4),
        (1e10, 1 - 3e-10),
        (300, 0.999),
    ],
)
@with_each_sampler
def test_binomial(n, p, sampler):
    assert_follows(np.asarray(binomials(float(n), p, sampler)), stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [1e-3, 0.01, 0.7, 9.9, 10.1, 200, 501, 1e9, 1e10])
def test_poisson(mean):
    assert_follows(np.asarray(poissons(float(mean))), stats.poisson(mean))


@pytest.mark.parametrize(
    ("n", "p", "only"),
    [
        (0, 0.5, 0),
        (9, 0, 0),
        (1e10, 1, 1e10),
        (5, -0.1, np.nan),
        (np.nan, 0.5, np.nan),
        (np.inf, 0.5, np.nan),
    ],
)
@with_each_sampler
def test_the_ends(n, p, only, sampler):
    np.testing.assert_array_equal(binomials(float(n), float(p), sampler), only)


def parameters_with_means(means):
    """Yield n and p, from the Poisson limit to a fair coin."""
    for mean in means:
        yield POISSON_TRIALS, mean / POISSON_TRIALS
        for p in (0.003, 0.1, 0.3, 0.5):
            yield np.ceil(mean / p) - (mean > 1), p


def intervals(n, p):
    """Return all likely counts, with the probabilities below each and up to each.

    They are summed from the definition, because SciPy's lose digits at large means.
    """
    reach = 12 * np.sqrt(n * p) + 30
    k = np.arange(max(0, n * p - reach) // 1, min(n, n * p + reach) + 1)
    ratios = (n - k[:-1].astype(np.longdouble)) / k[1:] * p / (1 - p)
    sums = np.append(1, ratios).cumprod().cumsum()
    up_to = (sums / sums[-1]).astype(float)
    return k, np.append(0, up_to[:-1]), up_to


@pytest.mark.parametrize(
    ("means", "margin"),
    [(np.geomspace(0.01, 499, 80), 1e-6), (np.geomspace(501, 1e9, 12), 1e-3)],
)
def test_each_count_is_the_quantile_of_its_whole_interval(means, margin):
    """Try this share of a count's probability inside each end of its interval."""
    cases = []
    for n, p in parameters_with_means(means):
        k, below, up_to = intervals(n, p)
        inside = margin * (up_to - below)
        # Near 1, a uniform number has too few digits to tell rarer counts apart.
        is_resolved = inside > np.where(up_to > 0.5, 1e-12, 1e-20)
        # A series that stands alone is held to this within six standard deviations.
        is_resolved &= (n * p <= 500) | (below > 1e-9)
        for u in (below + inside, up_to - inside):
            columns = np.array(np.broadcast_arrays(u, n, p, k))[:, is_resolved]
            cases.append(columns[:, :: 1 + len(k) // 1000])
    u, n, p, k = np.concatenate(cases, axis=1)
    np.testing.assert_array_equal(jax.jit(binomial_quantile)(u, n, p), k)


@pytest.mark.parametrize("mean", [503, 3000, 1e5, 1e9])
def test_where_the_series_stands_alone_the_law_is_right_to_seven_decimals(mean):
    for n, p in parameters_with_means([mean]):
        k, below, up_to = intervals(n, p)
        chosen = np.resize(np.flatnonzero(up_to - below > 2e-7), 400_000)
        for u in (below[chosen] + 1e-7, up_to[chosen] - 1e-7):
            found = jax.jit(binomial_quantile)(*np.broadcast_arrays(u, n, p))
            np.testing.assert_array_equal(found, k[chosen])


def test_the_farthest_uniform_numbers_give_far_counts():
    u = np.array([2.0**-63, 1 - 2.0**-53, 1])
    for n, p in parameters_with_means([0.01, 9, 11, 40, 499, 502, 1e9]):
        k, _, up_to = intervals(n, p)
        low, *high = jax.jit(binomial_quantile)(*np.broadcast_arrays(u, n, p))
        assert low == 0 or 1e-21 < up_to[k == low].item() < 1e-17
        assert k[up_to.searchsorted(1 - 1e-12)] <= min(high) <= max(high) <= k[-1]


def test_with_the_same_random_numbers_a_count_rises_with_its_probability():
    chances = [0.009, 0.0101, 0.1, 0.499, 0.501, 0.9, 0.991]
    counts = [binomials(1000.0, p, binomial) for p in chances]
    assert np.diff(counts, axis=0).min() == 0
    assert np.max(counts[4] - counts[3]) <= 3


@with_each_sampler
def test_a_draw_does_not_depend_on_its_neighbours(sampler):
    @jax.jit
    def draw(n):
        dice = RandomState(jnp.array([1, 2], jnp.uint32), jnp.uint32(0), jnp.array(3))
        return dice.binomial(0, n, 0.2, sampler)

    sizes = np.array([0, 3, 49, 51, 200, 2400, 1e9])
    which = np.random.default_rng(0).integers(len(sizes), size=20_000)
    among_equals = np.array([draw(np.full(len(which), n)) for n in sizes])
    expected = among_equals[which, np.arange(len(which))]
    np.testing.assert_array_equal(draw(sizes[which]), expected)


def test_the_functions_that_the_quantiles_are_made_of():
    x = np.geomspace(1e-300, 1e300, 5001)
    np.testing.assert_allclose(log(jnp.array(x)), np.log(x), rtol=1e-15, atol=1e-16)
    p = np.geomspace(1e-40, 0.5, 5001)
    np.testing.assert_allclose(log1p(jnp.array(-p)), np.log1p(-p), rtol=1e-15)
    u = np.geomspace(2.0**-63, 0.5, 5001)
    u = np.concatenate([u, 1 - u[u > 1e-15]])
    z = normal_quantile(jnp.array(u))
    np.testing.assert_allclose(z, special.ndtri(u), rtol=1e-9)
