"""One round of a Markov chain on the parameters' normal scores, by blackjax.

The ODE has a gradient, and takes the No-U-Turn sampler (Hoffman and Gelman, "The
No-U-Turn Sampler: adaptively setting path lengths in Hamiltonian Monte Carlo"). A
stochastic method takes particle marginal Metropolis-Hastings (Andrieu, Doucet and
Holenstein, "Particle Markov chain Monte Carlo methods").
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import (
    DualAveragingAdaptationState,
    dual_averaging_adaptation,
)
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.random_walk import RWState
from jax import Array, lax
from jaxtyping import PyTree

from mpoxjax.core.support.arrays import Scalar
from mpoxjax.inference.bayesian.priors import at_scores, log_prior
from mpoxjax.inference.likelihoods.ode import (
    OdeInputs,
    OdeLikelihood,
    with_forward_gradient,
)
from mpoxjax.inference.likelihoods.particles import FilterInputs, ParticleFilter
from mpoxjax.inference.likelihoods.running import device_kind, with_filter
from mpoxjax.kernels.backends.cpu import options_for_many_operations

ROUND = 50  # transitions, between looks at the progress and the checkpoint
_TARGET_ACCEPTANCE = 0.9
_MOST_DOUBLINGS = 8  # of a NUTS trajectory

_start_adapting, _adapt, _ = dual_averaging_adaptation(_TARGET_ACCEPTANCE)


class ChainState(NamedTuple):
    """Where a chain is. The fields' names are stored in checkpoints."""

    position: PyTree
    density: PyTree  # the logarithm of the posterior's
    gradient: PyTree  # of that, for NUTS
    sizes: PyTree  # the adaptation of the step size, for NUTS


class Round(NamedTuple):
    state: ChainState
    positions: Array  # (transition, parameter)
    divergent: Array


def step_size_adaptation(step_size: float) -> np.ndarray:
    """Return `ChainState.sizes` for an adaptation that starts from this step size."""
    return np.array(_start_adapting(step_size))


def nuts_round(likelihood: OdeLikelihood, *arguments: PyTree) -> Round:
    """It takes the arguments of `_nuts_round`."""
    return likelihood.compiled(_nuts_round)(*arguments)


def _nuts_round(
    likelihood: OdeLikelihood,
    inputs: OdeInputs,
    prior_tables: Array,
    key: Array,
    state: ChainState,
    covariance: Array,
    adapting: Array,
) -> Round:
    """`covariance` is the inverse mass matrix."""
    kernel = blackjax.nuts.build_kernel()

    @with_forward_gradient
    def log_density(scores: Array) -> Scalar:
        return likelihood(inputs, at_scores(prior_tables, scores)) + log_prior(scores)

    def transition(
        state: ChainState, key: Array
    ) -> tuple[ChainState, tuple[Array, Array]]:
        adaptation = DualAveragingAdaptationState(*state.sizes)
        log_step_size = jnp.where(
            adapting, adaptation.log_step_size, adaptation.log_step_size_avg
        )
        before = HMCState(state.position, state.density, state.gradient)
        after, info = kernel(
            key,
            before,
            log_density,
            jnp.exp(log_step_size),
            covariance,
            _MOST_DOUBLINGS,
        )
        adapted = jnp.array(_adapt(adaptation, info.acceptance_rate))
        sizes = jnp.where(adapting, adapted, state.sizes)
        state = ChainState(
            after.position, after.logdensity, after.logdensity_grad, sizes
        )
        return state, (after.position, info.is_divergent)

    keys = jax.random.split(jax.random.wrap_key_data(key), ROUND)
    records: tuple[Array, Array]
    state, records = lax.scan(transition, state, keys)
    positions, divergent = records
    return Round(state, positions, divergent)


def pmmh_round(
    particle_filter: ParticleFilter,
    inputs: FilterInputs,
    prior_tables: np.ndarray,
    key: np.ndarray,
    state: ChainState,
    covariance: np.ndarray,
    adapting: np.bool,
) -> Round:
    """`covariance` is the posterior's. Nothing adapts within a round."""
    # A little under the 2.38 that is best for a random walk on an exact density.
    root = np.linalg.cholesky(covariance) * 2.2 / len(covariance) ** 0.5
    compiled = _compiled_pmmh_round(particle_filter, *device_kind())
    (taken,) = compiled(inputs, prior_tables, key, state, root).values()
    return taken


@functools.lru_cache(maxsize=32)
def _compiled_pmmh_round(
    particle_filter: ParticleFilter, platform: str, kind: str
) -> Callable[..., dict[str, Round]]:
    tuned = with_filter(_pmmh_round, particle_filter, platform, kind)
    return jax.jit(tuned, compiler_options=options_for_many_operations(platform))


def _pmmh_round(
    particle_filter: ParticleFilter,
    inputs: FilterInputs,
    prior_tables: Array,
    key: Array,
    state: ChainState,
    proposal_root: Array,
) -> Round:
    """`proposal_root` is the Cholesky factor of the random walk's covariance."""
    kernel = blackjax.additive_step_random_walk.build_kernel()

    def random_step(key: Array, position: Array) -> Array:
        normal = jax.random.normal(key, position.shape)
        return (proposal_root * normal[None]).sum(axis=1)

    def transition(state: ChainState, keys: Array) -> tuple[ChainState, Array]:
        filter_key = jax.random.key_data(keys[1])

        def log_density(scores: Array) -> Scalar:
            run = particle_filter(inputs, filter_key, at_scores(prior_tables, scores))
            return run.terms.sum() + log_prior(scores)

        before = RWState(state.position, state.density)
        after, _ = kernel(keys[0], before, log_density, random_step)
        state = state._replace(position=after.position, density=after.logdensity)
        return state, after.position

    keys = jax.random.split(jax.random.wrap_key_data(key), (ROUND, 2))
    state, positions = lax.scan(transition, state, keys)
    return Round(state, positions, divergent=jnp.zeros(ROUND, bool))
