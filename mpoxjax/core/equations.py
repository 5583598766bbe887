"""A model as the kernels see it: one scalar a compartment, and only the noise entries that exist."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.errors import ModelError
from mpoxjax.core.graph import TIME, Node, Point, trace, vanishes, walk
from mpoxjax.core.model import (
    Flow,
    Model,
    describe_flow,
    frozen_at,
    net_rates,
    overrides,
    read_flows,
    read_jumps,
    read_noise,
)
from mpoxjax.core.parameters import Skeleton, take_apart

State = tuple[Any, ...]
OWN_FORCING_LOOKS = 2000  # in a horizon, at least, by a solver that chooses its own steps


class Equations:
    """The traced drift, noise and flows of `model`, for times and states of the types of `t` and `y`."""

    drift: list[Node]
    noise: list[dict[int, Node]]

    def __init__(self, model: Model, t: Any, y: Sequence[Any]) -> None:
        self.model = model
        self.dtype = jnp.result_type(y[0])
        self._ends: list[Flow] = []
        self.drift, self.noise, rates = trace(self._terms, t, y)
        self.flows = [flow._replace(rate=rate) for flow, rate in zip(self._ends, rates)]

    def _terms(self, t: Any, y: State) -> tuple[list[Any], list[dict[int, Any]], list[Any]]:
        model, dtype, count = self.model, self.dtype, len(y)
        flows = []
        if overrides(model, "drift"):
            drift = jnp.asarray(frozen_at(model, t, dtype).drift(t, jnp.stack(y)), dtype)
            _check_shape(model, "drift", drift.shape == (count,), drift.shape, f"({count},)")
            net = list(drift)
        else:
            flows = read_flows(model, t, y, dtype)
            net = net_rates(model, flows, y)
        if overrides(model, "diffusion"):
            matrix = jnp.asarray(frozen_at(model, t, dtype).diffusion(t, jnp.stack(y)), dtype)
            fits = matrix.ndim == 2 and len(matrix) == count
            _check_shape(model, "diffusion", fits, matrix.shape, f"({count}, number of Brownian motions)")
            columns = [{i: matrix[i, k] for i in range(count)} for k in range(matrix.shape[1])]
        else:
            columns = read_noise(model, t, y, dtype)
        self._ends = [flow._replace(rate=None) for flow in flows]
        noise = [{i: jnp.asarray(value, dtype) for i, value in column.items()} for column in columns]
        return net, noise, [jnp.asarray(flow.rate, dtype) for flow in flows]

    @functools.cached_property
    def flow_ends(self) -> list[tuple[int | None, int | None]]:
        """Each flow's source and target, as indices."""
        index = {name: i for i, name in enumerate(self.model.compartments)}
        return [(index.get(flow.source or ""), index.get(flow.target or "")) for flow in self.flows]

    @functools.cached_property
    def exhaustible(self) -> dict[int, list[int]]:
        """By compartment, the flows out of it that would go on when it is empty, such as a fixed number of doses."""
        found: dict[int, list[int]] = {}
        for number, (flow, (source, _)) in enumerate(zip(self.flows, self.flow_ends)):
            if source is not None and not vanishes(flow.rate, {source}):
                found.setdefault(source, []).append(number)
        return found

    def drift_at(self, point: Point) -> State:
        return tuple(point.value(node) for node in self.drift)

    def noise_at(self, point: Point) -> list[dict[int, Any]]:
        return [{i: point.value(node) for i, node in column.items()} for column in self.noise]

    def variance_at(self, point: Point) -> list[Any]:
        """Each compartment's, per unit time."""
        noise = self.noise_at(point)
        return [sum(column[i] ** 2 for column in noise if i in column) for i in range(len(point.y))]

    def rates_at(self, point: Point) -> list[Any]:
        return [point.value(flow.rate) for flow in self.flows]

    def has_plain_inflow(self, point: Point, i: int) -> bool:
        """Whether all that leaves compartment i is a multiple of it, and what enters holds no subtraction."""
        name = self.model.compartments[i]
        leaving = [flow.rate for flow in self.flows if flow.source == name]
        entering = walk(flow.rate for flow in self.flows if flow.target == name)
        return (
            bool(self.flows)
            and all(point.split(rate, i)[0] is None for rate in leaving)
            and all(
                node.operation in ("", "add", "mul", "div", "convert_element_type") for node in entering if node.depends
            )
        )

    def has_constant_inflow(self, point: Point, i: int) -> bool:
        entering = (flow.rate for flow in self.flows if flow.target == self.model.compartments[i])
        return self.has_plain_inflow(point, i) and not any(rate.depends for rate in entering)

    def infection_rate_at(self, point: Point) -> Any:
        return sum((point.value(flow.rate) for flow in self.flows if flow.infection), jnp.zeros((), self.dtype))


def _check_shape(model: Model, method: str, fits: bool, shape: tuple[int, ...], wanted: str) -> None:
    if not fits:
        raise ModelError(f"{type(model).__name__}.{method} returned shape {shape}. It must return {wanted}.")


