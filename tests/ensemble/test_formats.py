"""Studies stored in format 1 open, resume and run again. Those that were wrong say so."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stored_studies import STUDIES

import mpoxjax as mx

TESTS = Path(__file__).parents[1]
RIGHT = ["hawkes", "simulate", "outcomes", "splitting", "check_step", "ssa", "closed"]


def stored(name):
    return xr.load_dataset(TESTS / "formats" / "1" / name / "result.nc")


def resume(name, folder, more=0, fresh=False):
    verb, scenario, paths, options = STUDIES[name]
    if not folder.exists():
        shutil.copytree(TESTS / "formats" / "1" / name / "checkpoint", folder)
    return verb(scenario, paths=paths + more, checkpoint=None if fresh else folder, **options)


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_study_opens_grows_and_runs_again(name, tmp_path, command):
    xr.testing.assert_allclose(resume(name, tmp_path / "work"), stored(name), rtol=1e-12)
    longer = resume(name, tmp_path / "work", 5000)
    xr.testing.assert_identical(resume(name, tmp_path / "work", 5000), longer)
    assert longer.attrs["dt"] == stored(name).attrs["dt"]
    if name != "closed":  # for which the default is now another scheme
        xr.testing.assert_allclose(longer, resume(name, tmp_path / "work", 5000, fresh=True), rtol=1e-9)

    model = ["--model", f"{TESTS / 'stored_studies.py'}:Outbreak"] if name in ("ssa", "closed") else []
    for source, out in ((TESTS / "formats" / "1" / name / "result.nc", "again.nc"), ("again.nc", "third.nc")):
        assert command("run", source, *model, "--out", out)[0] == 0
        xr.testing.assert_allclose(xr.load_dataset(out), stored(name), rtol=1e-6, atol=1e-9)


def test_averaged_quantiles_open_and_are_made_again_when_extended(tmp_path):
    with pytest.warns(mx.MpoxjaxWarning, match="averaged over slices.* cannot be extended"):
        xr.testing.assert_allclose(resume("slices", tmp_path / "work"), stored("slices"), rtol=1e-12)
    with pytest.warns(mx.MpoxjaxWarning, match="paths are being run again"):
        longer = resume("slices", tmp_path / "work", 1)
    xr.testing.assert_equal(longer, resume("slices", tmp_path / "work", 1, fresh=True))


def test_a_study_that_lost_people_opens_and_cannot_be_extended(tmp_path):
    with pytest.warns(mx.MpoxjaxWarning, match="are wrong.* total of S, I is conserved"):
        result = resume("leaking", tmp_path / "work")
    np.testing.assert_array_equal(result.state_mean, stored("leaking").state_mean)
    with pytest.raises(mx.MpoxjaxError, match=r"are wrong.* untouched, and cannot be extended"):
        resume("leaking", tmp_path / "work", 1)
