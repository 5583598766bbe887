"""One Hawkes process on its own, whose state is its count and its intensity."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mpoxjax.core.support.arrays import Scalar
from mpoxjax.kernels.aliases import LaneArray
from mpoxjax.kernels.backends.elementary import exp
from mpoxjax.kernels.integrators.base import Integrator
from mpoxjax.kernels.integrators.thinning import NextEvent, empty_history
from mpoxjax.kernels.records import LaneState, Segment, grid_time
from mpoxjax.kernels.tile import Tile, next_candidates
from mpoxjax.system.system import System


class History(NamedTuple):
    """A path's next event, and the latest one that has been counted."""

    upcoming: NextEvent
    time: LaneArray  # of the latest event
    excitation: tuple[LaneArray, ...]  # of each term, just after the latest event


@dataclass(frozen=True)
class HawkesCounter(Integrator):
    """Counts the events of a Hawkes process up to the end of each segment."""

    kernel_terms: int

    most_recorded = 16

    def initial_events(self, lanes: int) -> History:
        upcoming = empty_history(self.kernel_terms, (lanes,))
        return History(upcoming, np.zeros(lanes), upcoming.excitation)

    def advance_segment(
        self, tile: Tile, segment: Segment, lanes: LaneState
    ) -> LaneState:
        end = grid_time(segment, segment.last)

        def any_uncounted(state: tuple[Array, History]) -> Array:
            _, history = state
            event = history.upcoming
            return (event.pending | (event.time <= end)).any()

        def count_next(state: tuple[Array, History]) -> tuple[Array, History]:
            count, history = state
            event = next_candidates(tile, history.upcoming)
            happens = ~event.pending & (event.time <= end)
            time, excitation = jax.tree.map(
                lambda new, old: jnp.where(happens, new, old),
                (event.time, event.excitation),
                (history.time, history.excitation),
            )
            count = count + happens
            upcoming = event._replace(pending=event.pending | happens)
            return count, History(upcoming, time, excitation)

        def intensity_at_end(system: System, history: History) -> Scalar:
            (process,) = system.jumps().values()
            terms = (
                value * exp(-decay * (end - history.time))
                for value, (_, decay) in zip(history.excitation, process.kernel)
            )
            return jnp.asarray(process.baseline + sum(terms))

        start = (lanes.y[0], lanes.events)
        count, history = lax.while_loop(any_uncounted, count_next, start)
        failed = jnp.isnan(history.upcoming.time)
        count = jnp.where(failed, jnp.nan, count)
        intensity = tile.map_lanes(intensity_at_end, history)
        return lanes._replace(y=(count, intensity), events=history)
