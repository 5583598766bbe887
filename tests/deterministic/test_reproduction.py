import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from toy_models import SEIR, SIS, BirthDeath, Reverting

import mpoxjax as mx
from mpoxjax.core.parameters import split_parameters
from mpoxjax.deterministic.small_matrices import inverse, spectral_radius

R0 = {
    "rahman-4.2": 0.1125,
    "rahman-4.3": 1.125,
    "dinunno-baseline": 0.0537994009,
    "leandry-baseline": 0.00537490279,
    "hussain-baseline": 1.8163381576,
    "liu-fig2": 0.5453306067,
    "liu-fig3": 1.3392857143,
    "liu-fig4": 5.3872053872,
}


@pytest.mark.parametrize("name", R0)
def test_reference_values(float64, name):
    assert mx.r0(mx.preset(name).model) == pytest.approx(R0[name], rel=1e-8)


@pytest.mark.parametrize("name", ["leandry-baseline", "hussain-baseline"])
def test_float32_converges(name):
    value = mx.r0(mx.preset(name).model)
    assert value.dtype == np.float32
    assert value == pytest.approx(R0[name], rel=1e-5)


def test_next_generation_matrix_and_hosts():
    found = mx.next_generation(mx.preset("leandry-baseline").model)
    np.testing.assert_allclose(found.host_r0, [2.8160399e-6, 0.00537490279], rtol=2e-8)
    np.testing.assert_allclose(
        found.K, found.F.values @ np.linalg.inv(found.V.values), atol=1e-15
    )
    np.testing.assert_allclose(
        found.disease_free, [724800.998, 0, 0, 0, 0, 48532.335, 1e8, 0, 0], rtol=1e-8
    )
    assert list(found.host.values) == ["E_H+I_H+Q_H", "E_R+I_R"]


@pytest.mark.parametrize("name", ["hussain-baseline", "liu-fig4"])
@given(seed=st.integers(0, 2**32))
@pytest.mark.long
def test_gradient_against_differences_at_random_parameters(name, seed):
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        skeleton, values = split_parameters(mx.preset(name).model)
        values = {key: value * rng.lognormal(0, 0.5) for key, value in values.items()}
        direction = {key: value * rng.normal() for key, value in values.items()}
        up, down = (
            mx.r0(skeleton.build({k: v + h * direction[k] for k, v in values.items()}))
            for h in (1e-6, -1e-6)
        )
        gradient = jax.grad(lambda values: mx.r0(skeleton.build(values)))(values)
        assert sum(gradient[k] * direction[k] for k in values) == pytest.approx(
            float(up - down) / 2e-6, rel=1e-6, abs=1e-7
        )


@given(
    arrays(float, (4, 4), elements=st.sampled_from([0, 0, 0, 1e-3, 0.3, 1, 2.5, 40]))
)
def test_spectral_radius_of_sparse_reducible_and_periodic_matrices(matrix):
    matrix = matrix * np.random.default_rng(0).uniform(0.5, 1, (4, 4))
    with jax.enable_x64(True):
        assert jax.jit(spectral_radius)(matrix) == pytest.approx(
            np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-9, abs=1e-6
        )


@pytest.mark.parametrize(
    ("matrix", "gradient"),
    [
        ([[0, 4], [1, 0]], [[0.5, 0.25], [1, 0.5]]),  # periodic, as for a vector
        ([[1, 3], [0, 2]], [[0, 0], [3, 1]]),  # reducible: closing the loop matters
        ([[1, 2], [2, 4]], [[0.2, 0.4], [0.4, 0.8]]),  # rank 1
        ([[2, 3], [0, 2]], np.full((2, 2), np.nan)),  # a tie
    ],
)
def test_gradient_of_the_spectral_radius(float64, matrix, gradient):
    np.testing.assert_allclose(
        jax.grad(spectral_radius)(jnp.array(matrix, float)), gradient, atol=1e-12
    )


def test_inverse_pivots(float64):
    matrix = np.array([[0, 2, 1], [1e-20, 1, 0], [3, 0, 1.0]])
    np.testing.assert_allclose(
        inverse(jnp.array(matrix)), np.linalg.inv(matrix), atol=1e-14
    )


