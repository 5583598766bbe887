"""Paths of a jump diffusion. A step that holds events is cut at each of them, so jumps act at their own times."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from mpoxjax.core.arrays import Scalar, Shape, State
from mpoxjax.core.graph import finite_slope_sqrt
from mpoxjax.kernels.observers import Piece, just_before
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


class Half(NamedTuple):
    """Whether each step is taken as two halves. That is a run-time choice, so checking a step compiles nothing."""

    extra: jax.Array  # 1 if so, else 0
    second: jax.Array
    further: list[jax.Array]  # the normals that halving needs: the Brownian bridge's, then the second half's spares

    @property
    def last(self) -> jax.Array:
        return self.second | (self.extra == 0)

    def following(self) -> "Half":
        return self._replace(second=~self.last)

    def of(self, start: jax.Array, end: jax.Array, odd: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        middle = (start + end) / 2
        odd = jnp.where(self.extra, self.second, odd)
        return jnp.where(self.second, middle, start), jnp.where(self.last, end, middle), odd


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

    @property
    def draws(self) -> tuple[Shape, ...]:
        """The shapes of a step's normals: the motions', then the scheme's spares."""
        return self.motions * (1 + self.scheme.spares_per_motion)

    def no_events(self, lanes: int) -> NextEvent | None:
        return no_past(self.kernel_terms, (lanes,)) if self.jumping else None

    def step(self, start: Scalar, end: Scalar, odd: Array, z: Sequence[Array], dtype: DTypeLike) -> Step:
        """The scheme's step from `start` to `end`, given standard normals `z`."""
        m, size = len(self.motions), (end - start).astype(dtype)
        z, root = [value.astype(dtype) for value in z[: len(self.draws)]], finite_slope_sqrt(size)
        return Step(start, just_before(end), size, odd, [root * value for value in z[:m]], z[m:])

    def _move(self, tile: Tile, system: System, span: Any, z: Any, y: State, seen: PyTree, event: Any = None) -> Any:
        """One path over one span, and through the event at its end if `event.pending`."""
        start, end, odd = span
        equations = self.equations(system, start, y)
        step = self.step(start, end, odd, z, equations.dtype)
        last = after = self.scheme.advance(equations, step, y)
        if event is not None:
            after = apply_event(last, self.jumping, event, event.pending)
        piece = Piece(start, end, y, last, after, step.dw, z[len(self.draws) :])
        seen = tile.observer.update(seen, equations, piece, tile.shared.settings)
        seen, y = tile.observer.adjust(seen, equations, after)
        return y, seen

    def _normals(self, tile: Tile, draw: Array, half: Half, dtype: DTypeLike) -> tuple[list[Any], Half]:
        """The standard normals of a step, or of one half of it on the same Brownian path."""
        m, own, key = len(self.motions), len(self.draws), tile.shared.keys[:, Stream.BROWNIAN]
        shapes = self.draws + ((),) * tile.observer.spares
        z = normals(key, tile.labels.path, draw, shapes)
        # A loop of no turns, unless halving: XLA cannot keep a branch inside one machine function. The body reads
        # the loop's counter, or XLA would hoist it out and always run it.
        further = lax.fori_loop(
            jnp.zeros_like(half.extra),
            half.extra,
            lambda zero, _: normals(key, tile.labels.path, draw + zero, self.draws, sum(map(math.prod, shapes))),
            half.further,
        )
        side, scale = jnp.where(half.second, -1, 1).astype(dtype), jnp.where(half.extra, 0.5**0.5, 1).astype(dtype)
        brownian = [
            (whole.astype(dtype) + side * bridge.astype(dtype)) * scale for whole, bridge in zip(z[:m], further)
        ]
        spare = [jnp.where(half.second, late, early) for early, late in zip(z[m:own], further[m:])]
        return [*brownian, *spare, *z[own:]], half._replace(further=further)

    def cross(self, tile: Tile, stretch: Stretch, lanes: Lanes) -> Lanes:
        further = [jnp.zeros((*shape, len(tile.labels.path)), jnp.float32) for shape in self.draws]
        half = Half(jnp.asarray(tile.shared.settings.halved, jnp.int32), jnp.zeros((), bool), further)
        lanes = (self._cross_with_jumps if self.jumping else self._cross_in_lockstep)(tile, stretch, lanes, half)
        lowest, highest = (
            jnp.asarray(end, lanes.y[0].dtype) for end in (tile.shared.settings.lowest, tile.shared.settings.highest)
        )
        return lanes._replace(y=tuple(jnp.where((y < lowest) | (y > highest), jnp.nan, y) for y in lanes.y))

    def _cross_in_lockstep(self, tile: Tile, stretch: Stretch, lanes: Lanes, half: Half) -> Lanes:
        def step(turn: Array, carry: tuple[Lanes, Half]) -> tuple[Lanes, Half]:
            (lanes, half), n = carry, turn >> carry[1].extra
            number = stretch.before + n
            span = half.of(grid_time(stretch, n), grid_time(stretch, n + 1), (number & 1) == 1)
            z, half = self._normals(tile, number, half, lanes.y[0].dtype)
            y, seen = tile.each(
                lambda system, span, own: self._move(tile, system, span, *own), span, (z, lanes.y, lanes.seen)
            )
            return Lanes(y, None, seen), half.following()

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
            z, half = self._normals(tile, draw, half, lanes.y[0].dtype)
            events = events._replace(pending=hit & half.last)
            own = half.of(t, end, (number & 1) == 1), z, lanes.y, lanes.seen, events
            y, seen = tile.each(lambda system, _, own: self._move(tile, system, *own), None, own)
            reached = jnp.where(moving & ~hit, n + 1, n), end, ~hit
            n, t, on_grid = (jnp.where(half.last, new, old) for new, old in zip(reached, (n, t, on_grid)))
            return _Places(n, t, on_grid, Lanes(y, events, seen), half.following())

        def until_an_event(at: _Places) -> _Places:
            events = lax.while_loop(
                lambda events: events.pending.any(), functools.partial(next_candidates, tile), at.lanes.events
            )
            y = (
                jnp.where(jnp.broadcast_to(jnp.isnan(events.time), at.lanes.y[0].shape), jnp.nan, at.lanes.y[0]),
                *at.lanes.y[1:],
            )
            return lax.while_loop(
                _quiet_and_unfinished(stretch), step, at._replace(lanes=Lanes(y, events, at.lanes.seen))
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
