"""One path on a fixed number of steps, so that reverse-mode differentiation can pass through it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mpoxjax.core.equations import Equations, State
from mpoxjax.core.graph import Point
from mpoxjax.core.model import Model, read_jumps
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.schedules import Piecewise, schedules_in, switch_times
from mpoxjax.kernels.diffusion import Diffusion
from mpoxjax.kernels.failure import nan_unless
from mpoxjax.kernels.random import Stream, normals, stream_keys
from mpoxjax.kernels.schemes.conservative import Conservative
from mpoxjax.kernels.thinning import NextEvent, apply_event, draw_words, no_past, try_candidate

PHASE_STEPS = 32  # at least, between two switches


def _events(motion: Diffusion, model: Model, keys: Any, horizon: Any, most: int) -> tuple[NextEvent, Any]:
    """The first `most` events, with infinite times for those that never come, and whether that is all of them."""

    def baselines(t: Any) -> Any:
        return sum(process.baseline for process in read_jumps(model, t).values()) + jnp.zeros_like(t)

    probes = jnp.concatenate([jnp.linspace(0, horizon, 1025), jnp.array(switch_times(model), horizon.dtype).ravel()])
    rise = baseline_rise(jax.vmap(baselines)(jnp.clip(probes, 0, horizon)))

    def candidate(event: NextEvent, _: None) -> tuple[NextEvent, Any]:
        event = try_candidate(model, rise, horizon, event, draw_words(keys, jnp.zeros((), jnp.uint32), event))
        entry = jnp.where(event.pending, jnp.inf, event.time), event.channel, event.mark
        return event._replace(pending=jnp.isfinite(event.time)), entry

    start = jax.tree.map(jnp.asarray, no_past(motion.kernel_terms, (), horizon.dtype))
    last, (time, channel, mark) = lax.scan(candidate, start, length=4 * most + 1)
    first = jnp.argsort(time)[:most]
    complete = (last.time == jnp.inf) & (jnp.isfinite(time).sum() <= most)
    return NextEvent(time[first], channel[first], mark[first], (), None, None), complete


def baseline_rise(baselines: Any) -> Any:
    """A bound on how far a baseline, given at many times from 0, rises. The margin covers peaks between them."""
    return baselines.max() + 0.1 * (baselines.max() - baselines.min()) - baselines[0]


def _inside_brief_phases(model: Model, grid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Times that cut up each phase between two switches, and which are needed. The others make steps of no length."""
    switches = jnp.array([s.start for s in schedules_in(model) if isinstance(s, Piecewise)], grid.dtype)
    edges = jnp.sort(jnp.concatenate([grid[:1], jnp.clip(switches, 0, grid[-1])]))
    lengths, shares = jnp.diff(edges)[:, None], jnp.arange(1, PHASE_STEPS, dtype=grid.dtype)[None] / PHASE_STEPS
    brief = jnp.broadcast_to(lengths < PHASE_STEPS * jnp.diff(grid).max(initial=0), (len(lengths), PHASE_STEPS - 1))
    return jnp.where(brief, edges[:-1, None] + lengths * shares, grid[-1]).ravel(), brief.ravel()


def _stable(equations: Equations, times: jax.Array, states: jax.Array) -> jax.Array:
    """Whether no step was so long that a flow would have emptied a sizeable compartment several times over."""

    def loads(t: jax.Array, h: jax.Array, y: jax.Array) -> jax.Array:
        rates, fixed = equations.rates_at(Point(t, tuple(y))), set().union(*equations.exhaustible.values())
        leaving = [(source, rates[f]) for f, (source, _) in enumerate(equations.flow_ends) if f not in fixed]
        return h * jnp.array([sum((rate for source, rate in leaving if source == i), 0 * t) for i in range(len(y))])

    taken = jax.vmap(loads)(times[:-1], jnp.diff(times), states[:-1])
    return ~(jnp.abs(taken) > 4 * jnp.abs(states[:-1]) + 1e-3 * jnp.abs(states).max(0, keepdims=True)).any()


def one_path(motion: Diffusion, model: Model, y: State, key: Any, grid: Any, outputs: Any, max_events: int) -> Any:
    """The states at `grid[outputs]`. Steps end at every time of `grid`, at every switch and at every event."""
    keys, horizon = stream_keys(key), grid[-1]
    extra = jnp.array(switch_times(model), grid.dtype).ravel()
    events, complete = None, True
    if motion.jumping:
        events, complete = _events(motion, model, keys, horizon, max_events)
        extra = jnp.concatenate([events.time, extra])
    ends = jnp.concatenate([grid, jnp.clip(jnp.nan_to_num(extra), 0, horizon)])
    inside, needed = _inside_brief_phases(model, grid)
    ends, counted = jnp.concatenate([ends, inside]), jnp.concatenate([jnp.ones(len(ends), bool), needed])
    order = jnp.argsort(ends)
    numbers = (jnp.cumsum(counted[order]) - 1).astype(jnp.uint32)
    z = normals(keys[:, Stream.BROWNIAN], numbers, 0, motion.normals_per_step)
    equations = Equations(model, horizon, y)

    def piece(carry: tuple[Any, State], inputs: Any) -> tuple[tuple[Any, State], Any]:
        (t, y), (end, origin, number, z) = carry, inputs
        step = motion.step(t, end, (number & 1) == 1, z, equations.dtype)
        y = motion.scheme.advance(equations, step, y)
        if events is not None:
            event = jax.tree.map(lambda column: column[origin - len(grid)], events)
            listed = (origin >= len(grid)) & (origin < len(grid) + max_events)
            y = apply_event(y, motion.jumping, event, listed & (event.time <= horizon))
        return (end, y), jnp.stack(y)

    states = lax.scan(piece, (grid[0], y), (ends[order], order, numbers, z))[1]
    if isinstance(motion.scheme, Conservative):
        complete &= _stable(equations, ends[order], states)
    wanted = states[jnp.argsort(order)[outputs]]
    return nan_unless(complete & jnp.isfinite(wanted).all(1, keepdims=True), wanted, (take_apart(model)[1], y))
