"""What a model's equations do near empty compartments, and which totals they keep. The default scheme follows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.checks import is_traced
from mpoxjax.core.dependence import parameter_uses
from mpoxjax.core.equations import Equations, closed_hosts, hosts, outline
from mpoxjax.core.graph import RealRoots
from mpoxjax.core.parameters import Skeleton, scalar_values, take_apart
from mpoxjax.core.precision import float64
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.schedules import switch_times
from mpoxjax.ensemble.grid import Grid, with_values
from mpoxjax.kernels.tuning import is_tuned

PROBES = 128
_FAINT = 1e-12
_ROUNDING = 1e-11


class Traits(NamedTuple):
    signed: frozenset[tuple[int, int]]  # (motion, compartment), where the equations themselves go below 0
    needs_conservative: str  # why, or "" if the positive scheme suits the model


def read_traits(scenario: Scenario, grid: Grid) -> Traits:
    """From the equations' values at spread times and states, in a spread of cells.

    Noise whose strength is 0 is read as if it were on, so that setting it changes neither the scheme nor the kernel.
    """
    cells = [grid.scenario(scenario, cell) for cell in grid.sample(16)]
    zeros = {name for cell in cells for name, v in scalar_values(cell.model).items() if not is_traced(v) and v == 0}
    if zeros and outline(scenario.model).brownian_motions:
        uses = parameter_uses(scenario.model)
        if silent := dict.fromkeys(zeros & uses.noise - uses.drift, 0.1):
            noisy = _traits([with_values(cell, silent) for cell in cells])
            if noisy.needs_conservative or len(closed_hosts(scenario.model)) == len(hosts(scenario.model)):
                return noisy
    return _traits(cells)


def _traits(cells: list[Scenario]) -> Traits:
    scenario = cells[0]
    names, shape = scenario.model.compartments, outline(scenario.model)
    probed = [_probe(cell) for cell in cells]
    faint, fainter = (np.abs(np.concatenate([cell.emptied[:, size] for cell in probed])) for size in (0, 1))
    # Each is (emptied compartment, motion, compartment).
    persists = (fainter > faint / 2).any(0)
    steep = (fainter > 2 * _FAINT * faint).any(0)
    own = np.arange(len(names))
    # Square-root noise stands for the chance in counting individuals, and means nothing below 0.
    # In a model of flows that has any, so does all other noise, unless it is additive and belongs to no fixed flow.
    roots = (steep & ~persists).any(0)
    additive = (faint == faint[:, :1]).all((0, 1)) & ~np.array([name in shape.fixed_flow_ends for name in names])
    signed = persists[own, :, own].T & ~roots & (additive | ~(roots.any() & bool(shape.flows)))

    reasons = [f"the noise on {names[i]} is not proportional to it" for i in np.flatnonzero(steep[own, :, own].any(1))]
    reasons += [f"a flow out of {names[i]} does not stop when it is empty" for i in shape.exhaustible]
    for cell in probed:
        reasons += [f"the total of {', '.join(np.array(names)[kept])} {how}" for kept, how in _totals(scenario, cell)]
    return Traits(frozenset((int(k), int(i)) for k, i in np.argwhere(signed)), reasons[0] if reasons else "")


class _Probed(NamedTuple):
    """The last two axes are the drift and then each motion, and the compartment."""

    anywhere: np.ndarray  # (probe, ...)
    at_initial_totals: np.ndarray  # (probe, ...), with each host as large as at the start
    emptied: np.ndarray  # (probe, faint or fainter, nearly empty compartment, ...), without the drift


def _totals(scenario: Scenario, probed: _Probed) -> list[tuple[np.ndarray, str]]:
    """The totals that a scheme which steps each compartment on its own would let drift."""
    model, found = scenario.model, []
    count, jumping = len(model.compartments), list(outline(model).jumping)
    moves = np.concatenate([probed.anywhere.reshape(-1, count), np.eye(count)[jumping]])
    moves = moves / np.maximum(np.abs(moves).max(1, keepdims=True), 1e-300)
    moving = np.abs(moves).max(0) > 0
    _, sizes, directions = np.linalg.svd(moves * moving, full_matrices=False)
    weights = (np.abs(directions[sizes <= _ROUNDING * sizes[0]]) > 1e-6).any(0) & moving
    if weights.any():
        found.append((weights, "is conserved"))
    for host in hosts(model):
        members = np.isin(model.compartments, host)
        terms = probed.at_initial_totals[..., members]
        cancels = np.abs(terms.sum(-1)) <= _ROUNDING * np.abs(terms).sum(-1)
        if terms.any() and cancels.all() and not members[jumping].any():
            found.append((members, "is conserved"))
        elif terms[:, 1:].any() and cancels[:, 1:].all():
            found.append((members, "has no noise"))
    return found


def _probe(scenario: Scenario) -> _Probed:
    skeleton, values = take_apart(scenario.model)
    # A traced number cannot be read, so an ordinary one stands in for it.
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.2, 0.8, np.shape(v)) if is_traced(v) else v for name, v in values.items()}
    model, counts = skeleton.build(values), np.array([1.0 if is_traced(c) else float(c) for c in scenario.counts])

    switches = np.array(switch_times(model), float)
    switches = rng.permutation(switches[(switches >= 0) & (switches < scenario.horizon)])[: PROBES // 2]
    times = np.concatenate([switches, rng.uniform(0, scenario.horizon, PROBES - len(switches))])
    anywhere = (counts.sum() or 1) * 10 ** rng.uniform(-3, 0, (PROBES, len(counts)))
    level = anywhere.copy()
    for host in hosts(model):
        members = np.isin(model.compartments, host)
        level[:, members] *= (counts[members].sum() or 1) / level[:, members].sum(1, keepdims=True)
    shrunk = [anywhere[:, None] * np.where(np.eye(len(counts)), size, 1) for size in (_FAINT, _FAINT**2)]
    states = np.concatenate([anywhere[:, None], level[:, None], *shrunk], axis=1)

    shapes = tuple((name, np.shape(value)) for name, value in values.items())
    with float64():
        terms = np.asarray(_compiled(skeleton, shapes, states.shape)(values, times, states))
    terms = np.where(np.isfinite(terms), terms, 0)
    emptied = terms[:, 2:, 1:].reshape(PROBES, 2, len(counts), terms.shape[2] - 1, len(counts))
    return _Probed(terms[:, 0], terms[:, 1], emptied)


@functools.lru_cache(maxsize=128)
def _compiled(
    skeleton: Skeleton, shapes: tuple[tuple[str, tuple[int, ...]], ...], states: tuple[int, ...]
) -> jax.stages.Compiled:
    """Compiled ahead, so that it gives numbers even inside a caller's `jit`."""

    def terms(values: dict[str, jax.Array], t: jax.Array, y: jax.Array) -> jax.Array:
        point = RealRoots(t, tuple(y))
        equations = Equations(skeleton.build(values), t, point.y)
        columns = [dict(enumerate(equations.drift_at(point))), *equations.noise_at(point)]
        return jnp.array([[column.get(i, 0.0) for i in range(len(y))] for column in columns], float)

    everywhere = jax.vmap(jax.vmap(terms, (None, None, 0)), (None, 0, 0))
    numbers = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes}
    arguments = numbers, jax.ShapeDtypeStruct(states[:1], float), jax.ShapeDtypeStruct(states, float)
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if is_tuned(jax.default_backend()) else {}
    return jax.jit(everywhere).lower(*arguments).compile(options)
