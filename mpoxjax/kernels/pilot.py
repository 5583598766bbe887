"""A quick run without noise, from which the default step is chosen."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from mpoxjax.core.equations import Equations, State
from mpoxjax.core.graph import Point, RealRoots
from mpoxjax.core.model import without_noise
from mpoxjax.core.parameters import Skeleton
from mpoxjax.kernels.observers import just_before
from mpoxjax.kernels.schemes.base import Scheme, Step
from mpoxjax.kernels.schemes.positive import inflow_and_growth
from mpoxjax.kernels.tuning import compiled_for


class Pilot(NamedTuple):
    """Each is (stretch, compartment), at the start of the stretch."""

    state: Any
    growth: Any  # for each head
    variance: Any  # per unit time
    variance_at_threshold: Any  # of the logarithm of the infected total, were it scaled to the threshold


@functools.lru_cache(maxsize=128)
def pilot(skeleton: Skeleton, scheme: Scheme, platform: str) -> Any:
    return compiled_for(platform, functools.partial(_run, skeleton, scheme))


def _run(skeleton: Skeleton, scheme: Scheme, values: Any, y: State, spans: Any, threshold: Any) -> Pilot:
    """`spans` holds each stretch's start, stop, number of steps, and the state to start it from, or NaN."""
    model, starts = skeleton.build(values), spans[0]
    infected = [model.compartments.index(name) for name in model.infected]
    noisy, quiet = Equations(model, starts[0], y), Equations(without_noise(model), starts[0], y)

    def stretch(y: State, span: Any) -> tuple[State, Any]:
        start, stop, count, restart = span
        size = (stop - start) / jnp.maximum(count, 1)

        def step(n: Any, y: State) -> State:
            end = just_before(jnp.minimum(start + (n + 1) * size, stop))
            return scheme.advance(quiet, Step(start + n * size, end, size, False, ()), y)

        first = tuple(jnp.where(jnp.isnan(given), value, given) for given, value in zip(restart, y))
        return lax.fori_loop(jnp.zeros_like(count), count, step, first), y

    def rates(t: Any, y: State) -> jax.Array:
        point = RealRoots(t, y)
        shrink = threshold / sum((y[i] for i in infected), 0.0)
        near = noisy.noise_at(Point(t, [value * shrink if i in infected else value for i, value in enumerate(y)]))
        # A fixed loss is no rate for each head: it grows without bound as its source runs dry.
        growth = [
            _or_zero(point.split(quiet.drift[i], i)[1])
            if i in quiet.exhaustible
            else inflow_and_growth(quiet, point, i)[1]
            for i in range(len(y))
        ]
        at_threshold = sum((sum(column.get(i, 0) for i in infected) / threshold) ** 2 for column in near)
        return jnp.array([*y, *growth, *noisy.variance_at(point), at_threshold], float)

    table = jax.vmap(rates)(starts, lax.scan(stretch, y, spans)[1])
    return Pilot(*jnp.split(table, [len(y), 2 * len(y), 3 * len(y)], axis=1))


def _or_zero(value: jax.Array | None) -> jax.Array | float:
    return 0.0 if value is None else value
