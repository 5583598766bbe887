"""The basic reproduction number, by the next-generation matrix of van den Driessche and Watmough."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from mpoxjax.analysis.linearisation import (
    Fault,
    Subject,
    flow_ends,
    lacks_susceptibles,
    linearise,
    raise_fault,
    read_subject,
)
from mpoxjax.analysis.results import attributes, in_float64
from mpoxjax.core.checks import is_traced
from mpoxjax.core.equations import hosts, outline
from mpoxjax.core.errors import InputError, warn
from mpoxjax.core.model import Model, compartment_index
from mpoxjax.core.parameters import Skeleton, take_apart
from mpoxjax.kernels.small_matrices import inverse, product, spectral_radius


def r0(model: Any, at: Mapping[str, Any] | None = None, *, host: str | None = None) -> jax.Array:
    """The spectral radius of the next-generation matrix, fit for `jit`, `vmap` and `grad`.

    `at` maps compartments to a disease-free state, for a model that has no unique one. `host` names a compartment,
    and gives the number for transmission within that compartment's population alone. Where two hosts tie the
    derivative does not exist, and is NaN. Under a transformation a model with no R0 gives NaN, not an error.
    """
    subject = read_subject(model, at, "r0")
    members = subject.model.compartments if host is None else _host_of(subject.model, host)
    rows = tuple(row for row in _newly_infected(subject.model) if subject.model.infected[row] in members)
    if not rows:
        raise InputError(f"No infection enters the population of {host}. Name a compartment of a host.")
    value, fault = _r0(*take_apart(subject.model), rows, subject.at, subject.otherwise, subject.initial)
    raise_fault(subject.model, fault)
    if subject.otherwise is not None and not is_traced(value):
        _warn_if_unsettled(subject, rows, float(value))
    return value


def _warn_if_unsettled(subject: Subject, rows: tuple[int, ...], value: float) -> None:
    model = subject.model
    if all(outline(model).births & {*host} for host in hosts(model) if {*host} - {*outline(model).tallies}):
        return
    first = float(_r0(*take_apart(model), rows, None, subject.otherwise, None, False)[0])
    if abs(first - value) > 1e-3 * max(first, value):
        warn(
            f"R0 is {round(value, 9):.4g} where this population settles without infection, which is the value "
            f"returned, but {first:.4g} at its start, which the first cases meet. Say which is meant with at=."
        )


class _Matrices(NamedTuple):
    state: jax.Array
    F: jax.Array
    V: jax.Array
    K: jax.Array
    fault: jax.Array


@functools.partial(jax.jit, static_argnums=(0, 4))
def _matrices(skeleton: Skeleton, values: Any, at: Any, otherwise: Any, settled: bool = True) -> _Matrices:
    model = skeleton.build(values)
    state, per_head, fault = linearise(model, at, otherwise, settled)
    sources, targets = flow_ends(model)
    new = targets * np.array([flow.infection for flow in outline(model).flows])

    def total(weights: np.ndarray) -> jax.Array:
        nothing = jnp.zeros_like(per_head[0])
        return jnp.stack([sum((float(row[f]) * per_head[f] for f in np.flatnonzero(row)), nothing) for row in weights])

    F, V = total(new), total(sources - (targets - new))
    stays = inverse(V)
    leaves = jnp.isfinite(stays).all() & (stays >= -1e-5 * jnp.abs(stays).max()).all()
    return _Matrices(state, F, V, product(F, stays), jnp.where((fault == Fault.NONE) & ~leaves, Fault.NO_EXIT, fault))


@functools.partial(jax.jit, static_argnums=(0, 2, 6))
def _r0(
    skeleton: Skeleton, values: Any, rows: tuple[int, ...], at: Any, otherwise: Any, initial: Any, settled: bool = True
) -> tuple[jax.Array, jax.Array]:
    found = _matrices(skeleton, values, at, otherwise, settled)
    if initial is not None:
        lacks = lacks_susceptibles(skeleton.build(values), initial, found.state)
        found = found._replace(fault=jnp.where(lacks, Fault.NO_SUSCEPTIBLES, found.fault))
    # Only compartments that new infections enter have a row that is not 0, so the rest add no eigenvalue.
    radius = spectral_radius(jnp.array([[found.K[i, j] for j in rows] for i in rows]))
    return radius * jnp.where(found.fault == Fault.NONE, 1.0, jnp.nan), found.fault


def _newly_infected(model: Model) -> list[int]:
    return sorted({model.infected.index(str(flow.target)) for flow in outline(model).flows if flow.infection})


def _host_of(model: Model, compartment: str) -> tuple[str, ...]:
    compartment_index(model, compartment)
    return next(members for members in hosts(model) if compartment in members)


@in_float64
def next_generation(model: Any, at: Mapping[str, Any] | None = None) -> xr.Dataset:
    """`F`, `V` and `K` = F V^-1 (to, from), the `disease_free` state, `r0`, and each host's own `host_r0`."""
    subject = read_subject(model, at, "next_generation")
    checked = subject.model
    found = jax.device_get(_matrices(*take_apart(checked), subject.at, subject.otherwise))
    raise_fault(checked, found.fault)
    infectable = dict.fromkeys(_host_of(checked, checked.infected[row]) for row in _newly_infected(checked))
    blocks = [np.isin(checked.infected, members) for members in infectable]
    variables: dict[str, Any] = {name: (("to", "from"), getattr(found, name)) for name in "FVK"}
    variables["disease_free"] = "compartment", found.state
    variables["r0"] = float(r0(model, at))
    variables["host_r0"] = "host", [np.abs(np.linalg.eigvals(found.K[np.ix_(block, block)])).max() for block in blocks]
    coords = {"to": list(checked.infected), "from": list(checked.infected), "compartment": list(checked.compartments)}
    coords["host"] = ["+".join(name for name in members if name in checked.infected) for members in infectable]
    return xr.Dataset(variables, coords, attributes("next_generation", model, {"options": {"at": at}}))
