"""The multitype branching process of an infection that is still rare."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mpoxjax.analysis.linearisation import Fault, flow_ends, linearise, raise_fault, read_subject
from mpoxjax.core.parameters import Skeleton, take_apart
from mpoxjax.core.scenario import Scenario, require_scenario
from mpoxjax.kernels.small_matrices import apply, inverse
from mpoxjax.kernels.steady import implicit


def branching(scenario: Scenario, at: Mapping[str, Any] | None = None) -> jax.Array:
    """The probability that the initial infections and all their descendants die out, in a large population.

    It comes from the flows alone, at the disease-free state, and is fit for `jit`, `vmap` and `grad`. A model with no
    unique disease-free state is taken at `at`, or else as the first cases meet it: at the scenario's start.
    """
    subject = read_subject(require_scenario(scenario), at, "branching")
    counts = [scenario.initial[name] for name in scenario.model.infected]
    value, fault = _branching(*take_apart(subject.model), counts, subject.at, subject.otherwise)
    raise_fault(subject.model, fault)
    return value


@functools.partial(jax.jit, static_argnums=0)
def _branching(skeleton: Skeleton, values: Any, counts: Any, at: Any, otherwise: Any) -> tuple[jax.Array, jax.Array]:
    model = skeleton.build(values)
    _, per_head, fault = linearise(model, at, otherwise, settled=False)
    sources, targets = (jnp.asarray(ends.T, per_head.dtype) for ends in flow_ends(model))
    # A flow out of another infected compartment vanishes with that compartment, so each flow that an individual
    # drives either moves that individual or leaves it in place.
    leaving, staying = per_head * sources, per_head * (1 - sources.sum(1, keepdims=True))
    idle = leaving.sum(0) + (staying * targets.sum(1, keepdims=True)).sum(0) == 0

    def balance(survival: jax.Array) -> jax.Array:
        """The fixed-point equation, in chances of survival. These are small near R0 = 1, and so keep their digits."""
        offspring = apply(targets, survival)[:, None]
        change = leaving * (offspring - survival[None]) + staying * offspring * (1 - survival[None])
        return jnp.where(idle, 1 - survival, change.sum(0))

    def newton(survival: jax.Array, _: None) -> tuple[jax.Array, None]:
        # From above, Newton's method falls monotonically to the largest root, halving the distance at worst.
        new = survival - apply(inverse(jax.jacfwd(balance)(survival)), balance(survival))
        return lax.stop_gradient(jnp.where(jnp.isfinite(new).all(), jnp.clip(new, 0, 1), survival)), None

    root = lax.scan(newton, jnp.ones(len(counts), per_head.dtype), length=np.finfo(per_head.dtype).nmant + 40)[0]
    survival, number = implicit(balance, root), jnp.array(counts, root.dtype)
    certain = (survival >= 1) & (number > 0)
    probability = jnp.exp((number * jnp.log1p(-jnp.where(survival < 1, survival, 0))).sum()) * ~certain.any()
    return probability * jnp.where(fault == Fault.NONE, 1.0, jnp.nan), fault
