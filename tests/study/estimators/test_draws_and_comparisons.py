"""Parameter uncertainty, and two scenarios on paired paths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toy_models import BirthDeath, Geometric, assert_within, first_passage

import mpoxjax as mx

GROWTH = mx.Scenario(Geometric(0.05, 0.4), {"X": 10}, 5)


@pytest.mark.parametrize("as_table", [False, True])
def test_each_path_has_its_own_draw_and_its_own_noise(as_table):
    law = stats.norm(0.1, 0.15)
    draws = (
        pd.DataFrame({"r": law.ppf((np.arange(5000) + 0.5) / 5000)})
        if as_table
        else {"r": law}
    )
    result = mx.simulate(GROWTH, draws=draws, times=[5], grid={"X": [1, 10]})
    levels = result["quantile"].values
    reached = stats.norm(5 * (0.1 - 0.08), np.hypot(0.75, 0.4 * 5**0.5)).cdf(
        np.log(result.state_quantiles / result.X).squeeze()
    )
    assert_within(reached, levels, np.sqrt(levels * (1 - levels) / 10_000))


def test_draws_belong_to_a_checkpoint_and_not_to_the_workers(tmp_path):
    def run(scale, **where):
        return mx.extinction(
            GROWTH, draws={"X": stats.uniform(2, scale)} if scale else None, **where
        )

    assert run(3, workers=1, checkpoint=tmp_path).identical(run(3))
    for other in (4, None):
        with pytest.raises(mx.MpoxjaxError, match="another study"):
            run(other, checkpoint=tmp_path)


def test_one_path_for_each_row_of_a_grid_points_to_draws():
    with pytest.warns(mx.MpoxjaxWarning, match="draws="):
        mx.simulate(
            GROWTH,
            grid=pd.DataFrame({"r": np.linspace(0, 0.1, 50)}),
            paths=1,
            times=[5],
        )


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"X": stats.norm(1, 1)}, "A draw of X"),
        ({"s": 0.3}, "no valid distribution"),
        ({"rr": stats.norm()}, "Unknown"),
    ],
)
def test_refusals(draws, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.simulate(GROWTH.replace(r=mx.Piecewise(0.1, 0.2, 2)), draws=draws)


def test_pairing_finds_a_small_change():
    result = mx.compare(
        GROWTH.replace(horizon=50), GROWTH.replace(horizon=50, r=0.045)
    ).sel(outcome="extinction")
    assert_within(
        result.difference,
        first_passage(0.045, 0.4, 10, 50) - first_passage(0.05, 0.4, 10, 50),
        result.standard_error,
        at_most=0.003,
    )
    assert result.standard_error < np.sqrt(2 * 0.24 / 10_000) / 3


@pytest.mark.parametrize("method", ["ssa", "leap"])
@pytest.mark.slow
def test_infections_averted(method):
    baseline = mx.Scenario(BirthDeath(0.5, 0.4), {"I": 5}, 4)
    result = mx.compare(
        baseline, baseline.replace(birth=mx.Piecewise(0.5, 0.0, 1)), method=method
    ).sel(outcome="infections")
    assert_within(
        result.difference,
        25 * (np.exp(0.1) - np.exp(0.4)),
        result.standard_error,
        at_most=0.2,
    )


def test_the_command_runs_again_from_its_result(command):
    status, out, _ = command(
        "compare liu-fig4 --horizon 10 --change beta_h=0.1 "
        "--draw gamma_1=gamma(20,scale=0.01) --paths 200 --out r.nc"
    )
    assert (status, command("run r.nc")[1]) == (0, out)
    assert "difference" in out