def test_a_tie_between_hosts_is_reported():
    tied = mx.preset("rahman-4.3").replace(eta_2=1.125 * 0.553 / 0.959).model
    with pytest.warns(mx.MpoxjaxWarning, match="does not exist"):
        table = mx.sensitivity(mx.r0, tied)
    assert table.attrs["quantity_value"] == pytest.approx(1.125, rel=1e-12)
    assert np.isnan(table.loc["eta_3", "index"])


BIRTHS = {  # each with the population that it settles at, for capacity k
    "logistic": (lambda n, k: 0.3 * n * (1 - n / k), lambda k: k * 2 / 3),
    "Ricker": (lambda n, k: 2 * n * jnp.exp(-n / k), lambda k: k * np.log(20)),
    "Allee": (
        lambda n, k: n * n / (k * (1 + (n / k) ** 2)),
        lambda k: k * (5 + np.sqrt(24)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("births", BIRTHS)
@pytest.mark.parametrize("double", [True, False])
def test_density_dependent_demography_settles_at_the_full_population(births, double):
    rate, settled = BIRTHS[births]

    class Crowded(mx.Model):
        capacity: float
        compartments, infected = ("S", "I", "R"), ("I",)

        def flows(self, t, y):
            deaths = [
                mx.Flow(name, None, 0.1 * count)
                for name, count in zip(self.compartments, y)
            ]
            infection = [
                mx.Flow("S", "I", 1e-3 * y.S * y.I, True),
                mx.Flow("I", "R", 0.4 * y.I),
            ]
            return [
                mx.Flow(None, "S", rate(sum(y), self.capacity)),
                *infection,
                *deaths,
            ]

    with jax.enable_x64(double):
        capacities = jnp.array([0.5, 300, 1e7])
        values, slopes = jax.vmap(jax.value_and_grad(lambda k: mx.r0(Crowded(k))))(
            capacities
        )
        np.testing.assert_allclose(
            values, 2e-3 * settled(np.array(capacities)), rtol=1e-10 if double else 1e-4
        )
        np.testing.assert_allclose(
            slopes, 2e-3 * settled(1), rtol=1e-10 if double else 1e-4
        )


def test_a_closed_population_needs_at():
    model = SIS(beta=0.3, gamma=0.2)
    with pytest.raises(mx.MpoxjaxError, match="at="):
        mx.r0(model)
    assert jnp.isnan(jax.jit(mx.r0)(model))
    assert mx.r0(model, at={"S": 1000}) == pytest.approx(1.5)
    assert jax.grad(lambda beta: mx.r0(SIS(beta, 0.2), {"S": 10}))(
        0.3
    ) == pytest.approx(5)
    assert mx.sensitivity("r0", mx.Scenario(model, {"S": 9, "I": 1}, 1))[
        "index"
    ].tolist() == pytest.approx([1, -1, 0])


@pytest.mark.parametrize(
    ("model", "at", "message"),
    [
        (SIS(0.3, 0.2), {"S": 10, "I": 1}, "has no infected"),
        (BirthDeath(0.3, 0.2, 1.0), None, "infections arrive even when there are none"),
        (BirthDeath(0.3, 0.0), None, "never leave"),
        (SEIR(size=0), None, "no unique disease-free state"),
        (
            SEIR(beta=mx.Piecewise(0.5, 0.1, 1)),
            None,
            "Seasonal parameters only, but beta",
        ),
        (
            SEIR(beta=mx.Seasonal(0.5, 0.1), gamma=mx.Seasonal(0.2, 0.1, 30)),
            None,
            "do not all divide the longest",
        ),
        (Reverting(1, 1), None, "gives only a drift"),
    ],
)
def test_models_without_an_r0(float64, model, at, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.r0(model, at)


def test_a_million_parameter_sets():
    betas = jnp.linspace(0.1, 2, 10**6)
    np.testing.assert_allclose(
        jax.vmap(lambda beta: mx.r0(SEIR(beta=beta)))(betas),
        betas * 0.3 / 0.31 / 0.26,
        rtol=1e-5,
    )
