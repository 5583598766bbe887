"""Whether a model's Brownian motions commute, which decides the strong order of Milstein's scheme."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.equations import Equations
from mpoxjax.core.parameters import Skeleton, take_apart
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.grid import Grid
from mpoxjax.kernels.schemes.milstein import noise_derivatives

_PROBES = 32


def noise_commutes(scenario: Scenario, grid: Grid) -> bool:
    """Tested at scattered times and states, in a spread of the grid's cells."""
    scatter = np.random.default_rng(0).lognormal(size=(_PROBES, len(scenario.counts)))
    times = np.linspace(0, scenario.horizon, _PROBES)
    cells = (grid.scenario(scenario, cell) for cell in grid.sample(16))
    return all(_commutes(*take_apart(one.model), times, scatter * (np.array(one.counts) + 1)) for one in cells)


@functools.partial(jax.jit, static_argnums=0)
def _commutes(skeleton: Skeleton, values: Any, times: Any, states: Any) -> jax.Array:
    def at(t: Any, y: Any) -> jax.Array:
        equations = Equations(skeleton.build(values), t, tuple(y))
        along = [noise_derivatives(equations, t, tuple(y), j) for j in range(len(equations.noise))]
        pairs = [(value, along[k].get((j, i), 0.0)) for j, row in enumerate(along) for (k, i), value in row.items()]
        one, other = jnp.array(pairs or [(0.0, 0.0)]).T
        return ~(jnp.abs(one - other) > 1e-9 * jnp.abs(one).max()).any()

    return jax.vmap(at)(times, states).all()