class Outline(NamedTuple):
    """What can be known of a model without its numbers."""

    brownian_motions: int
    flows: tuple[Flow, ...]  # without rates
    jumping: tuple[int, ...]
    autonomous: bool
    additive_noise: bool
    kernel_terms: int  # of all Hawkes processes together
    operations: frozenset[str]
    births: frozenset[str | None]  # the compartments that gain at a rate which does not depend on the state
    exhaustible: tuple[int, ...]  # the compartments that a flow could overdraw
    fixed_flow_ends: frozenset[str | None]  # of the flows whose rate does not depend on the state
    tallies: tuple[str, ...]  # the compartments that nothing depends on, except other tallies


def outline(model: Model) -> Outline:
    """Trace the model once, compiling nothing, and turn what goes wrong into a clear error."""
    skeleton, values = take_apart(model)
    return _outline(skeleton, tuple((name, np.shape(value)) for name, value in values.items()))


@functools.lru_cache(maxsize=256)
def _outline(skeleton: Skeleton, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Outline:
    found: list[Outline] = []

    def inspect(values: dict[str, Any], scalar: Any) -> None:
        model = skeleton.build(values)
        try:
            equations = Equations(model, scalar, [scalar] * len(model.compartments))
            jumps = read_jumps(model, scalar)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ModelError(
                f"{type(model).__name__} uses a parameter, the time or the state as a plain Python or NumPy number. "
                "Write jnp.where for if, and jnp.exp for math.exp or np.exp; declare a whole number that shapes the "
                f"model with equinox.field(static=True). JAX said: {str(error).splitlines()[0]}"
            ) from error
        noise = [node for column in equations.noise for node in column.values()]
        found.append(
            Outline(
                brownian_motions=len(equations.noise),
                flows=tuple(flow._replace(rate=None) for flow in equations.flows),
                jumping=tuple(jumps),
                autonomous=all(TIME not in node.depends for node in (*equations.drift, *noise)),
                additive_noise=not any(node.depends_on_state for node in noise),
                operations=frozenset(node.operation for node in walk([*equations.drift, *noise]) if node.operation),
                births=frozenset(f.target for f in equations.flows if not (f.source or f.rate.depends_on_state)),
                kernel_terms=sum(len(process.kernel) for process in jumps.values()),
                exhaustible=tuple(equations.exhaustible),
                fixed_flow_ends=frozenset(end for f in equations.flows if not f.rate.depends_on_state for end in f[:2]),
                tallies=_tallies(equations),
            )
        )

    dtype = jnp.result_type(float)
    arguments = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes}
    jax.eval_shape(inspect, arguments, jax.ShapeDtypeStruct((), dtype))
    return found[0]


def _tallies(equations: Equations) -> tuple[str, ...]:
    model, found = equations.model, set[int]()
    while True:
        kept = [i for i in range(len(model.compartments)) if i not in found]
        terms = [equations.drift[i] for i in kept] + [c[i] for c in equations.noise for i in kept if i in c]
        read = frozenset().union(*(node.depends for node in terms))
        drained = {source for source, _ in equations.flow_ends}
        unread = {i for i in kept if i not in read | drained and model.compartments[i] not in model.infected}
        if not unread:
            return tuple(model.compartments[i] for i in sorted(found))
        found |= unread


def has_own_forcing(model: Model) -> bool:
    """Whether time enters through a user's code, of whose periods and switches nothing is known."""
    if outline(model).autonomous:
        return False
    return any(callable(leaf) for leaf in take_apart(model)[0].fixed) or not outline(frozen_at(model, 0.0)).autonomous


def require_flows(model: Model, verb: str) -> tuple[Flow, ...]:
    if overrides(model, "drift"):
        raise ModelError(
            f"{verb} needs to know who moves where, but {type(model).__name__} gives only a drift. "
            "Write its equations as a flows method instead."
        )
    return outline(model).flows


def require_infections(model: Model, verb: str) -> None:
    infections = [flow for flow in require_flows(model, verb) if flow.infection]
    if not infections:
        raise ModelError(f"{verb} needs to know which flows are new infections. Mark them with infection=True.")
    for flow in infections:
        if flow.target not in model.infected:
            raise ModelError(
                f"infection=True marks {describe_flow(flow)}, but "
                f"{flow.target} is not among the infected compartments. Add it to {type(model).__name__}.infected."
            )


def hosts(model: Model) -> list[tuple[str, ...]]:
    """The groups of compartments that flows join: individuals move within a host, never between hosts."""
    if not outline(model).flows:
        return [tuple(model.compartments)]
    groups = [{name} for name in model.compartments]
    unclaimed = set(outline(model).tallies)
    for flow in outline(model).flows:
        # A tally of the dead of two hosts does not make them one. It goes with the first.
        if flow.target in outline(model).tallies and flow.target not in unclaimed:
            continue
        unclaimed.discard(flow.target or "")
        joined = [group for group in groups if group & {flow.source, flow.target}]
        groups = [group for group in groups if group not in joined] + [set().union(*joined)]
    ordered = (tuple(name for name in model.compartments if name in group) for group in groups)
    return sorted(ordered, key=lambda members: model.compartments.index(members[0]))


def closed_hosts(model: Model) -> tuple[tuple[int, ...], ...]:
    """The hosts, as indices, that no flow enters or leaves."""
    flows = outline(model).flows
    closed = [host for host in hosts(model) if all((f.source in host) == (f.target in host) for f in flows)]
    return tuple(tuple(map(model.compartments.index, host)) for host in closed if flows and len(host) > 1)
