"""Paths of a jump diffusion. A step that holds events is cut at each of them, so jumps act at their own times."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mpoxjax.core.equations import Equations, State
from mpoxjax.core.graph import finite_slope_sqrt
from mpoxjax.core.model import Model
from mpoxjax.kernels.observers import Piece, just_before
from mpoxjax.kernels.random import AFTER_EVENT, Stream, normals
from mpoxjax.kernels.schemes.base import Scheme, Step
from mpoxjax.kernels.thinning import NextEvent, apply_event, draw_words, no_past, try_candidate
from mpoxjax.kernels.tile import Lanes, Motion, Stretch, Tile


def grid_time(stretch: Stretch, n: Any) -> Any:
    """The time after n steps: a product and not a running sum, so that rounding cannot build up."""
    size = (stretch.stop - stretch.start) / stretch.count.astype(stretch.stop.dtype)
    return jnp.where(n >= stretch.count, stretch.stop, stretch.start + n.astype(size.dtype) * size)


def next_candidates(tile: Tile, events: NextEvent) -> NextEvent:
    """One round of thinning for the lanes whose next event is pending."""
    settings = tile.shared.settings

    def thin(model: Model, _: None, own: Any) -> NextEvent:
        return try_candidate(model, settings["baseline_rise"], settings["horizon"], *own)

    return tile.each(thin, None, (events, draw_words(tile.shared.keys, tile.labels.path, events)))


@dataclass(frozen=True)
class Diffusion(Motion):
    scheme: Scheme
    brownian_motions: int
    jumping: tuple[int, ...] = ()
    kernel_terms: int = 0
    equations: type[Equations] = Equations
    halved: bool = False  # take two half steps for each, on the same Brownian path

    @property
    def normals_per_step(self) -> int:
        return self.brownian_motions * (1 + self.scheme.spares_per_motion) * (2 if self.halved else 1)

    def no_events(self, lanes: int) -> NextEvent | None:
        return no_past(self.kernel_terms, (lanes,)) if self.jumping else None

    def steps(self, start: Any, end: Any, odd: Any, z: Sequence[Any], dtype: Any) -> list[tuple[Step, Any]]:
        """The scheme's steps from `start` to `end`, each with its end time, given standard normals `z`."""
        m, per_step = self.brownian_motions, self.brownian_motions * (1 + self.scheme.spares_per_motion)
        size, z = (end - start).astype(dtype), [value.astype(dtype) for value in z]
        root = finite_slope_sqrt(size)
        dw = [root * value for value in z[:m]]
        if not self.halved:
            return [(Step(start, just_before(end), size, odd, dw, z[m:]), end)]
        middle, bridge = (start + end) / 2, [root * value for value in z[per_step : per_step + m]]
        early, late = ([(whole + side * offset) / 2 for whole, offset in zip(dw, bridge)] for side in (1, -1))
        return [
            (Step(start, middle, size / 2, jnp.zeros_like(odd), early, z[m:per_step]), middle),
            (Step(middle, just_before(end), size / 2, jnp.ones_like(odd), late, z[per_step + m :]), end),
        ]

    def _move(self, tile: Tile, model: Model, span: Any, z: Any, y: State, seen: Any, event: Any = None) -> Any:
        """One path over one span, and through the event at its end if `event.pending`."""
        start, end, odd = span
        equations = self.equations(model, start, y)
        steps = self.steps(start, end, odd, z[: self.normals_per_step], equations.dtype)
        for number, (step, end) in enumerate(steps, 1):
            last = after = self.scheme.advance(equations, step, y)
            if event is not None and number == len(steps):
                after = apply_event(last, self.jumping, event, event.pending)
            piece = Piece(step.start, end, y, last, after, step.dw, z[self.normals_per_step :])
            seen = tile.observer.update(seen, equations, piece, tile.shared.settings)
            seen, y = tile.observer.adjust(seen, equations, after)
        return y, seen

    def _normals(self, tile: Tile, draw: Any) -> list[Any]:
        return normals(
            tile.shared.keys[:, Stream.BROWNIAN], tile.labels.path, draw, self.normals_per_step + tile.observer.spares
        )

    def cross(self, tile: Tile, stretch: Stretch, lanes: Lanes) -> Lanes:
        return (self._cross_with_jumps if self.jumping else self._cross_in_lockstep)(tile, stretch, lanes)

    def _cross_in_lockstep(self, tile: Tile, stretch: Stretch, lanes: Lanes) -> Lanes:
        def step(n: Any, lanes: Lanes) -> Lanes:
            number = stretch.before + n
            span = grid_time(stretch, n), grid_time(stretch, n + 1), (number & 1) == 1
            own = self._normals(tile, number), lanes.y, lanes.seen
            y, seen = tile.each(lambda model, span, own: self._move(tile, model, span, *own), span, own)
            return Lanes(y, None, seen)

        last = jnp.where(tile.running(lanes).any(), stretch.last, stretch.first)
        return lax.fori_loop(stretch.first, last, step, lanes)

    def _cross_with_jumps(self, tile: Tile, stretch: Stretch, lanes: Lanes) -> Lanes:
        """Each lane keeps its own time, so an event costs one more step for its own lane alone."""

        def step(carry: tuple[Any, Any, Any, Lanes]) -> tuple[Any, Any, Any, Lanes]:
            n, t, on_grid, lanes = carry
            moving, boundary, events = n < stretch.last, grid_time(stretch, n + 1), lanes.events
            hit = moving & (events.time < boundary)
            end = jnp.where(moving, jnp.where(hit, events.time, boundary), t)
            number = stretch.before + n
            z = self._normals(tile, jnp.where(on_grid, number, AFTER_EVENT + events.draws.astype(number.dtype)))
            events = events._replace(pending=hit)
            own = (t, end, (number & 1) == 1), z, lanes.y, lanes.seen, events
            y, seen = tile.each(lambda model, _, own: self._move(tile, model, *own), None, own)
            return jnp.where(moving & ~hit, n + 1, n), end, ~hit, Lanes(y, events, seen)

        def until_an_event(carry: tuple[Any, Any, Any, Lanes]) -> tuple[Any, Any, Any, Lanes]:
            n, t, on_grid, lanes = carry
            events = lax.while_loop(
                lambda events: events.pending.any(), functools.partial(next_candidates, tile), lanes.events
            )
            y = (jnp.where(jnp.isnan(events.time), jnp.nan, lanes.y[0]), *lanes.y[1:])
            return lax.while_loop(_quiet_and_unfinished(stretch), step, (n, t, on_grid, Lanes(y, events, lanes.seen)))

        running = tile.running(lanes)
        n = jnp.where(running, stretch.first, stretch.last)
        start = n, grid_time(stretch, n), jnp.ones_like(running), lanes
        return lax.while_loop(lambda carry: (carry[0] < stretch.last).any(), until_an_event, start)[3]


def _quiet_and_unfinished(stretch: Stretch) -> Any:
    def condition(carry: tuple[Any, Any, Any, Lanes]) -> jax.Array:
        n, _, _, lanes = carry
        # One reduction answers both questions: bit 0 is a lane still to move, bit 1 a lane that needs its next event.
        flags = (n < stretch.last).astype(jnp.int32) | (lanes.events.pending.astype(jnp.int32) << 1)
        return lax.reduce_or(flags, (0,)) == 1

    return condition
