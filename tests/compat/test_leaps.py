"""Checkpoints from when tau-leaping took other draws go on under one law.

Each is made here, as release 0.3.0 and with a choice that today's trial runs would not
make.
"""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stored_studies_2 import CASES, PRIORS, RESUMABLE_FITS, STEPPED, TOWN
from stored_studies_3 import CLOSURE

import mpoxjax as mx
from mpoxjax.ensemble.statistics.partials import SLICE
from mpoxjax.inference.likelihoods import filtering
from mpoxjax.study import fingerprint
from mpoxjax.study.control.search import Search
from mpoxjax.study.stepsize import choice
from mpoxjax.study.stepsize.halving import halved

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def earlier_release():
    versions = fingerprint.versions() | {"mpoxjax": "0.3.0"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fingerprint, "versions", lambda: versions)
        yield patch


def halving_once(steps, horizon, *_):
    return halved(steps, horizon, 1)


@pytest.mark.parametrize(
    "scenario", [TOWN, TOWN.replace(gamma=mx.Piecewise(0.2, 5, start=29))]
)
def test_more_paths_take_the_stored_steps_and_new_random_numbers(scenario, tmp_path):
    def run(paths, folder=None):
        options = {"method": "leap", "times": [30], "quantiles": []}
        return mx.simulate(scenario, paths=paths, checkpoint=folder, **options)

    with earlier_release() as patch:
        patch.setattr(choice, "refine", halving_once)
        run(SLICE, tmp_path)
        expected = run(SLICE + 500)
    assert run(100).attrs["dt"] != expected.attrs["dt"]
    assert bool(expected.attrs.get("shortest_dt")) == (scenario is not TOWN)
    xr.testing.assert_allclose(run(SLICE + 500, tmp_path), expected)


def test_finite_differences_are_run_again(tmp_path):
    def run(folder=None):
        options = {"method": "leap", "gradient": ["beta.start"], "quantiles": []}
        scenario = CLOSURE.replace(dt=0.1)
        return mx.simulate(
            scenario, paths=500, times=[30], checkpoint=folder, **options
        )

    with earlier_release():
        expected = run(tmp_path)
    with pytest.warns(mx.MpoxjaxWarning, match="steps cannot be found again"):
        xr.testing.assert_allclose(run(tmp_path), expected)


def test_a_search_compares_its_stored_points_on_the_new_draws(tmp_path):
    def run(folder=None):
        options = {"cost": {"gamma": 1000.0}, "paths": 128, "starts": 1}
        scenario, vary = TOWN.replace(dt=0.1), {"gamma": (0.1, 0.8)}
        return mx.optimize(scenario, vary, method="leap", checkpoint=folder, **options)

    values = Search.values
    with earlier_release() as patch:
        # Other draws have made all the values lower than any that today's can give.
        patch.setattr(Search, "values", lambda *given: values(*given) - 500)
        patch.setattr(Search, "why_not_converged", lambda *_: None)
        run(tmp_path)

    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Search, "why_not_converged", lambda *given: found.append(given))
        run(tmp_path)
    ((search, best, *_),) = found
    np.testing.assert_allclose(search.values(best.point[None]), best.value)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_posterior_keeps_the_particles_of_its_wide_tiles(tmp_path):
    def run(particles, samples):
        options = {"samples": samples, "chains": 1, "particles": particles}
        return mx.posterior(
            STEPPED, CASES, PRIORS, method="leap", checkpoint=tmp_path, **options
        )

    with earlier_release():
        stored = run(512, samples=8)  # which wide tiles made of 300, and narrow do not
    xr.testing.assert_equal(run(300, samples=120).beta[:, :8], stored.beta)
    with pytest.raises(mx.MpoxjaxError, match="its particles is 512, not 256"):
        run(200, samples=120)


def test_a_resumed_fit_gives_no_two_filters_the_same_key(tmp_path, monkeypatch):
    verb, arguments, options = RESUMABLE_FITS["fit_leap"]
    stored = Path(__file__).parents[1] / "formats" / "2" / "fit_leap" / "checkpoint"
    work = shutil.copytree(stored, tmp_path / "work")
    (work / "ledger-2.npz").unlink()  # which leaves it unfinished

    keys = []
    keys_of = filtering.Filtering.keys

    def noted(self, purpose, numbers):
        keys.extend((purpose, number) for number in numbers)
        return keys_of(self, purpose, numbers)

    monkeypatch.setattr(filtering.Filtering, "keys", noted)
    result = verb(*arguments, **options, checkpoint=work)
    assert len(set(keys)) == len(keys)
    assert (filtering.Purpose.PASSES, 0) not in keys  # that pass is stored
    assert filtering.Purpose.QUADRATIC in dict(keys)
    old = xr.load_dataset(stored.parent / "result.nc")
    assert abs(result.estimate - old.estimate) < (old.upper - old.lower) / 10
