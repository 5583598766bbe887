"""What identifies a study, so that a checkpoint is never mixed with another's."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.analysis.results import versions
from mpoxjax.core.equations import Equations
from mpoxjax.core.graph import Point
from mpoxjax.core.model import read_jumps
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.plain import describe, to_plain
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.grid import Grid, with_values
from mpoxjax.kernels.random import threefry, uniform

_PROBES = 512


def identity(scenario: Scenario, grid: Grid, settings: Mapping[str, Any]) -> dict[str, Any]:
    cells = {dim: {name: _digest(values.tobytes()) for name, values in axis.items()} for dim, axis in grid.axes.items()}
    described = describe(scenario) | {"grid": json.dumps(cells)}
    # These follow from the rest, so any other difference is the better message.
    last = {key: settings[key] for key in ("method", "dt", "shortest_dt")}
    first = {key: value for key, value in settings.items() if key not in last}
    return to_plain(described | first | {"code": _code(scenario, grid)} | last)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _code(scenario: Scenario, grid: Grid) -> dict[str, Any]:
    """The model's equations, by their traced text and by their values at fixed, widely spread times and states."""
    skeleton, _ = take_apart(scenario.model)

    def terms(values: Any, t: Any, y: Any) -> jax.Array:
        model, point = skeleton.build(values), Point(t, tuple(y))
        equations = Equations(model, t, point.y)
        parts = equations.drift_at(point), equations.noise_at(point), equations.rates_at(point), read_jumps(model, t)
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(parts)])

    count = len(scenario.counts)
    counters = np.arange(_PROBES * count, dtype=np.uint32).reshape(_PROBES, count)
    spread, weights = (uniform(words, float) for words in threefry(np.zeros(2, np.uint32), counters, counters))
    states = (1 + max(scenario.counts)) * 10 ** (9 * spread - 6)
    times = np.linspace(0, scenario.horizon, _PROBES)
    swept = grid.columns(np.linspace(0, grid.size - 1, _PROBES).astype(int))
    values = take_apart(with_values(scenario, swept).model)[1]
    axes = {name: 0 if name in swept else None for name in values}
    traced = jax.jit(jax.vmap(terms, (axes, 0, 0))).trace(values, times, states)
    table = np.nan_to_num(
        np.asarray(traced.lower().compile()(values, times, states)), nan=0.5, posinf=1e30, neginf=-1e30
    )

    with np.errstate(divide="ignore"):
        probes = weights[:, 0] @ (np.sign(table) * (100 + np.log(np.abs(table) + 1e-40)))
    model = scenario.model
    layout = Equations(model, times[0], tuple(states[0]))
    text = re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr))
    ends = [[flow.source, flow.target, bool(flow.infection)] for flow in layout.flows]
    constants = b"".join(np.asarray(constant).tobytes() for constant in traced.jaxpr.consts)
    return {
        "versions": versions(),
        "traced": _digest(text.encode() + constants),
        "probes": probes / _PROBES,
        "layout": [ends, [sorted(column) for column in layout.noise], list(read_jumps(model))],
    }
