"""One path on a fixed number of steps, so that reverse-mode differentiation can pass through it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mpoxjax.core.equations import Equations, State
from mpoxjax.core.model import Model, read_jumps
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.schedules import switch_times
from mpoxjax.kernels.diffusion import Diffusion
from mpoxjax.kernels.failure import nan_unless
from mpoxjax.kernels.random import Stream, normals, stream_keys
from mpoxjax.kernels.thinning import NextEvent, apply_event, draw_words, no_past, try_candidate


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


def one_path(motion: Diffusion, model: Model, y: State, key: Any, grid: Any, outputs: Any, max_events: int) -> Any:
    """The states at `grid[outputs]`. Steps end at every time of `grid`, at every switch and at every event."""
    keys, horizon = stream_keys(key), grid[-1]
    extra = jnp.array(switch_times(model), grid.dtype).ravel()
    events, complete = None, True
    if motion.jumping:
        events, complete = _events(motion, model, keys, horizon, max_events)
        extra = jnp.concatenate([events.time, extra])
    ends = jnp.concatenate([grid, jnp.clip(jnp.nan_to_num(extra), 0, horizon)])
    order = jnp.argsort(ends)
    numbers = jnp.arange(len(ends), dtype=jnp.uint32)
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
    wanted = states[jnp.argsort(order)[outputs]]
    return nan_unless(complete & jnp.isfinite(wanted).all(1, keepdims=True), wanted, (take_apart(model)[1], y))
