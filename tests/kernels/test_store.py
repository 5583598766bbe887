"""Compiled kernels on disk: found again, never stale, and made again if damaged."""

import os
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import mpoxjax as mx
from mpoxjax.deterministic import ode_compilation
from mpoxjax.kernels import kernel, store

DEATH = 0.5


class Dying(mx.Model):
    scale: float = 1.0
    compartments = infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow("I", None, self.scale * DEATH * y.I)]


class Counted(Dying):
    def observe(self, t, y, incidence):
        return {"left": mx.Poisson(y.I)}


@pytest.fixture
def folder(tmp_path):
    usual = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / store.FOLDER
    jax.config.update("jax_compilation_cache_dir", usual)


def as_in_a_new_process(model=None):
    kernel.jitted.cache_clear()
    scenario = mx.Scenario(model or Dying(), {"I": 100}, 1)
    return mx.simulate(scenario, method="ssa", paths=400, times=[1])


def test_a_stored_kernel_is_not_traced_again(folder, monkeypatch):
    first = as_in_a_new_process()
    monkeypatch.setattr(kernel.Kernel, "advance", lambda *_: pytest.fail("traced"))
    xr.testing.assert_identical(as_in_a_new_process(), first)


def test_a_changed_constant_gets_a_new_kernel(folder, monkeypatch):
    as_in_a_new_process()
    monkeypatch.setitem(globals(), "DEATH", 0.0)
    assert as_in_a_new_process().state_mean.item() == 100


def test_a_changed_option_of_an_operation_gets_a_new_kernel(folder):
    def reading_past_the_end(mode):
        class Table(Dying):
            def flows(self, t, y):
                row = (5 + 0 * y.I).astype(int)
                rate = jnp.zeros(2).at[row].get(mode=mode, fill_value=1.0)
                return [mx.Flow("I", None, rate * y.I)]

        return as_in_a_new_process(Table()).state_mean.item()

    assert reading_past_the_end("clip") == 100
    assert reading_past_the_end("fill") < 50


def test_a_damaged_entry_is_made_again(folder, monkeypatch):
    first = as_in_a_new_process()
    for entry in folder.iterdir():
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 1
        entry.write_bytes(content)
    xr.testing.assert_identical(as_in_a_new_process(), first)
    monkeypatch.setattr(kernel.Kernel, "advance", lambda *_: pytest.fail("traced"))
    xr.testing.assert_identical(as_in_a_new_process(), first)


def test_a_stored_kernel_leaves_no_copy_in_the_cache_of_jax(folder):
    reset_cache()  # or JAX would go on writing to the folder that it first used
    try:
        as_in_a_new_process()
    finally:
        reset_cache()
    assert list(folder.iterdir())
    assert not list(folder.parent.glob("jit_kernel_*"))


def solved_in_a_new_process():
    ode_compilation._stored_solves.cache_clear()
    return mx.solve(mx.Scenario(Dying(), {"I": 100}, 1), times=[1]).state.item()


def test_a_stored_solver_is_not_compiled_again(folder, compilations):
    first = solved_in_a_new_process()
    with compilations() as seen:
        assert solved_in_a_new_process() == first
    assert not seen


def test_a_changed_constant_gets_a_new_solver(folder, monkeypatch):
    assert solved_in_a_new_process() == pytest.approx(100 * np.exp(-0.5))
    monkeypatch.setitem(globals(), "DEATH", 2.0)
    assert solved_in_a_new_process() == pytest.approx(100 * np.exp(-2))


def test_the_store_keeps_to_its_size_and_deletes_only_its_own(folder, monkeypatch):
    as_in_a_new_process()
    (kept,) = folder.iterdir()
    monkeypatch.setattr(store, "MOST_BYTES", int(2.5 * kept.stat().st_size))
    others = ["thesis.tex", "my-cache", "tmp_notes", ".partial-thesis"]
    being_written = ".partial-0123456789ab"
    for name in [*others, ".partial-ba9876543210"]:
        (folder / name).write_bytes(b"x")
        os.utime(folder / name, (0, 0))
    (folder / being_written).write_bytes(b"x")

    monkeypatch.setitem(globals(), "DEATH", 0.6)
    as_in_a_new_process()
    (dropped,) = set(folder.glob("?" * 64 + "-cache")) - {kept}
    os.utime(dropped, (time.time() - 100,) * 2)
    monkeypatch.setitem(globals(), "DEATH", 0.7)
    as_in_a_new_process()

    entries = set(folder.glob("?" * 64 + "-cache"))
    assert len(entries) == 2 and kept in entries and dropped not in entries
    left = {path.name for path in set(folder.iterdir()) - entries}
    assert left == {*others, being_written}


def test_a_full_disk_leaves_no_partial_file(folder, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    assert as_in_a_new_process().state_mean.item() < 100
    assert not list(folder.iterdir())


def test_the_default_device_may_be_a_name(folder):
    with jax.default_device("cpu"):
        assert solved_in_a_new_process() == pytest.approx(100 * np.exp(-0.5))


def test_reports_that_call_python_run_without_being_stored(folder):
    class Checked(Dying):
        def observe(self, t, y, incidence):
            return {"left": mx.Poisson(eqx.error_if(y.I, y.I < 0, "negative"))}

    def log_likelihood(model):
        scenario = mx.Scenario(model, {"I": 100}, 2)
        data = pd.DataFrame({"left": [60, 37]}, [1, 2])
        return mx.likelihood(scenario, data, method="ssa").log_likelihood.item()

    assert log_likelihood(Checked()) == pytest.approx(log_likelihood(Counted()))
