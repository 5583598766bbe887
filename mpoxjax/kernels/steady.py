"""Steady states, by Newton's method kept inside the non-negative states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mpoxjax.core.equations import Equations, hosts, outline
from mpoxjax.core.graph import Point
from mpoxjax.core.model import Model
from mpoxjax.kernels.small_matrices import apply, inverse

Field = Callable[[jax.Array], jax.Array]
_CROWDED = 1e12  # more individuals than any habitat holds


def drift_field(model: Model, dtype: Any, point: type[Point] = Point) -> Field:
    zero = jnp.zeros((), dtype)
    equations = Equations(model, zero, [zero] * len(model.compartments))
    return jax.jit(lambda y: jnp.array(equations.drift_at(point(zero, tuple(y))), dtype))


def precision(y: jax.Array) -> float:
    return float(np.finfo(y.dtype).eps)


def is_root(field: Field, y: jax.Array) -> jax.Array:
    """Whether each residual is rounding, next to the terms that it is the sum of."""
    terms = apply(jnp.abs(jax.jacfwd(field)(y)), jnp.abs(y) + precision(y) * jnp.abs(y).max())
    return (jnp.abs(field(y)) <= 1000 * precision(y) * terms).all() & jnp.isfinite(y).all()


def settle(field: Field, start: jax.Array, repel: Any = True, skip: Any = False) -> jax.Array:
    """Newton's method, with no compartment falling by more than half in one step.

    With `repel` the matrix is shifted by the fastest growth for each head. That turns the step away from an empty
    state that the population would leave, and vanishes at a root.
    """
    eps = precision(start)

    def step(carry: tuple[jax.Array, Any, Any]) -> tuple[jax.Array, Any, Any]:
        y, count, _ = carry
        rates, jacobian = field(y), jax.jacfwd(field)(y)
        growth = jnp.maximum(jnp.where(y > 0, rates / jnp.where(y > 0, y, 1), 0).max(), 0)
        # The small constant keeps a line of steady states from making the matrix singular.
        shift = jnp.where(repel, 2 * growth, 0) + 16 * eps * jnp.abs(jnp.diag(jacobian)) + np.finfo(y.dtype).tiny
        new = jnp.maximum(y + apply(inverse(jnp.diag(shift) - jacobian), rates), y / 2)
        return new, count + 1, ~(jnp.abs(new - y) > 16 * eps * (new + eps * new.max())).any()

    y = lax.while_loop(lambda carry: ~carry[2] & (carry[1] < 300), step, (start, 0, jnp.asarray(skip)))[0]
    return jnp.where(y < 64 * eps**2 * y.max(), 0, y)


def implicit(field: Field, root: jax.Array) -> jax.Array:
    """A known root, with the derivatives that the implicit function theorem gives it."""

    def solve_linear(linear: Field, target: jax.Array) -> jax.Array:
        return apply(inverse(jax.jacfwd(linear)(target)), target)

    return lax.custom_root(field, lax.stop_gradient(root), lambda _, guess: guess, solve_linear)


def relaxed(field: Field, start: jax.Array, members: np.ndarray) -> jax.Array:
    """The steady state that `start` tends to, or `start` if there is none that keeps each row of `members` alive.

    Long implicit Euler steps keep every total that the field conserves, and so do their derivatives.
    """
    fastest = lax.stop_gradient(jnp.abs(jax.jacfwd(field)(start)).max())
    shift = jnp.eye(len(start), dtype=start.dtype) * jnp.where(fastest > 0, fastest * precision(start) ** 0.4, 1)

    def step(y: jax.Array, _: None) -> tuple[jax.Array, None]:
        return y + apply(inverse(shift - jax.jacfwd(field)(y)), field(y)), None

    y = lax.scan(step, start, length=16)[0]
    rounding = precision(start) ** 0.5 * start.max()
    steady = (jnp.abs(field(y)) <= jnp.diag(shift) * rounding).all() & (y.min() >= -rounding)
    before, after = (apply(jnp.asarray(members, start.dtype), counts) for counts in (start, y))
    return jnp.where(steady & (fastest > 0) & ((before == 0) | (after > 1e-3 * before)).all(), y, start)


class DiseaseFree(NamedTuple):
    state: jax.Array
    unique: jax.Array  # and not empty


def disease_free(model: Model, dtype: Any, otherwise: Any = None, settled: bool = True) -> DiseaseFree:
    """The steady state that the population settles in without infection, or if that is not unique, the one that
    it reaches from `otherwise`. Unless `settled`, a host without births stays as it is there. Tallies are 0."""
    left_out = {*model.infected, *outline(model).tallies}
    others = np.array([i for i, name in enumerate(model.compartments) if name not in left_out], int)

    def whole(counts: jax.Array) -> jax.Array:
        entries = dict(zip(others, counts))
        return jnp.array([entries.get(i, 0) for i in range(len(model.compartments))], dtype)

    def field_of(model: Model) -> Field:
        drift = drift_field(model, dtype)
        return lambda counts: drift(whole(counts))[others]

    if not others.size:
        return DiseaseFree(whole(jnp.zeros(0)), jnp.array(True))
    field = field_of(jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, model))
    # Most demography is linear, and then one step from 0 is the answer.
    probe = jnp.linspace(1, 2, len(others), dtype=dtype)
    slope = jax.jacfwd(field)(probe)
    guess = -apply(inverse(slope), field(jnp.zeros_like(probe)))
    linear = (jax.jacfwd(field)(guess) == slope).all() & (guess >= 0).all() & is_root(field, guess)
    # Otherwise come down from a crowd, which passes no smaller steady state, such as the empty one, on the way.
    counts = jnp.where(linear, guess, settle(field, _CROWDED * probe, skip=linear))

    jacobian = jax.jacfwd(field)(counts)
    sensitivity = (jnp.abs(inverse(jacobian)) * jnp.abs(jacobian).T).sum(1).max()
    unique = is_root(field, counts) & (sensitivity < 0.01 / precision(counts)) & (counts.max() > 1e-20)
    if otherwise is None:
        return DiseaseFree(whole(implicit(field_of(model), counts)), unique)
    # Chosen inside the equation, so that no derivative passes through a state that does not exist.
    fallback, moving = jnp.array(otherwise, dtype)[others], field_of(model)
    populations = [host for host in hosts(model) if {*host} - left_out]
    if not all(outline(model).births & {*host} for host in populations):
        members = np.array([np.isin(model.compartments, host)[others] for host in populations])
        renewed = members[[bool(outline(model).births & {*host}) for host in populations]].any(0)
        if settled:
            fallback = relaxed(moving, fallback, members)
        elif renewed.any():
            fallback = relaxed(lambda y: jnp.where(renewed, moving(y), 0), fallback, members)
    state = implicit(lambda y: jnp.where(unique, moving(y), fallback - y), jnp.where(unique, counts, fallback))
    return DiseaseFree(whole(state), unique)
