"""The kernels that suit a GPU, run on the CPU, give the CPU's numbers."""

import threading

import jax
import numpy as np
import pytest
import xarray as xr
from fitted_models import CONSETT, MEASLES
from grouped_models import GROUPED
from toy_models import SEIR, Geometric, Jumping

import mpoxjax as mx
from mpoxjax.ensemble.execution import job, path_batch, tiles
from mpoxjax.ensemble.execution.cluster import warn_of_shared_gpus
from mpoxjax.system.system import system_of

FALLING = mx.Scenario(Geometric(-0.1, 0.4), {"X": 5}, 20, dt=0.25)
JUMPING = mx.Scenario(Jumping(r=-0.3, s=0.3, excitation=0.3), {"X": 5}, 4, dt=0.25)
OUTBREAK = mx.Scenario(SEIR(beta=0.5), {"S": 5000, "I": 400}, 2, dt=0.125)


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def same_on_both(study, monkeypatch):
    monkeypatch.setenv("MPOXJAX_KERNELS", "cpu")
    expected = study()
    monkeypatch.setenv("MPOXJAX_KERNELS", "gpu")
    # The normals are float32, and the two shapes fuse their arithmetic differently.
    xr.testing.assert_allclose(study(), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "study",
    [
        pytest.param(lambda: mx.extinction(JUMPING, paths=9000), id="jumps"),
        pytest.param(
            lambda: mx.simulate(FALLING, paths=13_000, times=[1, 20]), id="sketches"
        ),
        slow(lambda: mx.extinction(FALLING, tolerance=0.01), id="tolerance"),
        slow(
            lambda: mx.outcomes(FALLING, paths=5000, grid={"r": [0, -0.1]}),
            id="outcomes",
        ),
        slow(
            lambda: mx.simulate(OUTBREAK, method="leap", paths=99, times=[2]), id="leap"
        ),
        slow(
            lambda: mx.simulate(
                GROUPED.without_noise(), method="ssa", paths=99, times=[1]
            ),
            id="ssa with groups",
        ),
        slow(
            lambda: mx.likelihood(MEASLES, CONSETT[:8], method="leap", particles=300),
            id="filter",
        ),
        slow(lambda: mx.extinction(FALLING, gradient=True), id="derivatives"),
    ],
)
def test_the_same_numbers(study, monkeypatch):
    same_on_both(study, monkeypatch)


def test_finished_lanes_are_dropped_on_the_device(monkeypatch):
    active = []
    load = path_batch.PathBatch._load

    def noting(batch, tiled, lanes):
        if batch.kernel.for_gpu and isinstance(tiled.index, jax.Array):
            active.append(lanes)
        load(batch, tiled, lanes)

    monkeypatch.setattr(path_batch.PathBatch, "_load", noting)
    monkeypatch.setattr(tiles, "_GPU_SINGLE_TILE", 4096)
    monkeypatch.setattr("mpoxjax.study.jobs._WORK_PER_CHUNK", 2**19)
    scenario = FALLING.replace(horizon=60)
    same_on_both(lambda: mx.extinction(scenario, paths=16_000), monkeypatch)
    assert active
    assert min(active) < 8000


@pytest.mark.parametrize("verb", [mx.extinction, mx.simulate])
def test_the_bytes_that_reach_the_host_do_not_grow(verb, monkeypatch):
    monkeypatch.setenv("MPOXJAX_KERNELS", "gpu")
    fetched = []

    def counting(fetch):
        def counted(value, *arguments, **keywords):
            if threading.current_thread().name.startswith("mpoxjax"):
                leaves = jax.tree.leaves(value)
                on_device = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
                fetched.extend(leaf.nbytes for leaf in on_device)
            return fetch(value, *arguments, **keywords)

        return counted

    totals = []
    for paths in (8192, 16_384):
        verb(FALLING, paths=paths, times=[1, 20])  # this also checks the step
        fetched.clear()
        with monkeypatch.context() as patch:
            for module, name in ((jax, "device_get"), (np, "asarray"), (np, "array")):
                patch.setattr(module, name, counting(getattr(module, name)))
            verb(FALLING, paths=paths, times=[1, 20])
        totals.append(sum(fetched))
    assert 0 < totals[0] == totals[1] < 8 * 8192


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    monkeypatch.setenv("MPOXJAX_KERNELS", "gpu")
    monkeypatch.setattr(job, "_reduced_batches", {})
    options = {"paths": 13_000, "times": [1, 20]}
    expected = mx.simulate(FALLING, **options)
    advance = path_batch.PathBatch.advance
    room = 4096

    def with_little_memory(batch, chunk):
        if batch._tiling.lanes > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        advance(batch, chunk)

    monkeypatch.setattr(path_batch.PathBatch, "advance", with_little_memory)
    xr.testing.assert_allclose(mx.simulate(FALLING, **options), expected, rtol=1e-12)
    room = 0
    with pytest.raises(mx.MpoxjaxError, match="ran out of memory"):
        mx.simulate(FALLING, **options)


def test_a_batch_fits_the_work_and_the_memory():
    structure = system_of(OUTBREAK).structure
    sizes = {tiles.gpu_tiling(structure, lanes).lanes for lanes in range(1, 2**20, 999)}
    assert sizes == {2**12, 2**14, 2**16, 2**18, 2**20}
    assert tiles.gpu_tiling(structure, 10_000).lanes == 2**14

    class SmallGpu:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**28}

    assert tiles.lanes_that_fit(SmallGpu(), structure, gpu=True) == 2**16


def test_another_name_for_the_kernels_is_refused(monkeypatch):
    monkeypatch.setenv("MPOXJAX_KERNELS", "cuda")
    with pytest.raises(mx.MpoxjaxError, match="MPOXJAX_KERNELS is 'cuda'"):
        mx.simulate(FALLING)


def test_workers_that_share_a_gpu_are_named():
    warn_of_shared_gpus([("a", "", "0"), ("a", "", "1"), ("b", "", "0")])
    with pytest.warns(mx.MpoxjaxWarning, match="2 Dask workers on a share GPU 0"):
        warn_of_shared_gpus([("a", "", "0"), ("a", "", "0")])
