"""Matrix products ask for full precision, so that a GPU does not round them to TF32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mpoxjax as mx
from mpoxjax.core.tracing.rewriting import operations_in
from mpoxjax.kernels import store

SIZE = 17  # from which a product with a square matrix is left to the library
CONTACTS = np.random.default_rng(0).uniform(size=(SIZE, SIZE))
HIGHEST = (lax.Precision.HIGHEST,) * 2


class Mixing(mx.Model):
    beta: float = 0.01

    groups = (mx.Groups("town", tuple(f"t{k}" for k in range(SIZE))),)
    compartments = infected = ("I",)

    def flows(self, t, y):
        met = CONTACTS.astype(y.I.dtype) @ y.I
        infections = mx.Flow(None, "I", self.beta * met, infection=True)
        return [infections, mx.Flow("I", None, y.I)]


class Hasty(Mixing):
    def flows(self, t, y):
        return [mx.Flow(None, "I", jnp.matmul(CONTACTS, y.I, precision="default"))]


TOWNS = mx.Scenario(Mixing(), {"I": np.ones(SIZE)}, 1, dt=0.5)


def precisions(function):
    operations = operations_in(jax.make_jaxpr(function)(0.01).jaxpr)
    products = [each for each in operations if each.primitive.name == "dot_general"]
    return {each.params["precision"] for each in products}


def drift(beta):
    return Mixing(beta).drift(0.0, beta * jnp.ones(SIZE))


@pytest.mark.parametrize(
    "function",
    [
        drift,
        lambda beta: mx.r0(TOWNS.replace(beta=beta)),
        jax.grad(lambda beta: mx.solution(TOWNS.replace(beta=beta), [1]).sum()),
        lambda beta: mx.trajectory(TOWNS.replace(beta=beta), jax.random.key(0)),
        lambda beta: mx.Hawkes(beta, 0.5).mean_count(1.0),
    ],
    ids=["drift", "r0", "gradient", "trajectory", "hawkes"],
)
def test_a_pure_function_asks_for_it(function):
    assert precisions(function) == {HIGHEST}
    assert jax.default_matmul_precision.value is None


def test_a_kernel_asks_for_it(monkeypatch):
    compiled_for = store.StoredFunction.compiled_for
    products = []

    def noting(function, *arguments, **options):
        lines = function.jitted.lower(*arguments).as_text().splitlines()
        products.extend(line for line in lines if "stablehlo.dot_general" in line)
        return compiled_for(function, *arguments, **options)

    monkeypatch.setattr(store.StoredFunction, "compiled_for", noting)
    mx.simulate(TOWNS.replace(dt=0.001), paths=1, method="euler", dtype="float32")
    assert any("xf32" in line for line in products)
    assert all("[HIGHEST, HIGHEST]" in line for line in products)


def test_the_user_s_own_choice_is_kept():
    hasty = precisions(lambda x: Hasty().drift(0.0, x * jnp.ones(SIZE)))
    assert hasty == {(lax.Precision.DEFAULT,) * 2}
    with jax.default_matmul_precision("high"):
        assert precisions(drift) == {(lax.Precision.HIGH,) * 2}
