"""Three ways to make the Brownian increments of different runs agree.

- `HalfStep` splits a step in two on the same Brownian path. The check of the step and
  Richardson extrapolation compare the whole steps with their halves.
- `NoiseCache` lets the grid cells that use common random numbers draw them only once.
- `BridgeStep` makes a Brownian motion pass through given values at the knots.
  Randomised quasi-Monte Carlo chooses those values.

The first and the last are the Brownian bridge construction (Glasserman, "Monte Carlo
methods in financial engineering", section 3.1).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mpoxjax.core.support.arrays import Numbers, Scalar
from mpoxjax.kernels.backends.branching import only_if
from mpoxjax.kernels.backends.elementary import at_least

# The knots cut the horizon into this many equal intervals.
KNOTS = 16
# The pairs of normals that the cache holds for each lane.
_CACHED_PAIRS = 2**11


class Interval(NamedTuple):
    """The time that one step covers."""

    start: Scalar
    end: Scalar
    odd: Array  # alternates from step to step


class HalfStep(NamedTuple):
    """Whether steps are taken as two halves, and which half comes next.

    That is a run-time choice, so checking a step compiles nothing. A step that is not
    halved counts as a first half that is also the last.
    """

    halved: Array  # 1 or 0
    is_second: Array
    # The further normals that halving needs: one for each Brownian motion's bridge, and
    # then the scheme's spares for the second half.
    extra_normals: list[Array]

    @property
    def is_last(self) -> Array:
        """Whether this half completes its step."""
        return self.is_second | (self.halved == 0)

    def interval(self, start: Scalar, end: Scalar, odd: Array) -> Interval:
        """Return this half's part of the whole step from `start` to `end`."""
        middle = (start + end) / 2
        odd = jnp.where(self.halved, self.is_second, odd)
        return Interval(
            start=jnp.where(self.is_second, middle, start),
            end=jnp.where(self.is_last, end, middle),
            odd=odd,
        )

    def normals(
        self, whole: Sequence[Array], motions: int, dtype: DTypeLike
    ) -> list[Array]:
        """Return this half's standard normals, given those of the whole step.

        If z drives the whole step and b is another standard normal, then the halves
        take (z + b) / sqrt(2) and (z - b) / sqrt(2). These are independent, and their
        Brownian increments add up to that of the whole step.
        """
        # Without halving the sign is 0 and the scale is 1, which leaves z as it is.
        sign = jnp.where(self.is_second, -1, self.halved).astype(dtype)
        scale = jnp.where(self.halved, 0.5**0.5, 1).astype(dtype)
        pairs = list(zip(whole, self.extra_normals))

        brownian = [
            (z.astype(dtype) + sign * bridge.astype(dtype)) * scale
            for z, bridge in pairs[:motions]
        ]
        scheme_spares = [
            jnp.where(self.is_second, second, first)
            for first, second in pairs[motions:]
        ]
        observer_spares = whole[len(self.extra_normals) :]
        return [*brownian, *scheme_spares, *observer_spares]


def _like(z: Array, by_lane: Array) -> Array:
    """Give a value that lanes may share the leading axes of the normals `z`."""
    return by_lane[(None,) * (z.ndim - by_lane.ndim)]


class NoiseCache(NamedTuple):
    """The normals of the latest steps, for the next tiles that hold the same paths.

    It is a direct-mapped cache: the low bits of a draw's number choose its slot.
    """

    generation: Array  # goes up whenever a tile holds other paths than the one before
    tags: Array  # (slot, 2): the generation and the draw that each slot holds
    normals: list[Array]  # the two members of each pair, each as (slot, pair, lane)

    @classmethod
    def empty(cls, pairs: int, lanes: int) -> "NoiseCache":
        """Return a cache for steps that draw this many pairs of normals."""
        slot_bits = int(math.log2(_CACHED_PAIRS / pairs))
        slots = 2 ** max(1, slot_bits)
        table = jnp.zeros((slots, pairs, lanes), jnp.float32)
        return cls(
            generation=jnp.zeros((), jnp.int32),
            tags=jnp.full((slots, 2), -1, jnp.int32),
            normals=[table, table],
        )

    def invalidated_if(self, condition: Array) -> "NoiseCache":
        """Return the cache, with all its entries out of date if `condition` holds."""
        return self._replace(generation=self.generation + condition)

    def lookup(
        self, draw: Array, generate: Callable[[Array], Sequence[Array]]
    ) -> tuple[list[Array], "NoiseCache"]:
        """Return `generate(draw)`, from the cache if it is there, and the new cache."""
        slot = draw & (len(self.tags) - 1)
        tag = jnp.stack([self.generation, draw.astype(jnp.int32)])

        def store(zero: Array, cache: NoiseCache) -> NoiseCache:
            tags = lax.dynamic_update_index_in_dim(cache.tags, tag, slot, 0)
            tables = [
                lax.dynamic_update_index_in_dim(table, new, slot, 0)
                for table, new in zip(cache.normals, generate(draw + zero))
            ]
            return cache._replace(tags=tags, normals=tables)

        is_missing = (self.tags[slot] != tag).any()
        cache = only_if(is_missing, store, self)
        return [table[slot] for table in cache.normals], cache


def knot_times(horizon: float) -> np.ndarray:
    """Return the times of the knots, from 0 to the horizon."""
    return np.arange(KNOTS + 1) * (horizon / KNOTS)


def knot_interval(t: Scalar, horizon: Numbers) -> tuple[Array, Scalar]:
    """Return the number of the last knot at or before `t`, and the time of the next."""
    spacing = horizon / KNOTS
    # A plain floor could round a time that is exactly on a knot to the knot before.
    nearest = jnp.floor(t / spacing + 0.5)
    knot = jnp.where(nearest * spacing > t, nearest - 1, nearest)
    return knot.astype(jnp.int32), (knot + 1) * spacing


class BridgeStep(NamedTuple):
    """How a step's normals are conditioned on the Brownian increments to the next knot.

    A motion must change by `remaining` in `time_left`. With s = step_size / time_left,
    the step's increment then has the mean s * remaining and the variance
    step_size (1 - s).
    """

    mean_weight: Array
    noise_weight: Array
    root_step: Array

    @classmethod
    def of(cls, step_size: Scalar, time_left: Scalar) -> "BridgeStep":
        """Return the weights, in the float32 of the normals."""
        time_left = at_least(time_left, 1e-300)
        root_step = jnp.sqrt(step_size)
        free_variance = at_least(1 - step_size / time_left, 0)
        weights = (root_step / time_left, jnp.sqrt(free_variance), root_step)
        return cls(*(weight.astype(jnp.float32) for weight in weights))

    def conditioned(self, z: Array, remaining: Array) -> tuple[Array, Array]:
        """Return the conditioned normal, and the step's Brownian increment."""
        mean_weight, noise_weight, root_step = (_like(z, weight) for weight in self)
        normal = remaining * mean_weight + noise_weight * z
        return normal, root_step * normal
