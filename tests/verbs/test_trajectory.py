import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_models import Geometric, Jumping, Reverting, assert_within

import mpoxjax as mx

KEY = jax.random.key(0)


def test_vmapped_paths_have_the_right_mean_in_float32():
    scenario, growth = (
        mx.Scenario(Jumping(r=-0.2, s=0.2, baseline=0.8), {"X": 1}, 3, dt=0.25),
        -0.2 + 0.4 * (1 - np.exp(-6)),
    )
    paths = jax.jit(
        jax.vmap(lambda key: mx.trajectory(scenario, key, times=[0, 3], max_events=20))
    )
    states = np.asarray(paths(jax.random.split(KEY, 40_000)))
    assert states.dtype == np.float32
    assert (states[:, 0] == [1, 0]).all()
    assert_within(
        states[:, 1].mean(0),
        [np.exp(3 * growth), np.expm1(3 * growth) / growth],
        states[:, 1].std(0) / 200,
    )


def test_too_many_events_give_nan_and_are_never_dropped():
    assert jnp.isnan(
        mx.trajectory(
            mx.Scenario(Jumping(baseline=10), {"X": 1}, 10), KEY, max_events=20
        )
    ).all()


@pytest.mark.slow
def test_gradient_is_the_limit_of_differences(float64):
    scenario = mx.preset("dinunno-baseline").replace(lambda_2=0.1, horizon=50, dt=1)

    @jax.jit
    def infected(values):
        changed = scenario.replace(
            **dict(zip(["eta_3", "sigma_2", "G_2", "I_r"], values))
        )
        return mx.trajectory(changed, KEY, times=[50], max_events=30)[
            0, np.array([1, 2, 5])
        ].sum()

    at = np.full(4, 0.3)
    differences = (
        np.array(
            [infected(at + step) - infected(at - step) for step in 1e-5 * np.eye(4)]
        )
        / 2e-5
    )
    assert differences.all()
    np.testing.assert_allclose(jax.grad(infected)(at), differences, rtol=1e-6)


def test_gradient_in_the_day_of_a_switch(float64):
    def growth(start):
        scenario = mx.Scenario(
            Geometric(mx.Piecewise(0.3, 0.1, start), 0.0), {"X": 1}, 10, dt=1
        )
        return jnp.log(mx.trajectory(scenario, KEY, times=[10])[0, 0])

    np.testing.assert_allclose(jax.value_and_grad(growth)(4.5), [1.9, 0.2], rtol=1e-10)


@pytest.mark.parametrize("method", ["positive", "milstein"])
@pytest.mark.long
def test_gradients_are_finite_where_compartments_are_empty(method):
    scenarios = [
        mx.preset("rahman-4.2").replace(initial=start, dt=1)
        for start in ([0] * 6, [90, 0, 0, 0, 80, 0])
    ]
    for scenario in [
        *scenarios,
        mx.Scenario(Reverting(1.0, 1.0, root=0.3), {}, 1, dt=0.1),
    ]:
        floats = jax.tree.map(float, scenario)
        gradient = jax.grad(lambda s: mx.trajectory(s, KEY, method=method).sum())(
            floats
        )
        leaves = np.array(jax.tree.leaves(gradient))
        assert np.isfinite(leaves).all()
        assert leaves.any()
