"""The time scales of a rare infection, which set the step and the length of a run for its Lyapunov exponent."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.analysis.linearisation import disease_free_state, uninfected
from mpoxjax.core.equations import Equations
from mpoxjax.core.errors import ModelError
from mpoxjax.core.graph import Point
from mpoxjax.core.model import frozen_at, infected_indices, periods
from mpoxjax.core.parameters import Skeleton, take_apart
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.validation import probe_times
from mpoxjax.ensemble.job import Job, Task
from mpoxjax.kernels.invasion import Invasion


class Scales(NamedTuple):
    fastest: float  # rate, of the drift, the noise or the forcing
    memory: float  # the time that the system takes to forget its start
    keeps_sign: bool  # whether the noise on each compartment vanishes with it


def scales(scenario: Scenario, at: Any) -> Scales:
    model = scenario.model
    times = np.resize(probe_times(model, scenario.horizon, 17), 34)
    start = _start(*take_apart(model), at, uninfected(model, scenario.initial))
    probed = jax.device_get(_probe(*take_apart(model), start, times))
    jacobian, moved, noise, unsigned, faint, fainter = probed
    if not (np.abs(fainter) <= 2 * np.abs(faint) + 1e-300).all():
        raise ModelError(
            f"The infected compartments of {type(model).__name__} have no linear equations near 0, so there is no "
            "exponent. Imported cases, or noise that does not shrink in proportion to the infection, have this effect."
        )
    inside = np.isin(model.compartments, model.infected)
    block = jacobian[:, inside][:, :, inside]
    rates = [np.abs(np.diagonal(jacobian, 0, 1, 2)).max(), np.abs(np.linalg.eigvals(block)).max(), noise.max()]
    rates += [4 / period for period in periods(model)]
    growth = np.sort(np.linalg.eigvals(block.mean(0)).real)
    slow = list(growth[-1] - growth[-2:-1])
    if not np.allclose(block, moved[:, inside][:, :, inside], rtol=1e-9, atol=0):
        slow += list(np.abs(np.linalg.eigvals(jacobian.mean(0)[~inside][:, ~inside])))
    fastest = float(max(rates)) or 1 / scenario.horizon
    memory = max((1 / max(rate, 1e-9 * fastest) for rate in slow), default=0.0)
    return Scales(fastest, memory, not unsigned.any())


@functools.partial(jax.jit, static_argnums=0)
def _probe(skeleton: Skeleton, values: Any, start: Any, times: Any) -> Any:
    model = skeleton.build(values)
    count, inside = len(start), np.isin(range(len(start)), infected_indices(model))

    def terms(kind: Any, t: Any, y: Any) -> jax.Array:
        """The drift, then each Brownian motion's coefficients."""
        point, equations = Point(t, tuple(y)), kind(model, t, tuple(y))
        columns = [dict(enumerate(equations.drift_at(point))), *equations.noise_at(point)]
        return jnp.array([[column.get(i, 0.0) for i in range(count)] for column in columns])

    def at_time(t: Any) -> Any:
        linear, y = functools.partial(terms, Invasion, t), jnp.where(inside, 0, start)
        slopes, moved = jax.vmap(jax.jacfwd(linear))(jnp.stack([y, y * jnp.linspace(0.5, 0.9, count)]))
        emptied = jax.vmap(linear)((y + 1)[None] * (1 - jnp.eye(count)))[:, 1:]
        sizes = jnp.array([1e-10, 1e-20])
        faint = jax.vmap(lambda size: terms(Equations, t, jnp.where(inside, size, start))[:, inside] / size)(sizes)
        return slopes[0], moved[0], (slopes[1:] ** 2).sum((0, 2)), jnp.diagonal(emptied, 0, 0, 2) != 0, *faint

    return jax.vmap(at_time)(times)


@functools.partial(jax.jit, static_argnums=0)
def _start(skeleton: Skeleton, values: Any, at: Any, otherwise: Any) -> jax.Array:
    return disease_free_state(frozen_at(skeleton.build(values), 0.0), at, otherwise)[0]


def disease_free_starts(job: Job, task: Task, at: Any) -> np.ndarray:
    """(cell, compartment)"""
    skeleton, values = job.kernel.skeleton, job.shared.values
    cells = [{name: column[cell] for name, column in task.columns.items()} for cell in range(len(task.cells))]
    model = skeleton.build(values)
    return np.array(
        [
            _start(skeleton, {k: cell.get(k, v) for k, v in values.items()}, at, uninfected(model, job.initial | cell))
            for cell in cells
        ]
    )
