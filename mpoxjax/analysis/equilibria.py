"""Steady states of the equations without noise, from Newton's method at many starts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mpoxjax.analysis.results import in_float64, table
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError
from mpoxjax.core.graph import FromAbove, Point
from mpoxjax.core.model import Model, infected_indices, require_constant
from mpoxjax.core.parameters import Skeleton, take_apart
from mpoxjax.core.scenario import Scenario, require_scenario
from mpoxjax.kernels.steady import Field, disease_free, drift_field, implicit, is_root, precision, settle

STARTS, STARTS_FOR_ENDEMIC = 1024, 24
KINDS = ("disease-free", "boundary", "endemic")


class _Candidates(NamedTuple):
    states: Any
    valid: Any
    jacobians: Any
    conserved: Any  # the projector on the totals that the equations never change


def _field(model: Model, dtype: Any, point: type[Point] = Point) -> Field:
    """The drift, except that a tally which would grow for ever stands still."""
    drift, shape = drift_field(model, dtype, point), outline(model)
    # Without births a tally only fills, and it belongs to the total that is conserved.
    renewed = any(flow.source is None and flow.target not in shape.tallies for flow in shape.flows)
    fed = {flow.target for flow in shape.flows if flow.source is None}
    still = np.array([name in shape.tallies and (renewed or name in fed) for name in model.compartments])
    return (lambda y: jnp.where(still, 0, drift(y))) if still.any() else drift


def _conserved(field: Field, scale: jax.Array, count: int) -> jax.Array:
    states = scale * np.random.default_rng(0).lognormal(size=(8 * count, count)).astype(scale.dtype)
    _, sizes, directions = jnp.linalg.svd(jnp.nan_to_num(jax.vmap(field)(states)), full_matrices=False)
    return directions.T @ jnp.where((sizes <= 100 * precision(scale) * sizes[0])[:, None], directions, 0)


def _pinned(field: Field, conserved: jax.Array, start: jax.Array) -> Field:
    """The field, with each conserved total drawn to its initial value, so that its roots are isolated."""
    rate = jax.lax.stop_gradient(jnp.abs(jax.jacfwd(field)(start + 1)).max())
    return lambda y: field(y) - jnp.where(rate > 0, rate, 1) * conserved @ (y - start)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _candidates(skeleton: Skeleton, values: Any, start: jax.Array, tries: int) -> _Candidates:
    model, count = skeleton.build(values), len(start)
    field, infected = _field(model, start.dtype), np.isin(range(count), infected_indices(model))
    free = disease_free(model, start.dtype)
    scale = jnp.maximum(jnp.where(free.unique, free.state.max(), start.max()), 1e-30)
    conserved = _conserved(field, scale, count)
    pinned = _pinned(field, conserved, start)
    rising = _pinned(_field(model, start.dtype, FromAbove), conserved, start)

    # A compartment can stay empty only if all the infected compartments that lead to it do too.
    leads = (jax.jacfwd(field)(jnp.where(infected, 1e-3, 1) * scale) > 0) & infected[None] & infected[:, None]
    leads = leads | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        leads = (leads[:, :, None] & leads[None]).any(1)
    rng, number = np.random.default_rng(0), np.arange(tries)[:, None]
    chosen = infected[None] & (rng.random((tries, count)) < np.where(number % 3 == 0, 0, rng.random((tries, 1))))
    chosen[1:3] = infected
    empty = (chosen[:, :, None] & leads[None]).any(1)
    starts = scale * (10 ** rng.uniform(-6 * number / tries - 1, 0.5, (tries, count))).astype(start.dtype)
    cleared = jnp.where(infected, 0, start)
    starts = starts.at[1].set(
        jnp.where(free.unique, free.state, cleared * start.sum() / jnp.maximum(cleared.sum(), 1e-30))
    )

    def search(guess: jax.Array, empty: jax.Array, repel: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        def held(y: jax.Array) -> jax.Array:
            return jnp.where(empty, -y, pinned(jnp.where(empty, 0, y)))

        guess = jnp.where(empty, 0, guess)
        y = jnp.where(empty, 0, settle(held, guess, repel, skip=is_root(held, guess)))
        # A count that is only rounding would make a disease-free state look endemic.
        cleaned = jnp.where(y < 1e5 * precision(y) * scale, 0, y)
        y = jnp.where(is_root(pinned, cleaned), cleaned, jnp.where(y < precision(y) ** 1.5 * scale, 0, y))
        return y, is_root(pinned, y), jax.jacfwd(rising)(y)

    # Half the searches run away from unstable states, and half may end in them.
    return _Candidates(*jax.vmap(search)(starts, empty, number[:, 0] % 2 == 0), conserved)


def _checked(scenario: Scenario, verb: str) -> Model:
    model = require_scenario(scenario).model
    infected_indices(model)
    require_constant(model, verb)
    if not outline(model).autonomous:
        raise InputError(f"{verb} needs equations that do not depend on t. Hold the forcing at one value.")
    return model


@in_float64
def equilibria(scenario: Scenario) -> pd.DataFrame:
    """One row for each steady state found: its `kind`, its counts, whether it is `stable`, and its `eigenvalues`.

    A boundary state has infection in some infected compartments only. Totals that the model conserves keep their
    initial values, and their zero eigenvalues are left out. One row with `stability` "neutral" stands for a
    continuum of states. The search is wide but not a proof that there is no other.
    """
    model = _checked(scenario, "equilibria")
    found = jax.device_get(_candidates(*take_apart(model), np.array(scenario.counts), STARTS))
    sizes, basis = np.linalg.eigh(found.conserved)
    moving, infected = basis[:, sizes < 0.5], np.isin(model.compartments, model.infected)
    states: list[np.ndarray] = []
    rows: list[dict[str, Any]] = []
    order = np.roll(np.arange(STARTS), -1)  # the scenario's own disease-free state first
    for y, jacobian in zip(found.states[order][found.valid[order]], found.jacobians[order][found.valid[order]]):
        if any(np.allclose(y, other, rtol=1e-6, atol=1e-9 * other.max()) for other in states):
            continue
        eigenvalues = np.sort(np.linalg.eigvals(moving.T @ jacobian @ moving).astype(complex))[::-1]
        rounding = 1e-11 * np.abs(jacobian).max()
        leading = eigenvalues.real.max(initial=-np.inf)
        kind = KINDS[int(y[infected].any()) + int(y[infected].all())]
        neutral = (np.abs(eigenvalues) <= rounding).any()
        if neutral and any(row["kind"] == kind and row["neutral"] for row in rows):
            continue
        stability = "unstable" if leading > rounding else "stable" if leading < -rounding else "neutral"
        states.append(y)
        about = {"stable": stability == "stable", "stability": stability, "leading_eigenvalue": leading}
        rows.append(
            {"kind": kind, **dict(zip(model.compartments, y)), **about, "eigenvalues": eigenvalues, "neutral": neutral}
        )
    rows.sort(key=lambda row: (KINDS.index(row["kind"]), sum(row[name] for name in model.infected)))
    columns = ["kind", *model.compartments, "stable", "stability", "leading_eigenvalue", "eigenvalues"]
    return table("equilibria", scenario, pd.DataFrame(rows, columns=columns))


def endemic(scenario: Scenario) -> jax.Array:
    """The infected total of the stable steady state that has the most infection, fit for `jit`, `vmap` and `grad`.

    It is 0 where only a disease-free state is stable, and NaN where no stable state is found.
    """
    return _endemic(*take_apart(_checked(scenario, "endemic")), jnp.array(scenario.counts, float))


@functools.partial(jax.jit, static_argnums=0)
def _endemic(skeleton: Skeleton, values: Any, start: jax.Array) -> jax.Array:
    found = _candidates(skeleton, *jax.lax.stop_gradient((values, start)), STARTS_FOR_ENDEMIC)
    model = skeleton.build(values)
    infected = np.array(infected_indices(model))
    jacobians = jnp.nan_to_num(found.jacobians, posinf=0, neginf=0)
    rounding = 100 * precision(start) * jnp.abs(jacobians).max((1, 2))
    stable = found.valid & (jnp.linalg.eigvals(jacobians).real.max(1) <= rounding)
    best = found.states[jnp.argmax(jnp.where(stable, found.states[:, infected].sum(1), -1))]
    present, field = best[infected].any(), _pinned(_field(model, start.dtype), found.conserved, start)
    # A disease-free state may be one of a continuum, where the theorem does not apply. Its level is 0 regardless.
    state = implicit(lambda y: jnp.where(present, field(y), best - y), best)
    return state[infected].sum() * jnp.where(stable.any(), 1.0, jnp.nan)
