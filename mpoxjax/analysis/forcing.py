"""The step that resolves a user's own function of time.

Two runs at a step and half of it cannot tell: both may pass over the same pulse, or land on the same phase of a cycle.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.equations import Equations, has_own_forcing, hosts
from mpoxjax.core.errors import warn
from mpoxjax.core.graph import Point
from mpoxjax.core.parameters import Skeleton, take_apart
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.plan import DEFAULT_INTERVALS
from mpoxjax.kernels.observers import just_before

HALVINGS = 9
SAMPLES = DEFAULT_INTERVALS * 2**HALVINGS
TOLERANCE = 5e-3  # of the time integral of each compartment's drift and variance, for each head


def forcing_step(scenario: Scenario, tolerance: float = TOLERANCE) -> float:
    """The longest horizon / (100 * 2^k) at which the trapezoid rule follows the equations at a fixed state."""
    model, horizon = scenario.model, scenario.horizon
    if not has_own_forcing(model):
        return math.inf
    # Everyone is present, so that no empty compartment hides a rate.
    share = {name: np.mean([scenario.initial[other] for other in host]) for host in hosts(model) for name in host}
    state = np.array([max(share[name], count) for name, count in scenario.initial.items()], float)
    rates = np.asarray(_rates_per_head(*take_apart(model), state, np.linspace(0, horizon, SAMPLES + 1)))
    first, last = rates[..., np.isfinite(rates).all((0, 1)) & (rates != rates[0, 0]).any((0, 1))]

    def integrals(stride: int) -> np.ndarray:
        return np.cumsum(first[::stride] + last[stride - 1 :: stride], 0) * (horizon / SAMPLES * stride / 2)

    exact = integrals(1)
    for stride in (2**k for k in range(HALVINGS, 0, -1)):
        if (np.abs(integrals(stride) - exact[stride - 1 :: stride]) <= tolerance).all():
            return math.inf if stride == 2**HALVINGS and tolerance > TOLERANCE else horizon / SAMPLES * stride
    if tolerance == TOLERANCE:
        warn(
            f"The model's own function of time is not resolved by dt = {horizon / SAMPLES:g}. Write a sudden change "
            "as a Piecewise, or set dt yourself and use check_step."
        )
    return horizon / SAMPLES


@functools.partial(jax.jit, static_argnums=0)
def _rates_per_head(skeleton: Skeleton, values: Any, state: Any, times: Any) -> jax.Array:
    """(start or end, step, term). The terms of a compartment whose whole host is empty are not finite."""
    y = tuple(jnp.where(state > 0, state, 1))
    equations = Equations(skeleton.build(values), times[0], y)

    def at(t: Any) -> jax.Array:
        point = Point(t, y)
        variance = jnp.array(equations.variance_at(point), float)
        return jnp.concatenate([jnp.array(equations.drift_at(point)) / state, variance / state**2])

    return jax.vmap(jax.vmap(at))(jnp.stack([times[:-1], just_before(times[1:])]))
