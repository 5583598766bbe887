import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import stats
from toy_models import assert_within

from mpoxjax.kernels.backends.cpu import options_for, tuned_for
from mpoxjax.kernels.backends.elementary import exp_and_mean, expm1, log32
from mpoxjax.kernels.rng import threefry as random

ZEROS, ONES, PI = (
    (0, 0, 0, 0),
    (0xFFFFFFFF,) * 4,
    (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
)


@pytest.mark.parametrize(
    ("rounds", "counter_and_key", "expected"),
    [  # the known answers published with Random123 by Salmon et al.
        (13, ZEROS, (0x9D1C5EC6, 0x8BD50731)),
        (13, ONES, (0xFD36D048, 0x2D17272C)),
        (13, PI, (0xBA3E4725, 0xF27D669E)),
        (20, ZEROS, (0x6B200159, 0x99BA4EFE)),
        (20, ONES, (0x1CB996FC, 0xBB002BE7)),
        (20, PI, (0xC4923A9C, 0x483DF7A0)),
    ],
)
@pytest.mark.parametrize("xp", [np, jnp])
def test_known_answers(rounds, counter_and_key, expected, xp):
    words = xp.array(counter_and_key, np.uint32)
    assert (
        tuple(
            int(w[0]) for w in random.threefry(words[2:], words[:1], words[1:2], rounds)
        )
        == expected
    )


def test_twenty_rounds_are_jax_s_own_threefry():
    key, a, b = (
        np.array([7, 11], np.uint32),
        np.arange(100, dtype=np.uint32),
        np.full(100, 5, np.uint32),
    )
    theirs = threefry2x32_p.bind(np.full(100, key[0]), np.full(100, key[1]), a, b)
    np.testing.assert_array_equal(random.threefry(key, a, b, 20), theirs)


def test_words_survive_travelling_as_floats():
    key, path = np.array([1, 2], np.uint32), np.arange(200_000, dtype=np.uint32)
    a, b = random.threefry(key, path, path)
    words = jax.jit(tuned_for("cpu", random.words), compiler_options=options_for("cpu"))
    np.testing.assert_array_equal(words(key, path, path), (a, b))


@jax.jit
def draw(keys, step):
    return jnp.stack(
        random.normals(keys[:, 0], jnp.arange(2**20, dtype=jnp.uint32), step, [()] * 8)
    )


def sample(seed=0, step=0):
    return np.asarray(draw(random.seed_keys(seed), step), float)


def test_normals_have_the_normal_law():
    z = sample().ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-4
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert_within(
            np.mean(z**power), mean, np.sqrt(variance / z.size), at_most=0.006
        )


def test_tails():
    levels, counts, total = np.array([3, 4, 4.5, 5]), 0, 0
    for step in range(12):
        z = sample(step=step).ravel()
        far = z[np.abs(z) > 3]
        counts, total = (
            counts
            + np.array([[np.sum(side * far > x) for x in levels] for side in (1, -1)]),
            total + z.size,
        )
    expected = total * stats.norm.sf(levels)
    assert_within(counts, expected, np.sqrt(expected))


def test_precision_and_largest_value():
    a, b = np.random.default_rng(0).integers(0, 2**32, (2, 10**6), dtype=np.uint32)
    a[:2], b[:2] = (0, 2**32 - 1), 0
    radius, angle = (
        np.sqrt(-2 * np.log(((a >> 1) + 0.5) / 2**31)),
        b.view(np.int32) * np.pi / 2**32,
    )
    exact = radius * np.sin(angle), radius * np.cos(angle) * np.where(b & 1, -1, 1)
    got = np.array(random.normal_pair(jnp.asarray(a), jnp.asarray(b)))
    assert np.abs(got - exact)[:, radius > 0.02].max() < 2e-6
    # The float32 spacing of uniforms next to 1.
    assert np.abs(got - exact).max() < 2.5e-4
    assert np.abs(got).max() == pytest.approx(np.sqrt(64 * np.log(2)), rel=1e-6)


def test_independence_across_channels_steps_seeds_and_paths():
    base = sample()
    others = (
        sample(step=1),
        sample(step=random.AFTER_EVENT),
        sample(seed=1),
        sample(seed=2**32),
        np.roll(base, 1, 1),
    )
    rows = np.concatenate([base, *others])
    for values in (rows, rows**2):
        z = np.corrcoef(values)[np.triu_indices(len(values), 1)] * np.sqrt(
            values.shape[1]
        )
        assert np.abs(z).max() < stats.norm.isf(1e-4 / 2 / z.size)


def test_the_two_normals_of_a_pair_are_jointly_uniform():
    counts = np.histogram2d(
        *stats.norm.cdf(sample()[:2]), bins=32, range=[[0, 1], [0, 1]]
    )[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_log32():
    x = np.exp(np.random.default_rng(0).uniform(-80, 80, 10**5) ** 3 / 6400).astype(
        np.float32
    )
    np.testing.assert_allclose(
        log32(jnp.asarray(x)), np.log(x.astype(float)), rtol=3e-7, atol=1e-12
    )


@pytest.mark.parametrize(
    ("dtype", "reach", "tolerance"), [(np.float64, 700, 1e-13), (np.float32, 10, 1e-6)]
)
def test_exponential(float64, dtype, reach, tolerance):
    x = (reach * np.linspace(-1, 1, 10_000) ** 5).astype(dtype)
    exp, mean = jax.jit(exp_and_mean)(x)
    np.testing.assert_allclose(exp, np.exp(x.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(mean, np.expm1(x.astype(float)) / x, rtol=tolerance)
    np.testing.assert_allclose(expm1(x), np.expm1(x.astype(float)), rtol=tolerance)
    exp, mean = exp_and_mean(jnp.array([0, -1e30, -np.inf, 1e30, np.nan], dtype))
    np.testing.assert_array_equal(exp, [1, 0, 0, np.inf, np.nan])
    np.testing.assert_allclose(mean, [1, 1e-30, 0, np.inf, np.nan], rtol=1e-6)
