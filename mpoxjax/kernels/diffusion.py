"""Paths of a jump diffusion. A step that holds events is cut at each of them, so jumps act at their own times."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from mpoxjax.core.arrays import Scalar, Shape, State
from mpoxjax.core.graph import finite_slope_sqrt
from mpoxjax.kernels.increments import KNOTS, Half, Memory, next_knot, only_if, toward
from mpoxjax.kernels.observers import Observer, Piece, just_before
from mpoxjax.kernels.random import AFTER_EVENT, Stream, normals
from mpoxjax.kernels.schemes.base import Scheme, Step
from mpoxjax.kernels.thinning import NextEvent, apply_event, draw_words, no_past, try_candidate
from mpoxjax.kernels.tile import Lanes, Motion, Stretch, Tile
from mpoxjax.system.equations import Equations
from mpoxjax.system.system import System


def grid_time(stretch: Stretch, n: Array) -> Scalar:
    """The time after n steps: a product and not a running sum, so that rounding cannot build up."""
    size = (stretch.stop - stretch.start) / stretch.count.astype(stretch.stop.dtype)
    return jnp.where(n >= stretch.count, stretch.stop, stretch.start + n.astype(size.dtype) * size)


def next_candidates(tile: Tile, events: NextEvent) -> NextEvent:
    """One round of thinning for the lanes whose next event is pending."""
    settings = tile.shared.settings

    def thin(system: System, _: None, own: PyTree) -> NextEvent:
        return try_candidate(system, settings.baseline_rise, settings.horizon, *own)

    return tile.each(thin, None, (events, draw_words(tile.shared.keys, tile.labels.path, events)))


class _Places(NamedTuple):
    """Where each lane of a tile has got to."""

    steps: jax.Array
    time: jax.Array
    on_grid: jax.Array
    lanes: Lanes
    half: Half


@dataclass(frozen=True)
class Diffusion(Motion):
    scheme: Scheme
    motions: tuple[Shape, ...]
    jumping: tuple[int, ...] = ()
    kernel_terms: int = 0
    equations: type[Equations] = Equations
    pinned: tuple[int, ...] | None = None  # the motions that follow `Shared.pins`, in a study with a tolerance

    @property
    def draws(self) -> tuple[Shape, ...]:
        """The shapes of a step's normals: the motions', then the scheme's spares."""
        return self.motions * (1 + self.scheme.spares_per_motion)

    def no_events(self, lanes: int) -> NextEvent | None:
        return no_past(self.kernel_terms, (lanes,)) if self.jumping else None

    def first_drivers(self, lanes: int) -> list[np.ndarray]:
        """What each pinned motion has still to rise before the next knot."""
        return [np.zeros((lanes, *self.motions[k]), np.float32) for k in self.pinned or ()]

    def memory(self, observer: Observer, lanes: int) -> Memory | None:
        shapes = self.draws + ((),) * observer.spares + (() if self.pinned is None else self.draws)
        return Memory.empty(shapes, lanes) if shapes and not self.jumping else None

    def step(self, start: Scalar, end: Scalar, odd: Array, z: Sequence[Array], dtype: DTypeLike) -> Step:
        """The scheme's step from `start` to `end`, given standard normals `z`."""
        m, size = len(self.motions), (end - start).astype(dtype)
        z, root = [value.astype(dtype) for value in z[: len(self.draws)]], finite_slope_sqrt(size)
        return Step(start, just_before(end), size, odd, [root * value for value in z[:m]], z[m:])

    def _move(
        self,
        tile: Tile,
        system: System,
        span: Any,
        z: list[Array],
        bridge: list[Array],
        y: State,
        seen: PyTree,
        event: NextEvent | None = None,
    ) -> tuple[State, PyTree]:
        """One path over one span, and through the event at its end if `event.pending`."""
        start, end, odd = span
        equations = self.equations(system, start, y)
        step = self.step(start, end, odd, z, equations.dtype)
        last = after = self.scheme.advance(equations, step, y)
        if event is not None:
            after = apply_event(last, self.jumping, event, event.pending)
        piece = Piece(start, end, y, last, after, step.dw, z[len(self.draws) :], bridge=bridge)
        seen = tile.observer.update(seen, equations, piece, tile.shared.settings)
        seen, y = tile.observer.adjust(seen, equations, after)
        return y, seen

    def _normals(
        self, tile: Tile, draw: Array, whole: tuple[Scalar, Scalar], half: Half, lanes: Lanes
    ) -> tuple[list[Array], Half, Lanes]:
        """The standard normals of the step over `whole`, or of one half of it on the same Brownian path."""
        key, shapes = tile.shared.keys[:, Stream.BROWNIAN], self.draws + ((),) * tile.observer.spares
        make = functools.partial(
            normals, key, tile.labels.path, shapes=shapes + (() if self.pinned is None else self.draws)
        )
        z, memory = (make(draw), None) if lanes.memory is None else lanes.memory.recall(draw, make)
        z, further, remaining = z[: len(shapes)], z[len(shapes) :], list(lanes.drivers)
        if self.pinned is None:
            skip = sum(map(math.prod, shapes))
            further = only_if(
                (half.extra == 1) & ~half.second,
                lambda zero, _: normals(key, tile.labels.path, draw + zero, self.draws, skip),
                half.further,
            )
        (start, end), half = whole, half._replace(further=further)
        for place, k in enumerate(self.pinned or ()):
            z[k], rise = toward(
                z[k], remaining[place], end - start, next_knot(start, tile.shared.settings.horizon)[1] - start
            )
            remaining[place] -= jnp.where(half.last, rise, 0)
        return (
            half.mixed(z, len(self.motions), lanes.y[0].dtype),
            half,
            lanes._replace(drivers=remaining, memory=memory),
        )

    def _aimed(self, tile: Tile, stretch: Stretch, remaining: list[Array]) -> list[Array]:
        """At a knot, each pinned motion learns its rise until the next."""
        horizon, pins = tile.shared.settings.horizon, tile.shared.pins
        part, path = (
            next_knot(stretch.start, horizon)[0],
            (tile.labels.path & (pins[0].shape[-1] - 1)).astype(jnp.int32),
        )
        opens = (stretch.first == 0) & (stretch.start == part * (horizon / KNOTS))
        return only_if(
            opens, lambda zero, _: [jnp.take(table[part + zero], path, -1, mode="clip") for table in pins], remaining
        )

    def cross(self, tile: Tile, stretch: Stretch, lanes: Lanes) -> Lanes:
        further = [jnp.zeros((*shape, len(tile.labels.path)), jnp.float32) for shape in self.draws]
        half = Half(jnp.asarray(tile.shared.settings.halved, jnp.int32), jnp.zeros((), bool), further)
        if self.pinned:
            lanes = lanes._replace(drivers=self._aimed(tile, stretch, lanes.drivers))
        lanes = (self._cross_with_jumps if self.jumping else self._cross_in_lockstep)(tile, stretch, lanes, half)
        lowest, highest = (
            jnp.asarray(end, lanes.y[0].dtype) for end in (tile.shared.settings.lowest, tile.shared.settings.highest)
        )
        return lanes._replace(y=tuple(jnp.where((y < lowest) | (y > highest), jnp.nan, y) for y in lanes.y))

    def _cross_in_lockstep(self, tile: Tile, stretch: Stretch, lanes: Lanes, half: Half) -> Lanes:
        def step(turn: Array, carry: tuple[Lanes, Half]) -> tuple[Lanes, Half]:
            (lanes, half), n = carry, turn >> carry[1].extra
            number = stretch.before + n
            whole = grid_time(stretch, n), grid_time(stretch, n + 1)
            span = half.of(*whole, (number & 1) == 1)
            z, half, lanes = self._normals(tile, number, whole, half, lanes)
            y, seen = tile.each(
                lambda system, span, own: self._move(tile, system, span, *own),
                span,
                (z, half.further, lanes.y, lanes.seen),
            )
            return lanes._replace(y=y, seen=seen), half.following()

        last = jnp.where(tile.running(lanes).any(), stretch.last, stretch.first)
        return lax.fori_loop(stretch.first << half.extra, last << half.extra, step, (lanes, half))[0]

    def _cross_with_jumps(self, tile: Tile, stretch: Stretch, lanes: Lanes, half: Half) -> Lanes:
        """Each lane keeps its own time, so an event costs one more step for its own lane alone."""

        def step(at: _Places) -> _Places:
            n, t, on_grid, lanes, half = at
            moving, boundary, events = n < stretch.last, grid_time(stretch, n + 1), lanes.events
            hit = moving & (events.time < boundary)
            end = jnp.where(moving, jnp.where(hit, events.time, boundary), t)
            number = stretch.before + n
            draw = jnp.where(on_grid, number, AFTER_EVENT + events.draws.astype(number.dtype))
            z, half, lanes = self._normals(tile, draw, (t, end), half, lanes)
            events = events._replace(pending=hit & half.last)
            own = half.of(t, end, (number & 1) == 1), z, half.further, lanes.y, lanes.seen, events
            y, seen = tile.each(lambda system, _, own: self._move(tile, system, *own), None, own)
            reached = jnp.where(moving & ~hit, n + 1, n), end, ~hit
            n, t, on_grid = (jnp.where(half.last, new, old) for new, old in zip(reached, (n, t, on_grid)))
            return _Places(n, t, on_grid, lanes._replace(y=y, events=events, seen=seen), half.following())

        def until_an_event(at: _Places) -> _Places:
            events = lax.while_loop(
                lambda events: events.pending.any(), functools.partial(next_candidates, tile), at.lanes.events
            )
            y = (
                jnp.where(jnp.broadcast_to(jnp.isnan(events.time), at.lanes.y[0].shape), jnp.nan, at.lanes.y[0]),
                *at.lanes.y[1:],
            )
            return lax.while_loop(
                _quiet_and_unfinished(stretch), step, at._replace(lanes=at.lanes._replace(y=y, events=events))
            )

        running = tile.running(lanes)
        n = jnp.where(running, stretch.first, stretch.last)
        start = _Places(n, grid_time(stretch, n), jnp.ones_like(running), lanes, half)
        return lax.while_loop(lambda at: (at.steps < stretch.last).any(), until_an_event, start).lanes


def _quiet_and_unfinished(stretch: Stretch) -> Any:
    def condition(at: _Places) -> jax.Array:
        # One reduction answers both questions: bit 0 is a lane still to move, bit 1 a lane that needs its next event.
        flags = (at.steps < stretch.last).astype(jnp.int32) | (at.lanes.events.pending.astype(jnp.int32) << 1)
        return lax.reduce_or(flags, (0,)) == 1

    return condition
