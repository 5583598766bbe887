import diffrax
import numpy as np
import pytest
from scipy import stats
from toy_models import SIS, Geometric, Jumping, Reverting, assert_within

import mpoxjax as mx


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        diffrax.Euler(),
        diffrax.ItoMilstein(),
        diffrax.Heun(),
        diffrax.SPaRK(),
        "diffrax.StratonovichMilstein",
    ],
    ids=str,
)
def test_diffrax_solvers_solve_the_ito_model_with_its_jumps(method):
    scenario, paths = (
        mx.Scenario(Jumping(r=-0.2, s=0.5, baseline=0.8), {"X": 1}, 2, dt=0.02),
        20_000,
    )
    result = mx.simulate(scenario, method=method, paths=paths, times=[2]).sel(
        compartment="X"
    )
    # Read as a Stratonovich equation, the mean would be 28% higher.
    assert_within(
        result.state_mean,
        np.exp(2 * (-0.2 + 0.4 * (1 - np.exp(-6)))),
        result.state_std / np.sqrt(paths),
        at_most=0.03,
    )


@pytest.mark.long
def test_our_kernel_follows_diffrax_path_by_path_on_dinunno():
    scenario = mx.preset("dinunno-baseline").replace(
        horizon=10, dt=0.01, lambda_1=0.2, lambda_2=0.2
    )
    ours, theirs = (
        mx.simulate(
            scenario, method=method, paths=128, keep=128, times=[10]
        ).trajectories
        for method in ("positive", diffrax.Heun())
    )
    assert ours.std("path").min() > 1
    np.testing.assert_allclose(ours, theirs, rtol=0.02)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (diffrax.Tsit5(), "no solver for a general SDE"),
        (diffrax.ALIGN(), "no solver for a general SDE"),
        (diffrax.ShARK(), "needs additive noise"),
        (diffrax.Heun, r"such as diffrax.Heun\(\)"),
        ("diffrax.Huen", "Did you mean 'Heun'"),
    ],
)
def test_solvers_that_would_change_the_model_are_refused(method, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.simulate(mx.Scenario(Geometric(0.1, 0.2), {"X": 1}, 1), method=method)


def test_milstein_says_when_it_loses_its_order():
    with pytest.warns(mx.MpoxjaxWarning, match="strong order 1/2"):
        assert (
            mx.simulate(
                mx.preset("rahman-4.2"), method="milstein", paths=2
            ).strong_order
            == 0.5
        )
    assert mx.simulate(
        mx.preset("liu-fig2"), method="milstein", paths=2
    ).commutative_noise


@pytest.mark.parametrize(
    ("method", "level"), [("euler", 0.0), ("milstein", 0.0), ("positive", 20.0)]
)
def test_additive_noise(method, level):
    scenario = mx.Scenario(Reverting(1.0, level, additive=1.0), {"X": level + 1}, 2)
    final = mx.simulate(
        scenario, method=method, paths=20_000, keep=20_000, times=[2]
    ).trajectories.values.ravel()
    assert (
        stats.kstest(
            final, stats.norm(level + np.exp(-2), np.sqrt((1 - np.exp(-4)) / 2)).cdf
        ).pvalue
        > 1e-4
    )


@pytest.mark.filterwarnings("ignore:method=.positive. gets X wrong")
def test_positive_refuses_a_model_whose_paths_must_turn_negative():
    with pytest.raises(
        mx.MpoxjaxError, match=r"noise on X does not vanish.* Leave method out"
    ):
        mx.simulate(
            mx.Scenario(Reverting(1.0, 0.0, additive=1.0), {"X": 1}, 2),
            method="positive",
            paths=100,
        )


def test_square_root_noise_from_zero():
    scenario, scale = (
        mx.Scenario(Reverting(1.0, 2.0, root=1.0), {}, 3),
        (1 - np.exp(-3)) / 2,
    )
    final = mx.simulate(
        scenario, paths=20_000, keep=20_000, times=[3]
    ).trajectories.values.ravel()
    assert stats.kstest(final, stats.gamma(4, scale=scale).cdf).pvalue > 1e-4


def test_check_step_measures_euler_s_known_bias():
    scenario = mx.Scenario(Geometric(0.5, 0.2), {"X": 1}, 2, dt=0.5)
    result = mx.check_step(scenario, of="simulate", method="euler", paths=20_000)
    assert_within(
        result.change, 1.125**8 - 1.25**4, result.standard_error, at_most=0.002
    )
    assert result.standard_error < 0.002  # independent paths would give 0.009
    with pytest.warns(mx.MpoxjaxWarning, match="dt = 0.5 is too long.* changes X"):
        plain = mx.simulate(scenario, method="euler", paths=20_000)
    assert result.value.item() == pytest.approx(plain.state_mean[-1].item())


def test_check_step_finds_no_change_where_the_scheme_is_exact():
    scenario = mx.Scenario(Jumping(r=0.1, s=0.3, excitation=0.4), {"X": 1}, 3, dt=1)
    assert (
        abs(
            mx.check_step(scenario, of="simulate", paths=1000).change.sel(
                compartment="X"
            )
        )
        < 1e-10
    )
    passage = mx.check_step(
        mx.Scenario(Geometric(0.05, 0.4), {"X": 10}, 50, dt=10), paths=50_000
    )
    assert_within(passage.change, 0, passage.standard_error, at_most=0.0008)
    assert_within(passage.value, 0.6003153939, np.sqrt(0.24 / 50_000))


def test_check_step_flags_a_step_that_is_too_long():
    result = mx.check_step(
        mx.Scenario(SIS(0.3, 0.25, 0.3), {"S": 990, "I": 10}, 50, dt=5),
        method="euler",
        paths=100_000,
    )
    assert abs(result.change) > 5 * result.standard_error
