"""A constant held as a JAX array gives what the same numbers give in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mpoxjax as mx


def scenario_with(constant, eventful):
    contacts = constant([[3.0, 1.0], [1.0, 2.0]])
    recovery = constant(0.25)
    imports = constant([0.5, 0.0])
    volatility = constant([0.125, 0.0625])
    share = constant([0.0, 0.25])
    every = constant(float(np.float32(2.7)))
    day = constant(1.5)
    reported = constant([0.5, 0.25])

    class Plain(mx.Model):
        beta: float

        groups = (mx.Groups("age", ("young", "old")),)
        compartments = ("S", "I", "R")
        infected = ("I",)

        def flows(self, t, y):
            force = self.beta * (contacts @ (y.I / sum(y)))
            return [
                mx.Flow("S", "I", force * y.S, infection=True),
                mx.Flow("I", "R", recovery * y.I),
            ]

        def noise(self, t, y):
            return [{"I": volatility * y.I}]

        def observe(self, t, y, incidence):
            return {"cases": mx.Poisson((reported * y.I).sum())}

    class Eventful(Plain):
        def flows(self, t, y):
            return [*super().flows(t, y), mx.Flow(None, "S", imports)]

        def jumps(self):
            return {"S": mx.Hawkes(recovery, mean_size=recovery)}

        def events(self):
            return [
                mx.Transfer("S", "R", share, at=day, every=every),
                mx.Shock({"I": share}, recovery),
            ]

    model = Eventful if eventful else Plain
    return mx.Scenario(model(0.1), {"S": [1000, 1000], "I": [5, 3]}, 12, dt=0.25)


DATA = pd.DataFrame({"cases": [3, 5]}, index=[4, 8])
CALLS = {
    "solve": lambda s: mx.solve(s.without_noise(), times=[12]).state,
    "r0": lambda s: mx.r0(s),
    "final_size": lambda s: mx.final_size(s),
    "branching": lambda s: mx.branching(s.without_noise()),
    "solution": lambda s: jax.jit(lambda: mx.solution(s, [12]))(),
    "trajectory": lambda s: mx.trajectory(s, jax.random.key(0), times=[12]),
    "simulate": lambda s: mx.simulate(s, paths=8, times=[12]).state_mean,
    "leap": lambda s: mx.simulate(s, paths=8, method="leap").state_mean,
    "ssa": lambda s: mx.simulate(s.without_noise(), paths=8, method="ssa").state_mean,
    "likelihood": lambda s: mx.likelihood(s, DATA).log_likelihood,
}
STEADY = ("r0", "final_size", "branching")
QUICK = ("solve", "simulate")


@pytest.mark.filterwarnings("ignore:.*dt = :mpoxjax.MpoxjaxWarning")
@pytest.mark.parametrize(
    "verb",
    [
        pytest.param(verb, marks=() if verb in QUICK else pytest.mark.long)
        for verb in CALLS
    ],
)
def test_a_float32_jax_constant_is_as_good_as_numpy(verb, float64):
    eventful = verb not in STEADY
    in_jax = scenario_with(lambda value: jnp.array(value, "float32"), eventful)
    in_numpy = scenario_with(np.array, eventful)
    np.testing.assert_allclose(CALLS[verb](in_jax), CALLS[verb](in_numpy), rtol=1e-9)
