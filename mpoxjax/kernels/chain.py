"""The integer-valued Markov chain of a model's flows, by Gillespie's direct method.

Rates that vary in time are met by thinning: candidates come at a bound on the total rate over a short window, and
are kept in proportion to the true rate. A user's own function of time is bounded by interval
arithmetic. A path that finds the bound broken fails.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mpoxjax.core.bounds import Span
from mpoxjax.core.equations import Equations, State
from mpoxjax.core.graph import Point
from mpoxjax.core.model import Model
from mpoxjax.kernels.elementary import at_most
from mpoxjax.kernels.observers import Piece, just_before
from mpoxjax.kernels.random import Stream, exponential, uniform, words
from mpoxjax.kernels.tile import Lanes, Motion, Stretch, Tile
from mpoxjax.kernels.tuning import once

ROUNDS_PER_CALL = 128  # then the host can set finished lanes aside, and answer an interrupt


class Clock(NamedTuple):
    time: Any  # infinite once the path has failed
    draws: Any


@dataclass(frozen=True)
class Chain(Motion):
    autonomous: bool
    by_intervals: bool = False  # whether three values of a rate in a window are too few to bound it

    def no_events(self, lanes: int) -> Clock:
        return Clock(np.zeros(lanes), np.zeros(lanes, np.uint32))

    def behind(self, events: Clock, stop: float) -> Any:
        return events.time < stop

    def cross(self, tile: Tile, stretch: Stretch, lanes: Lanes) -> Lanes:
        def moving(lanes: Lanes) -> jax.Array:
            return (stretch.start <= lanes.events.time) & (lanes.events.time < stretch.stop) & tile.running(lanes)

        def one_round(carry: tuple[Any, Lanes]) -> tuple[Any, Lanes]:
            rounds, lanes = carry
            random = words(tile.shared.keys[:, Stream.EVENTS], tile.labels.path, lanes.events.draws)
            own = lanes, random, moving(lanes)
            return rounds + 1, tile.each(
                lambda model, stop, own: self._event(tile, model, stop, *own), stretch.stop, own
            )

        return lax.while_loop(lambda c: (c[0] < ROUNDS_PER_CALL) & moving(c[1]).any(), one_round, (0, lanes))[1]

    def _event(self, tile: Tile, model: Model, stop: Any, lane: Lanes, random: Any, moving: Any) -> Lanes:
        (y, (t, draws), seen), settings = lane, tile.shared.settings
        equations = Equations(model, t, y)
        limit = stop if self.autonomous else at_most(t + settings["window"], stop)
        rates = once(lambda: _rates(equations, t, y))
        bound = sum(rates)
        if not self.autonomous:
            totals = [bound, *(sum(_rates(equations, time, y)) for time in ((t + limit) / 2, just_before(limit)))]
            high, low = (fold(fold(totals[0], totals[1]), totals[2]) for fold in (jnp.maximum, jnp.minimum))
            bound = 1.1 * high + (high - low) / 2
        if self.by_intervals:
            span = Span(t, just_before(limit), y)
            sure = once(lambda: sum(_unless_empty(equations, y, [span.bounds(f.rate)[1] for f in equations.flows])))
            bound = jnp.where((sure > bound) & (sure < jnp.inf), sure, bound)
        arrival = once(lambda: t + jnp.where(bound > 0, exponential(random[0]).astype(t.dtype) / bound, jnp.inf))
        end = jnp.where(moving, at_most(arrival, limit), t)
        if not self.autonomous:
            rates = once(lambda: _rates(equations, jnp.minimum(end, just_before(limit)), y))

        def choose() -> tuple[Any, Any]:
            level, total, passed, valid = (
                uniform(random[1], t.dtype) * bound,
                jnp.zeros_like(t),
                jnp.zeros_like(t),
                True,
            )
            for rate in rates:
                total, valid = total + rate, valid & (rate >= 0)
                passed = passed + jnp.where(level > total, 1.0, 0.0)
            valid &= (total <= bound * (1 + 1e-12)) & (bound < jnp.inf) & (draws < settings["max_events"])
            return jnp.where(moving & (arrival < limit), passed, -1.0), moving & ~valid

        chosen, failed = once(choose)
        fired = [jnp.where(chosen == number, 1.0, 0.0) for number in range(len(rates))]
        after = [jnp.where(failed, jnp.nan, count) for count in y]
        for flow, once_or_not in zip(equations.flows, fired):
            for name, sign in ((flow.source, -1), (flow.target, 1)):
                if name is not None:
                    after[model.compartments.index(name)] += sign * once_or_not
        infections = sum((n for flow, n in zip(equations.flows, fired) if flow.infection), jnp.zeros_like(t))
        seen = tile.observer.update(seen, equations, Piece(t, end, y, y, tuple(after), infections=infections), settings)
        return Lanes(tuple(after), Clock(jnp.where(failed, jnp.inf, end), draws + moving), seen)


def _rates(equations: Equations, t: Any, y: State) -> list[Any]:
    return _unless_empty(equations, y, equations.rates_at(Point(t, y)))


def _unless_empty(equations: Equations, y: State, rates: list[Any]) -> list[Any]:
    """No one leaves an empty compartment."""
    sources = (source for source, _ in equations.flow_ends)
    return [rate if source is None else jnp.where(y[source] < 1, 0, rate) for source, rate in zip(sources, rates)]
