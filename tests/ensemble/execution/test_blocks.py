"""Long runs merge their slices in blocks, which workers can do for themselves."""

import json

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from scipy import stats

import mpoxjax as mx
from mpoxjax.ensemble.statistics.accumulator import Accumulator
from mpoxjax.ensemble.statistics.partials import SLICE
from mpoxjax.study import jobs

BLOCK = 3 * SLICE
PATHS = 4 * BLOCK + SLICE + 100
LEVELS = [0.05, 0.5]


class Drifting(mx.Model):
    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", 1.0)]

    def noise(self, t, y):
        return [{"I": 1.0}]


def simulate(paths=PATHS, **options):
    scenario = mx.Scenario(Drifting(), {"I": 100}, 1, dt=1)
    return mx.simulate(
        scenario, paths=paths, method="euler", times=[1], quantiles=LEVELS, **options
    )


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(jobs, "BLOCK", BLOCK)


def test_blocks_give_the_law_of_all_the_paths():
    result = simulate().squeeze()
    assert result.state_mean == pytest.approx(101, abs=4 / np.sqrt(PATHS))
    assert result.state_std == pytest.approx(1, abs=4 / np.sqrt(2 * PATHS))
    reached = stats.norm(101).cdf(result.state_quantiles)
    np.testing.assert_allclose(reached, LEVELS, atol=4 * 0.5 / np.sqrt(PATHS))


def test_a_worker_sends_one_summary_for_a_block(monkeypatch):
    expected = simulate(workers=1)
    received = []
    add = Accumulator.add

    def recording(self, cells, paths, partial):
        received.append(paths)
        add(self, cells, paths, partial)

    monkeypatch.setattr(Accumulator, "add", recording)
    with Client(
        processes=False, threads_per_worker=2, dashboard_address=None
    ) as client:
        xr.testing.assert_identical(simulate(client=client), expected)
    whole_blocks = [BLOCK, 2 * BLOCK, 3 * BLOCK, 4 * BLOCK]
    assert received == [*whole_blocks, PATHS - 100, PATHS]


def test_a_study_resumes_from_within_a_block(tmp_path):
    simulate(2 * BLOCK + SLICE + 7, checkpoint=tmp_path)
    xr.testing.assert_identical(simulate(checkpoint=tmp_path), simulate())


def test_a_study_from_before_blocks_goes_on_without_them(tmp_path, monkeypatch):
    simulate(SLICE, checkpoint=tmp_path)
    description = json.loads((tmp_path / "study.json").read_text())
    description["code"]["versions"]["mpoxjax"] = "0.2.0"
    (tmp_path / "study.json").write_text(json.dumps(description))
    extended = simulate(checkpoint=tmp_path)
    assert not extended.equals(simulate())

    monkeypatch.setattr(jobs, "BLOCK", 100 * BLOCK)
    xr.testing.assert_equal(extended, simulate())
