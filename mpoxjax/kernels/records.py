"""The records that a kernel takes and returns.

A lane is one path of one grid cell. A tile is a set of lanes that advance together,
few enough to stay in the processor's cache through many steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from mpoxjax.core.support.arrays import Scalar, Values
from mpoxjax.kernels.aliases import EitherArray, LaneArray
from mpoxjax.kernels.integrators.drivers import Drivers
from mpoxjax.kernels.rng.increments import NoiseCache
from mpoxjax.kernels.settings import Settings

# The recorded states, with one slot for each output time of a call.
Tables = Float[Array, "slot row lane"]


class LaneState(NamedTuple):
    """All that changes as paths advance. In a tile, the lanes are the last axis."""

    y: PyTree  # an array for each compartment, on the host or on a device
    events: PyTree  # the integrator's record of past and coming events
    observer_state: PyTree
    drivers: Drivers
    # This exists only inside a kernel, where it passes from one tile to the next.
    noise_cache: NoiseCache | None = None


class LaneLabels(NamedTuple):
    """What tells lanes apart and never changes."""

    path: LaneArray  # the path's number, which selects its random numbers
    swept: dict[str, LaneArray]  # the parameters that differ from lane to lane


class SharedInputs(NamedTuple):
    """Run-time values that all lanes have in common."""

    keys: EitherArray  # (2, stream)
    values: Values  # of the parameters
    settings: Settings
    # For each Brownian motion that is drawn as a bridge, its increments from knot to
    # knot, in the shape (knot, *groups, path).
    bridge_increments: tuple[EitherArray, ...] = ()


class TileOrder(NamedTuple):
    """The tiles to advance, which are the first `used` entries of `order`.

    Tiles that hold the same paths come together, so that they can share their noise.
    """

    used: Array | np.int32
    order: EitherArray
    lanes: Array | np.int32 | None = None  # among them that need to, from the first


class KernelState(NamedTuple):
    """What one call of a kernel hands to the next."""

    state: PyTree  # see `Kernel.advance`
    tables: Tables | None


class Segment(NamedTuple):
    """Some of the `steps` equal steps from the time `start` to the time `stop`.

    A chunk is a `Segment` whose fields are arrays, with an entry for each segment.
    """

    start: Scalar
    stop: Scalar
    steps: Array
    first: Array  # the first step to take
    last: Array  # one more than the last step to take
    before: Array  # the number of steps that the run took before `start`
    slot: EitherArray | None = None  # of the tables, for the state at the end


def grid_time(segment: Segment, taken: Array) -> Scalar:
    """Return the time that is `taken` steps after the start of the segment."""
    duration = segment.stop - segment.start
    step_size = duration / segment.steps.astype(segment.stop.dtype)
    at_stop = taken >= segment.steps
    # A product and not a running sum, so that rounding errors cannot build up.
    elapsed = taken.astype(step_size.dtype) * step_size
    return jnp.where(at_stop, segment.stop, segment.start + elapsed)
