import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from toy_models import SIS, BirthDeath, Geometric, Jumping, assert_within

import mpoxjax as mx


def test_moments_and_quantiles_of_geometric_brownian_motion():
    paths, times = 50_001, np.array([0.7, 3.3, 10.0])
    result = mx.simulate(
        mx.Scenario(Geometric(0.05, 0.2), {"X": 10}, 10, dt=2), paths=paths, times=times
    )
    law = stats.lognorm(0.2 * np.sqrt(times), scale=10 * np.exp(0.03 * times))
    assert_within(result.state_mean[:, 0], law.mean(), law.std() / np.sqrt(paths))
    assert_within(
        result.state_std[:, 0],
        law.std(),
        law.std() * np.sqrt((law.stats("k") + 2) / 4 / paths),
    )
    levels = result["quantile"].values[:, None]
    assert_within(
        law.cdf(result.state_quantiles[..., 0]),
        levels,
        np.sqrt(levels * (1 - levels) / paths),
    )


@pytest.mark.parametrize(
    ("paths", "level_error"), [(3, 0), (4096, 0), (4097, 1e-3), (30_000, 1e-3)]
)
def test_streamed_statistics_are_those_of_the_paths(paths, level_error):
    scenario = mx.Scenario(Geometric(0.05, 1.0), {"X": 10}, 10)
    result = mx.simulate(scenario, paths=paths, keep=paths, times=[0, 5, 10])
    kept = result.trajectories
    np.testing.assert_allclose(result.state_mean, kept.mean("path"), rtol=1e-12)
    np.testing.assert_allclose(result.state_std, kept.std("path", ddof=1), rtol=1e-10)
    low, high = (
        np.quantile(kept, result["quantile"] + side * level_error, axis=0)
        for side in (-1, 1)
    )
    assert (low * (1 - 1e-12) <= result.state_quantiles).all()
    assert (result.state_quantiles <= high * (1 + 1e-12)).all()


@pytest.mark.filterwarnings(
    "ignore:dt = 2 is too long"
)  # for Euler, which only lends its noise
def test_positive_is_exact_for_geometric_brownian_motion_path_by_path():
    scenario, times = (
        mx.Scenario(Geometric(0.3, 0.5), {"X": 2}, 10, dt=2),
        np.arange(0, 11, 2.0),
    )
    euler, positive = (
        mx.simulate(
            scenario, paths=50, keep=50, times=times, method=method
        ).trajectories.values[..., 0]
        for method in ("euler", "positive")
    )
    brownian = np.cumsum((euler[:, 1:] / euler[:, :-1] - 1 - 0.3 * 2) / 0.5, axis=1)
    np.testing.assert_allclose(
        positive[:, 1:],
        2 * np.exp((0.3 - 0.125) * times[None, 1:] + 0.5 * brownian),
        rtol=1e-11,
    )


@pytest.mark.parametrize("dt", [0.1, 50.0])
def test_an_equilibrium_stays_put_at_any_step(dt):
    scenario = mx.Scenario(SIS(0.3, 0.2), {"S": 600, "I": 300}, 200, dt)
    result = mx.simulate(scenario, paths=5000, times=[200])
    np.testing.assert_allclose(result.state_mean[0], [600, 300], rtol=1e-12)
    assert (result.state_std == 0).all()


def test_an_empty_compartment_receives_its_inflow():
    result = mx.simulate(
        mx.Scenario(BirthDeath(0.1, 0.6, 3.0), {}, 4, dt=4), paths=1, times=[4]
    )
    assert result.state_mean.item() == pytest.approx(6 * (1 - np.exp(-2)), rel=1e-12)


def test_empty_populations():
    assert (
        mx.simulate(mx.Scenario(SIS(0.3, 0.2, 0.1), {}, 10), paths=10).state_mean == 0
    ).all()
    empty = mx.preset("rahman-4.3").replace(initial=[0] * 6, horizon=20)
    result = mx.simulate(empty, paths=4000, times=[20]).isel(time=0)
    expected = [200 * (1 - np.exp(-1)), 0, 0, 0, 500 * (1 - np.exp(-0.4)), 0]
    assert_within(
        result.state_mean, expected, result.state_std / np.sqrt(4000), at_most=0.5
    )


