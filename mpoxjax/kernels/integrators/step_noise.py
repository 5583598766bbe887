"""The standard normals that each step of a diffusion draws."""

import functools
import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from mpoxjax.core.support.arrays import Scalar, Shape
from mpoxjax.kernels.aliases import EitherArray
from mpoxjax.kernels.backends.branching import only_if
from mpoxjax.kernels.records import LaneState, Segment
from mpoxjax.kernels.rng.increments import (
    KNOTS,
    BridgeStep,
    HalfStep,
    knot_interval,
)
from mpoxjax.kernels.rng.threefry import (
    Stream,
    in_shapes,
    normal_pairs,
    normals,
    pair_numbers,
)
from mpoxjax.kernels.tile import Tile


@dataclass(frozen=True)
class StepNoise:
    """Lays out and draws the normals of a step.

    They come in a fixed order: the Brownian motions', the scheme's spares, the
    observer's spares, and last those that are needed only to halve the step.
    """

    motions: int
    scheme_shapes: tuple[Shape, ...]  # of the motions, and then of the scheme's spares
    observer_spares: int
    bridged: tuple[int, ...] | None  # see `JumpDiffusion.bridged`

    @property
    def whole_step_shapes(self) -> tuple[Shape, ...]:
        """The shapes of the normals that a whole step uses."""
        scalar: Shape = ()
        return self.scheme_shapes + (scalar,) * self.observer_spares

    @property
    def always_draws_extra(self) -> bool:
        """Whether the normals that halve a step are drawn in every turn.

        With a tolerance, even a whole step looks at the middle of its bridge.
        """
        return self.bridged is not None

    @property
    def drawn_shapes(self) -> tuple[Shape, ...]:
        """The shapes of the normals that are drawn at every step."""
        if self.always_draws_extra:
            return self.whole_step_shapes + self.scheme_shapes
        return self.whole_step_shapes

    def first_half(self, tile: Tile) -> HalfStep:
        """Return the state of halving at the start of a step."""
        kept_shapes = () if self.always_draws_extra else self.scheme_shapes
        extra_normals = [
            jnp.zeros((*shape, tile.width), jnp.float32) for shape in kept_shapes
        ]
        halved = jnp.asarray(tile.shared.settings.halved, jnp.int32)
        return HalfStep(halved, jnp.zeros((), bool), extra_normals)

    def following(self, half: HalfStep) -> HalfStep:
        """Return the state of halving after this half."""
        if self.always_draws_extra:
            half = half._replace(extra_normals=[])
        return half._replace(is_second=~half.is_last)

    def draw(
        self,
        tile: Tile,
        number: Array,
        start: Scalar,
        end: Scalar,
        half: HalfStep,
        lanes: LaneState,
    ) -> tuple[list[Array], HalfStep, LaneState]:
        """Draw the normals of the step from `start` to `end`, or of one half of it.

        Returns:
            The normals, `half` with its extra normals, and `lanes` with their cache and
            their Brownian bridges brought up to date.
        """
        key = tile.shared.keys[:, Stream.BROWNIAN]
        path = tile.labels.path
        shapes = self.drawn_shapes
        noise_cache = lanes.noise_cache
        if noise_cache is None:
            drawn = normals(key, path, number, shapes)
        else:
            pairs = pair_numbers(shapes)
            generate = functools.partial(normal_pairs, key, path, pairs=pairs)
            members, noise_cache = noise_cache.lookup(number, generate)
            drawn = in_shapes(members, shapes)

        count = len(self.whole_step_shapes)
        z = drawn[:count]
        if self.always_draws_extra:
            extra_normals = drawn[count:]
        else:
            extra_normals = self._normals_for_halving(key, path, number, half)
        half = half._replace(extra_normals=extra_normals)

        remaining = list(lanes.drivers.bridge_remainders)
        if self.bridged:
            _, next_knot = knot_interval(start, tile.shared.settings.horizon)
            bridge = BridgeStep.of(end - start, next_knot - start)
            for index, k in enumerate(self.bridged):
                z[k], increment = bridge.conditioned(z[k], remaining[index])
                # Both halves start from the same whole step, so only the last uses it.
                remaining[index] -= jnp.where(half.is_last, increment, 0 * increment)

        z = half.normals(z, self.motions, lanes.y[0].dtype)
        drivers = lanes.drivers._replace(bridge_remainders=remaining)
        return z, half, lanes._replace(drivers=drivers, noise_cache=noise_cache)

    def _normals_for_halving(
        self, key: EitherArray, path: Array, number: Array, half: HalfStep
    ) -> list[Array]:
        """Draw the extra normals in a first half, and otherwise keep the last ones."""
        already_drawn = sum(math.prod(shape) for shape in self.whole_step_shapes)

        def generate(zero: Array, _: list[Array]) -> list[Array]:
            return normals(key, path, number + zero, self.scheme_shapes, already_drawn)

        is_first_half = (half.halved == 1) & ~half.is_second
        return only_if(is_first_half, generate, half.extra_normals)


def start_bridges(tile: Tile, segment: Segment, lanes: LaneState) -> LaneState:
    """If the segment starts at a knot, load each bridge's increment to the next."""
    horizon = tile.shared.settings.horizon
    tables = tile.shared.bridge_increments
    knot, _ = knot_interval(segment.start, horizon)
    # The tables hold a power of 2 of paths, so a mask finds a path's place in them.
    paths_in_table = tables[0].shape[-1]
    column = (tile.labels.path & (paths_in_table - 1)).astype(jnp.int32)

    def load(zero: Array, _: list[Array]) -> list[Array]:
        return [
            jnp.take(table[knot + zero], column, -1, mode="clip") for table in tables
        ]

    at_knot = (segment.first == 0) & (segment.start == knot * (horizon / KNOTS))
    remaining = only_if(at_knot, load, lanes.drivers.bridge_remainders)
    return lanes._replace(drivers=lanes.drivers._replace(bridge_remainders=remaining))
