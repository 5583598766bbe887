import jax.numpy as jnp
import numpy as np
import pytest
from toy_models import SEIR, SIS, Geometric

import mpoxjax as mx


class Three(mx.Model):
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    compartments = ("X",)

    def flows(self, t, y):
        return []

    def ishigami(self):
        return (
            jnp.sin(self.a)
            + 7 * jnp.sin(self.b) ** 2
            + 0.1 * self.c**4 * jnp.sin(self.a)
        )


def test_indices_and_zeros():
    table = mx.sensitivity(lambda m: m.a**3 / m.b + 5 * m.c, Three(2.0, 4.0, 0.0))
    np.testing.assert_allclose(table, [[2, 3, 3], [4, -0.5, -1], [0, 5, 0]])
    at_zero = mx.sensitivity(lambda m: m.a - m.b, Three(1.0, 1.0))
    assert at_zero.derivative.tolist() == [1, -1, 0]
    assert at_zero["index"].isna().all()


@pytest.mark.long
def test_a_quantity_of_the_solution_and_a_schedule_s_numbers():
    scenario = mx.Scenario(
        Geometric(mx.Piecewise(0.3, 0.1, start=4), 0.0), {"X": 1}, 10
    )
    table = mx.sensitivity(lambda s: mx.solution(s, [10])[0, 0], scenario)
    assert table["index"].to_dict() == pytest.approx(
        {"r.before": 1.2, "r.after": 0.6, "r.start": 0.8, "s": 0}, rel=1e-6
    )


def test_sweep_gives_a_heat_map_with_indices():
    beta, gamma = np.linspace(0.1, 1, 40), np.linspace(0.1, 0.5, 30)
    result = mx.sweep(mx.r0, SEIR(), grid={"beta": beta, "gamma": gamma}, gradient=True)
    np.testing.assert_allclose(
        result.value, beta[:, None] * 0.3 / 0.31 / (gamma + 0.01), rtol=1e-12
    )
    np.testing.assert_allclose(
        result["index"].sel(parameter="gamma")[0], -gamma / (gamma + 0.01), rtol=1e-10
    )


def test_sobol_indices_of_the_ishigami_function():
    table = mx.sobol(
        "ishigami", Three(), dict.fromkeys("abc", (-np.pi, np.pi)), samples=8192
    )
    a, b, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    for order, exact in {"first": [a, b, 0], "total": [a + both, b, both]}.items():
        exact = np.array(exact) / (a + b + both)
        assert (table[f"{order}_lower"] <= exact).all()
        assert (exact <= table[f"{order}_upper"]).all()
        assert (table[f"{order}_upper"] - table[f"{order}_lower"] < 0.08).all()


def test_prcc_finds_signs_and_ignores_what_does_not_matter():
    table = mx.prcc(
        lambda m: jnp.exp(3 * m.a - m.b), Three(), dict.fromkeys("abc", (0, 1))
    )
    assert table.prcc["a"] > 0.99
    assert table.prcc["b"] < -0.9
    assert table.p_value["c"] > 1e-4
    assert (table.lower < table.prcc).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: mx.sensitivity("R0", SEIR()), "Did you mean 'r0'"),
        (lambda: mx.sensitivity(lambda m: jnp.ones(2), SEIR()), "one number"),
        (lambda: mx.sensitivity(lambda m: float(m.beta), SEIR()), "jax.numpy"),
        (lambda: mx.sensitivity(mx.r0, SIS(0.3, 0.2)), "at="),
        (lambda: mx.sobol(mx.r0, SEIR(), {"beta": (1, 0)}), "low below high"),
        (lambda: mx.sobol(mx.r0, SEIR(), {"beta": (0, 1)}, samples=1000), "power of 2"),
        (lambda: mx.prcc(mx.r0, SEIR(), {"bta": (0, 1)}), "Did you mean 'beta'"),
        (
            lambda: mx.prcc(lambda m: jnp.log(m.a), Three(), {"a": (-1, 1)}),
            "not finite at a = -",
        ),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mistake()
