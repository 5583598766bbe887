"""Streamed quantiles against those of the whole sample."""

import functools

import numpy as np
import pytest
from stored_studies import outbreak

import mpoxjax as mx
from mpoxjax.ensemble.statistics.partials import (
    SLICE,
    empty_partial,
    merge,
    streamed_quantiles,
)
from mpoxjax.ensemble.statistics.summary import Summary

LEVELS = np.array([0.001, 0.025, 0.5, 0.75, 0.999])
LAWS = {
    "heavy tail": lambda rng, shape: rng.lognormal(0, 3, shape),
    "both signs": lambda rng, shape: rng.normal(0, 1, shape),
    "a gap at the median": lambda rng, shape: (
        rng.random(shape) + 100 * (rng.random(shape) < 0.5)
    ),
}


def streamed(sample, places):
    """Return the quantiles of each row of the sample, merged slice by slice."""
    summary = Summary(LEVELS, places)
    partials = []
    for start in range(0, sample.shape[1], SLICE):
        _, partial = summary(sample[:, start : start + SLICE])
        partials.append(partial)
    empty = empty_partial(partials[0], len(sample))
    return streamed_quantiles(functools.reduce(merge, partials, empty))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("paths", [SLICE + 1, 50_000, 1_000_000])
@pytest.mark.parametrize(("places", "standard_errors"), [(64, 0.5), (16, 2)])
def test_the_error_in_level_is_a_share_of_the_sampling_error(
    law, paths, places, standard_errors
):
    sample = LAWS[law](np.random.default_rng(0), (4, paths))
    quantiles = streamed(sample, places)
    reached = (sample[:, None] <= quantiles[..., None]).mean(-1)
    sampling_error = np.sqrt(LEVELS * (1 - LEVELS) / paths)
    allowed = standard_errors * sampling_error + 2 / paths
    assert (np.abs(reached - LEVELS) <= allowed).all()


@pytest.mark.parametrize("spread", [0.3, 30, 3000])
def test_the_quantiles_of_integers_are_exact(spread):
    rng = np.random.default_rng(0)
    sample = np.round(rng.normal(1e6, spread, (8, 100_000)))
    sample[rng.random(sample.shape) < 0.1] = np.nan
    expected = np.nanquantile(sample, LEVELS, axis=1).T
    np.testing.assert_allclose(streamed(sample, 512), expected, rtol=1e-15)


def test_slices_without_a_path_are_passed_over():
    sample = np.random.default_rng(0).poisson(20, (4, 3 * SLICE)).astype(float)
    sample[0] = np.nan
    sample[1, : 2 * SLICE] = np.nan
    sample[2, SLICE:] = np.nan
    quantiles = streamed(sample, 64)
    assert np.isnan(quantiles[0]).all()
    expected = np.nanquantile(sample[1:], LEVELS, axis=1).T
    np.testing.assert_allclose(quantiles[1:], expected, rtol=1e-12)


def test_the_median_final_size_of_an_outbreak_that_may_not_take_off():
    scenario = outbreak(0.2).replace(S=99, I=1, horizon=500)
    paths = 5 * SLICE
    options = {"method": "ssa", "paths": paths, "keep": paths, "times": [500]}
    one_worker = mx.simulate(scenario, workers=1, **options)
    two_workers = mx.simulate(scenario, workers=2, **options)
    expected = np.quantile(one_worker.trajectories, one_worker["quantile"], axis=0)
    np.testing.assert_allclose(one_worker.state_quantiles, expected, rtol=1e-12)
    assert one_worker.identical(two_workers)


@pytest.mark.parametrize("length", [3, 256, 257, 1000, SLICE - 1, SLICE])
def test_a_slice_is_summarised_exactly_whatever_its_order(length):
    rng = np.random.default_rng(0)
    levels = np.linspace(0.001, 0.999, 200)
    rising = np.arange(length, dtype=float)
    constant = np.full(length, 0.1)
    random = rng.normal(size=(100, length))
    rows = np.array([*random, rising, -rising, rising % 16, constant])
    rows[::5, ::7] = np.nan

    moments, partial = Summary(levels, 16, sketched=False)(rows)

    quantiles = np.nanquantile(rows, levels, axis=1).T
    np.testing.assert_allclose(streamed_quantiles(partial), quantiles, atol=1e-11)
    count = np.isfinite(rows).sum(1)
    expected = [count, np.nanmean(rows, 1), np.nanvar(rows, 1) * count]
    np.testing.assert_allclose(moments.T, expected, atol=1e-13)
    assert moments[-1].tolist() == [length, 0.1, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cell_has_the_same_bits_whatever_cells_share_its_task(dtype):
    sample = np.random.default_rng(0).lognormal(size=(3, 3 * SLICE)).astype(dtype)
    sample[0, ::7] = np.nan  # sends the whole task down the path for missing values
    summary = Summary(LEVELS, 64)
    together, _ = summary(sample[:, :SLICE])
    alone, _ = summary(sample[1:2, :SLICE])
    np.testing.assert_array_equal(alone[0], together[1])
    np.testing.assert_array_equal(streamed(sample[1:2], 64)[0], streamed(sample, 64)[1])
