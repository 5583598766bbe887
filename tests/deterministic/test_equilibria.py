import jax
import numpy as np
import pytest
from toy_models import SEIR, SIS

import mpoxjax as mx


def states(table, scenario):
    return table[list(scenario.model.compartments)].to_numpy()


@pytest.mark.parametrize(
    ("name", "endemic"),
    [
        ("rahman-4.3", [191.0043, 0.8133545, 1.60824, 6.43296, 434.7826, 54.34783]),
        ("hussain-baseline", [217.0293, 2.940181, 0.03110205, 0.02791926, 3.800872]),
    ],
)
@pytest.mark.long
def test_endemic_states(name, endemic):
    table = mx.equilibria(mx.preset(name))
    assert table.kind.tolist() == ["disease-free", "endemic"]
    assert table.stable.tolist() == [False, True]
    np.testing.assert_allclose(states(table, mx.preset(name))[1], endemic, rtol=1e-6)


@pytest.mark.slow
def test_liu_s_three_states_and_their_closed_forms(float64):
    scenario = mx.preset("liu-fig4")
    table, model = mx.equilibria(scenario), scenario.model
    assert table.kind.tolist() == ["disease-free", "boundary", "endemic"]
    assert table.stable.tolist() == [False, False, True]
    reference = [
        [118.266, 29.91276, 221.576, 267.3684, 333.3333, 0, 0],
        [74.64605, 32.29203, 239.2003, 288.635, 62.18905, 156.4294, 104.2863],
    ]
    np.testing.assert_allclose(states(table, scenario)[1:], reference, rtol=1e-6)
    np.testing.assert_allclose(
        states(table, scenario),
        [model.disease_free(), model.boundary(), model.endemic()],
        rtol=1e-8,
    )
    assert table.leading_eigenvalue[0] == pytest.approx(0.27 - 0.052)
    assert mx.equilibria(scenario.replace(beta_a1=0.027)).stable.tolist() == [
        False,
        True,
    ]  # Theorem 1


def test_a_conserved_total_keeps_its_initial_value():
    scenario = mx.Scenario(SIS(0.3, 0.2), {"S": 890, "I": 10}, 1)
    table = mx.equilibria(scenario)
    np.testing.assert_allclose(
        states(table, scenario), [[900, 0], [600, 300]], rtol=1e-10
    )
    np.testing.assert_allclose(
        np.concatenate(table.eigenvalues), [0.1, -0.1], rtol=1e-9
    )


def test_a_continuum_is_one_neutral_row():
    table = mx.equilibria(mx.Scenario(SEIR(beta=0.1, mu=0), {"S": 990, "I": 10}, 1))
    assert table[["kind", "S", "stability"]].values.tolist() == [
        ["disease-free", pytest.approx(1000), "neutral"]
    ]


def test_both_branches_of_a_backward_bifurcation():
    class Cooperative(SIS):
        def flows(self, t, y):
            return [
                mx.Flow("S", "I", self.beta * y.S * y.I**2, True),
                mx.Flow("I", "S", self.gamma * y.I),
            ]

    table = mx.equilibria(mx.Scenario(Cooperative(1e-4, 0.16), {"S": 99, "I": 1}, 1))
    np.testing.assert_allclose(table.I, [0, 20, 80], rtol=1e-9)
    assert table.stable.tolist() == [True, False, True]


def test_the_endemic_level_and_its_gradient(float64):
    def level(beta, start):
        return mx.endemic(mx.Scenario(SIS(beta, 0.2), {"S": start, "I": 10.0}, 1))

    values, slopes = jax.vmap(jax.value_and_grad(level, (0, 1)))(
        np.array([0.3, 0.1]), np.array([890.0, 890])
    )
    np.testing.assert_allclose(
        [values, *slopes], [[300, 0], [2000, 0], [1 / 3, 0]], rtol=1e-9
    )
