"""Incidence is what really moved."""

import numpy as np
import pytest
from grouped_models import GROUPED
from toy_models import SIR, SIS, assert_within

import mpoxjax as mx

OUTBREAK = mx.Scenario(SIR(), {"S": 990, "I": 10}, 28, dt=0.1)
WEEKS, BOTH = np.arange(0, 29, 7), ["infections", "recoveries"]


@pytest.mark.parametrize(
    ("method", "sigma"),
    [
        ("auto", 0.1),
        ("euler", 0.1),
        ("milstein", 0.1),
        ("diffrax.Heun", 0.1),
        ("positive", 0),
        ("ssa", 0),
        ("leap", 0),
    ],
)
def test_each_path_s_counts_are_the_changes_in_its_compartments(method, sigma):
    result = mx.simulate(
        OUTBREAK.replace(sigma=sigma),
        method=method,
        times=WEEKS,
        incidence=BOTH,
        paths=50,
        keep=50,
    )
    changes = np.diff(
        result.trajectories.values, axis=1, prepend=result.trajectories.values[:, :1]
    )
    np.testing.assert_allclose(
        result.incidence_trajectories, changes[..., [0, 2]] * [-1, 1], atol=1e-8
    )
    np.testing.assert_allclose(
        result.incidence_std,
        result.incidence_trajectories.std("path", ddof=1),
        atol=1e-9,
    )
    assert list(result.compartment) == ["S", "I", "R"]


def test_counting_changes_no_state():
    scenario = mx.preset("rahman-4.3").replace(horizon=20, dt=0.25)
    plain, counted = (
        mx.simulate(scenario, paths=200, incidence=flows)
        for flows in (None, "infections")
    )
    np.testing.assert_allclose(counted.state_mean, plain.state_mean, rtol=1e-10)
    infections = mx.outcomes(scenario, paths=200).sel(outcome="infections")
    assert_within(
        counted.incidence_mean.sum(),
        infections.outcome_mean,
        infections.standard_error,
        at_most=0.2,
    )


def test_noise_between_two_compartments_belongs_to_the_flow_of_its_sign():
    class Langevin(SIS):
        def noise(self, t, y):
            infections, recoveries = (flow.rate**0.5 for flow in self.flows(t, y))
            return [
                {"S": -infections, "I": infections},
                {"S": recoveries, "I": -recoveries},
            ]

    result = mx.simulate(
        mx.Scenario(Langevin(0.4, 0.2), {"S": 5000, "I": 5000}, 0.1, dt=0.01),
        incidence="infections",
        times=[0.1],
    )
    assert_within(result.incidence_std**2, 100, 100 * np.sqrt(2 / 10_000) + 0.25)


def test_the_solution_by_group_and_over_a_grid():
    result = mx.solve(
        GROUPED.replace(mixing=0),
        times=[10, 30, 60],
        grid={"beta": [0.05, 0.1]},
        incidence="infections",
    )
    fall = (
        np.array([750, 245])
        - result.state_by_group.sel(compartment="S", drop=True).values
    )
    np.testing.assert_allclose(
        result.incidence_by_group.sel(flow="infections").cumsum("time"), fall, rtol=1e-7
    )
    np.testing.assert_allclose(
        result.incidence, result.incidence_by_group.sum("activity")
    )
    assert len(mx.plot.incidence(result, by_group=True).axes) == 2


def test_an_unknown_flow_is_named():
    with pytest.raises(mx.MpoxjaxError, match="Did you mean 'recoveries'"):
        mx.solve(OUTBREAK, incidence=["recovery"])


def test_the_command_line_writes_and_draws_it(command, tmp_path):
    status, out, _ = command(
        "simulate liu-fig4 --horizon 28 --times 0:28:5 --incidence infections "
        "--paths 100 --out r.nc --plot r.png"
    )
    assert (status, "incidence_mean" in out, (tmp_path / "r.png").exists()) == (
        0,
        True,
        True,
    )
    assert command("run r.nc --out r.csv")[1] == out
    assert "infections" in (tmp_path / "r.csv").read_text()
