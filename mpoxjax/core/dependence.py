"""Which parameters each part of a model depends on."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.equations import Equations
from mpoxjax.core.graph import Node, Point, trace, walk
from mpoxjax.core.model import Model, read_jumps
from mpoxjax.core.parameters import Skeleton, take_apart

_STEPWISE = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign")


class Uses(NamedTuple):
    drift: frozenset[str]
    noise: frozenset[str]
    jumps: frozenset[str]
    event_times: frozenset[str]
    switches: frozenset[str]  # compared with something, so the equations can jump as they change
    switches_on_state: bool
    read: frozenset[str]  # by any part of the equations


def parameter_uses(model: Model) -> Uses:
    skeleton, values = take_apart(model)
    return _uses(skeleton, tuple((name, np.shape(value)) for name, value in values.items()))


@functools.lru_cache(maxsize=256)
def _uses(skeleton: Skeleton, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Uses:
    names = [name for name, _ in shapes]
    compartments = len(skeleton.build(dict.fromkeys(names)).compartments)

    def parts(t: Any, inputs: tuple[Any, ...]) -> dict[str, Any]:
        model, y = skeleton.build(dict(zip(names, inputs))), inputs[len(names) :]
        processes = read_jumps(model, t).values()
        equations = Equations(model, t, y)
        point = Point(t, y)
        return {
            "drift": equations.drift_at(point),
            "noise": equations.noise_at(point),
            "event_times": [(process.baseline, process.kernel) for process in processes],
            "marks": [(process.mean_size, process.max_size) for process in processes],
        }

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    inputs = [scalar.update(shape=shape) for _, shape in shapes] + [scalar] * compartments
    nodes = {part: jax.tree.leaves(tree) for part, tree in trace(parts, scalar, inputs).items()}

    def used_by(found: Iterable[Node]) -> frozenset[str]:
        return frozenset(names[i] for node in found for i in node.depends if 0 <= i < len(names))

    steps = [node for node in walk(jax.tree.leaves(nodes)) if node.operation in _STEPWISE]
    return Uses(
        drift=used_by(nodes["drift"]),
        noise=used_by(nodes["noise"]),
        jumps=used_by(nodes["event_times"] + nodes["marks"]),
        event_times=used_by(nodes["event_times"]),
        switches=used_by(steps),
        switches_on_state=any(max(node.depends, default=0) >= len(names) for node in steps),
        read=used_by(jax.tree.leaves(nodes)),
    )
