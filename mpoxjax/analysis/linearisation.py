"""A model near its disease-free state: what R0 and the branching process are built from."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpoxjax.core.checks import is_traced
from mpoxjax.core.equations import Equations, hosts, outline, require_infections
from mpoxjax.core.errors import InputError, ModelError
from mpoxjax.core.graph import FromAbove, Point
from mpoxjax.core.model import Model, infected_indices, require_constant
from mpoxjax.core.scenario import Scenario, read_counts, require_model
from mpoxjax.kernels.steady import disease_free

_STEEPEST = 1e30  # a square root's slope just above 0 is past this


class Fault(enum.IntEnum):
    NONE = 0
    NO_STATE = 1
    IMPORTED = 2
    NO_EXIT = 3
    NOT_FINITE = 4
    NO_SUSCEPTIBLES = 5


_MESSAGES = {
    Fault.NO_STATE: "has no unique disease-free state with anyone in it, as happens in a closed population. Say which "
    "one is meant with at=, as in at={'S': 1000}.",
    Fault.IMPORTED: "has no disease-free state: infections arrive even when there are none. Set that inflow to 0.",
    Fault.NO_EXIT: "has infected individuals who never leave, or growth that is not marked as infection. Check the "
    "flows of the infected compartments.",
    Fault.NOT_FINITE: "has flows with no finite derivative at the disease-free state. Check the flows.",
    Fault.NO_SUSCEPTIBLES: "starts with no susceptibles, so its population before the infection is not known. Give "
    "it with at=, as in at={'S': 1000}.",
}


class Subject(NamedTuple):
    """A checked model, with where to linearise it. The states are lists over compartments."""

    model: Model
    at: list[Any] | None
    otherwise: list[Any] | None  # for a model with no unique disease-free state
    initial: dict[str, Any] | None  # the counts that `otherwise` was made from


def read_subject(subject: Any, at: Mapping[str, Any] | None, verb: str) -> Subject:
    """A scenario lends its initial counts to a model that has no unique disease-free state."""
    model = subject.model if isinstance(subject, Scenario) else require_model(subject)
    infected_indices(model)
    require_constant(model, verb)
    require_infections(model, verb)
    if not outline(model).autonomous:
        raise InputError(
            f"{verb} needs equations that do not depend on t. Use lyapunov for the threshold under forcing."
        )
    initial = subject.initial if isinstance(subject, Scenario) and at is None else None
    return Subject(model, read_at(model, at), None if initial is None else uninfected(model, initial), initial)


def uninfected(model: Model, counts: Mapping[str, Any]) -> list[Any]:
    """The population before any infection: each host's infected are shared out among its other compartments."""
    state = dict.fromkeys(model.compartments, 0.0)
    for host in hosts(model):
        living = [name for name in host if name not in outline(model).tallies]
        healthy, sources = [name for name in living if name not in model.infected], _susceptible(model, host)
        everyone, others = (sum(counts.get(name, 0.0) for name in names) for names in (living, healthy))
        for name in healthy:
            state[name] = counts.get(name, 0.0) * everyone / (others + (others == 0))
        if len(sources) == 1:  # then that is where a wholly infected host came from
            state[sources[0]] += everyone * (others == 0)
    return list(state.values())


def _susceptible(model: Model, host: tuple[str, ...]) -> list[str]:
    sources = {flow.source for flow in outline(model).flows if flow.infection}
    return [name for name in host if name in sources and name not in model.infected]


def lacks_susceptibles(model: Model, counts: Mapping[str, Any], state: jax.Array) -> jax.Array:
    """Whether a host that starts with infected has no one to infect, either then or in `state`."""
    lacks = jnp.array(False)
    for host in hosts(model):
        if sources := _susceptible(model, host):
            present = sum(counts[name] + state[model.compartments.index(name)] for name in sources)
            lacks |= (present == 0) & (sum(counts[name] for name in host if name in model.infected) > 0)
    return lacks


def read_at(model: Model, at: Mapping[str, Any] | None) -> list[Any] | None:
    if at is None:
        return None
    counts = read_counts(model, at, "at")
    for name in model.infected:
        if not is_traced(count := counts.get(name, 0)) and count != 0:
            raise InputError(f"at gives {name} = {count:g}, but a disease-free state has no infected. Leave it out.")
    return [counts.get(name, 0.0) for name in model.compartments]


class Linearised(NamedTuple):
    state: jax.Array
    per_head: jax.Array  # (flow, infected compartment): the rate that each infected individual adds
    fault: jax.Array


def disease_free_state(model: Model, at: Any, otherwise: Any, settled: bool = True) -> tuple[jax.Array, jax.Array]:
    """The state, and whether one was found."""
    dtype = jnp.result_type(float)
    if at is not None:
        return jnp.array(at, dtype), jnp.array(True)
    state, unique = disease_free(model, dtype, otherwise, settled)
    return state, unique | (otherwise is not None)


def linearise(model: Model, at: Any, otherwise: Any, settled: bool = True) -> Linearised:
    state, found = disease_free_state(model, at, otherwise, settled)
    infected = infected_indices(model)
    t, none = jnp.zeros((), state.dtype), jnp.zeros(len(infected), state.dtype)
    equations = Equations(model, t, tuple(state))

    def rates(counts: jax.Array, kind: type[Point]) -> jax.Array:
        entries = dict(zip(infected, counts))
        point = kind(t, tuple(entries.get(i, value) for i, value in enumerate(state)))
        return jnp.array(equations.rates_at(point), state.dtype)

    per_head, idle = jax.jacfwd(rates)(none, FromAbove), rates(none, Point)
    arriving = np.array([flow.target in model.infected for flow in outline(model).flows])
    imported = (arriving & (idle > 0)).any()
    faults = [~found, imported, ~(jnp.abs(per_head) < _STEEPEST).all()]
    return Linearised(
        state, per_head, jnp.select(faults, [Fault.NO_STATE, Fault.IMPORTED, Fault.NOT_FINITE], Fault.NONE)
    )


def flow_ends(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Where each flow starts and where it ends, as 0 or 1 by (infected compartment, flow)."""
    flows = outline(model).flows
    sources = np.array([[flow.source == name for flow in flows] for name in model.infected], float)
    return sources, np.array([[flow.target == name for flow in flows] for name in model.infected], float)


def raise_fault(model: Model, fault: Any) -> None:
    """Under a JAX transformation nothing can be raised, and the result is NaN instead."""
    if not is_traced(fault) and fault != Fault.NONE:
        raise ModelError(f"{type(model).__name__} {_MESSAGES[Fault(int(fault))]}")