def test_never_negative_under_harsh_noise_and_long_steps():
    harsh = mx.preset("rahman-4.3").replace(
        dt=20, **{f"sigma_{i}": 3.0 for i in range(1, 9)}
    )
    with pytest.warns(mx.MpoxjaxWarning, match="dt = 20 is too long"):
        result = mx.simulate(harsh, paths=2000, keep=2000)
    assert result.failed == 0
    assert result.trajectories.min() >= 0


def test_a_loss_that_is_not_proportional_cannot_overdraw():
    class Treated(BirthDeath):
        def flows(self, t, y):
            return [mx.Flow("I", None, self.death * np.float64(1) * (y.I > 0))]

    result = mx.simulate(
        mx.Scenario(Treated(0, 2.0), {"I": 10}, 10, dt=0.01), paths=1, times=[2, 10]
    )
    np.testing.assert_allclose(result.state_mean[:, 0], [6, 0], atol=1e-4)
    assert result.state_mean.min() >= 0


def test_many_jumps_in_one_step_act_at_their_own_times():
    """X is constant between jumps, so the kept events give X and its integral Y."""
    scenario = mx.Scenario(
        Jumping(baseline=2, excitation=0.5, size=0.05), {"X": 1}, 10, dt=10
    )
    result = mx.simulate(scenario, paths=300, keep=300, times=[10])
    assert result.sizes["jump"] > 60
    for path in range(0, 300, 7):
        one = result.isel(path=path, time=0).dropna("jump", subset=["jump_time"])
        x = np.cumprod([1, *(1 + one.jump_size.values)])
        np.testing.assert_allclose(
            one.trajectories,
            [x[-1], x @ np.diff([0, *one.jump_time.values, 10])],
            rtol=1e-10,
        )
        assert set(one.jump_compartment.values) == {"X"}


def test_mean_under_jumps_and_noise():
    paths, growth = 200_000, -0.2 + 0.8 * 0.5 * (1 - np.exp(-6))
    result = mx.simulate(
        mx.Scenario(Jumping(r=-0.2, s=0.2, baseline=0.8), {"X": 1}, 3, dt=0.25),
        paths=paths,
        times=[3],
    )
    expected = [np.exp(3 * growth), np.expm1(3 * growth) / growth]
    assert_within(
        result.state_mean[0],
        expected,
        result.state_std[0] / np.sqrt(paths),
        at_most=0.02,
    )


def test_a_path_depends_only_on_the_seed_and_its_number():
    scenario = mx.Scenario(Jumping(r=-0.2, s=0.2, excitation=0.3), {"X": 1}, 3)
    few, many, other = (
        mx.simulate(scenario, paths=n, keep=n, seed=s).trajectories
        for n, s in [(3, 1), (5000, 1), (3, 2)]
    )
    np.testing.assert_array_equal(few, many[:3])
    assert not np.any(few[:, 1:] == other[:, 1:])


def test_failed_paths_are_counted_and_left_out():
    with pytest.warns(mx.MpoxjaxWarning, match="10 paths failed"):
        result = mx.simulate(
            mx.Scenario(Geometric(1, 0), {"X": 1}, 1000, dt=1),
            paths=10,
            grid={"r": [0.0, 1.0]},
        )
    np.testing.assert_array_equal(result.failed, [0, 10])
    np.testing.assert_array_equal(result.state_mean[:, -1, 0], [1, np.nan])


def test_no_global_setting_changes():
    program = (
        "import jax; before = dict(jax.config.values); import mpoxjax as mx; "
        "[getattr(mx, name) for name in mx.__all__]; "
        "result = mx.simulate(mx.preset('rahman-4.2').replace(dt=1), "
        "paths=2, method='euler'); "
        "assert result.state_mean.dtype == float; "
        "assert all(jax.config.values[key] == value for key, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
