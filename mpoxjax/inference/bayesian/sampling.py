"""Sampling a posterior: the start of the chains, their warm-up, and their draws."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import numpy as np

from mpoxjax.core.support.errors import warn
from mpoxjax.ensemble.execution.resources import Resources
from mpoxjax.inference.bayesian.priors import at_many_scores, scores_of
from mpoxjax.inference.bayesian.transitions import (
    ROUND,
    ChainState,
    Round,
    nuts_round,
    pmmh_round,
    step_size_adaptation,
)
from mpoxjax.inference.data import Problem
from mpoxjax.inference.fitting.search import starting_points
from mpoxjax.inference.identity import describing
from mpoxjax.inference.likelihoods.filtering import Filtering, Purpose
from mpoxjax.inference.likelihoods.ode import (
    looser_inputs,
    ode_likelihood,
    values_at,
    warn_of_sliding,
)
from mpoxjax.kernels.rng.threefry import Stream, child_key, seed_keys
from mpoxjax.study.rounds import Stage, in_rounds

_FIRST_VARIANCE = 0.04  # of a score, until the chains have shown their own
_FIRST_STEP_SIZE = 0.1
_STEP_SIZE_AFTER_WINDOW = 0.3
_WIDEST_START = 5  # a normal score
_CHECKED_DRAWS = 16  # of each chain, against the accurate solver
_ALLOWED_ERROR = 0.05  # in a log-likelihood, which changes a weight by 5%


class _Sampler(Protocol):
    windows: tuple[int, ...]  # the rounds after which the covariance is estimated again
    warm_up: int  # rounds, which are thrown away
    tries: int  # points, from which the starts are chosen
    settings: Mapping[str, object]
    # From a key, a chain's state, the covariance, and whether the warm-up is still on.
    run_round: Callable[..., Round]

    def log_likelihoods(self, points: np.ndarray) -> list[float]: ...


class _Nuts(_Sampler):
    windows = (1, 2, 4, 7)
    warm_up = 9  # two more rounds settle the step size

    def __init__(
        self, problem: Problem, priors: Mapping[str, np.ndarray], resources: Resources
    ) -> None:
        self.tries = 128 * len(priors)
        self.settings = {"method": "ode"}
        self._resources = resources
        # The solver needs room for the events of any plausible value.
        bounds = {name: table[[len(table) // 4, -1]] for name, table in priors.items()}
        likelihood, accurate = ode_likelihood(problem, bounds)
        # A chain cannot change its solver on the way, so it takes the closer one.
        inputs = looser_inputs(problem, bounds, accurate)[-1]
        tables = np.array(list(priors.values()))
        self._values = functools.partial(values_at, likelihood, inputs)
        self._accurate_values = functools.partial(values_at, likelihood, accurate)
        self._warn_of_sliding = functools.partial(warn_of_sliding, problem, priors)
        self.run_round = functools.partial(nuts_round, likelihood, inputs, tables)

    def log_likelihoods(self, points: np.ndarray) -> list[float]:
        values = self._values(points, self._resources)
        self._warn_of_sliding(points, values)
        return values.tolist()

    def check_solver(self, points: np.ndarray) -> None:
        """Warn if the solver's error changes the weight of one draw against another."""
        found = self._values(points, self._resources)
        accurate = self._accurate_values(points, self._resources)
        if not np.ptp(found - accurate) < _ALLOWED_ERROR:
            warn(
                "The ODE solver's error is large enough to bend this posterior. The "
                "model's own function of time may be sharper at the draws than in the "
                "scenario, so start the scenario from a fit."
            )


class _Pmmh(_Sampler):
    windows = (1, 2, 3, 4, 6, 8, 12)
    warm_up = 12
    tries = 64

    def __init__(self, filtering: Filtering, priors: Mapping[str, np.ndarray]) -> None:
        self.settings = filtering.settings | {"particles": filtering.filter.particles}
        self._filtering = filtering
        tables = np.array(list(priors.values()))
        self.run_round = functools.partial(
            pmmh_round, filtering.filter, filtering.inputs, tables
        )

    def log_likelihoods(self, points: np.ndarray) -> list[float]:
        runs = self._filtering.run(Purpose.CHAIN_STARTS, list(points))
        return [float(run.terms.sum()) for run in runs]


def sample_posterior(
    problem: Problem,
    priors: Mapping[str, np.ndarray],
    filtering: Filtering | None,
    samples: int,
    chains: int,
    seed: int,
    resources: Resources,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores (chain, draw, parameter), and which transitions diverged."""
    sampler: _Sampler
    if filtering:
        sampler = _Pmmh(filtering, priors)
        resources = resources.on_accelerators()
    else:
        sampler = _Nuts(problem, priors, resources)

    def first() -> Stage:
        return _first_stage(sampler, problem, priors, chains, seed)

    def advance(stage: Stage, number: int) -> Stage:
        stage = _run_chains(sampler, stage, number, seed, resources)
        return _adapt(sampler, stage, rounds_done=number + 1)

    settings = {
        "priors": {name: table[::2048] for name, table in priors.items()},
        "chains": chains,
        "seed": seed,
        **sampler.settings,
    }
    rounds = sampler.warm_up + math.ceil(samples / ROUND)
    stage = in_rounds(
        "posterior",
        describing("posterior", problem, settings),
        resources,
        rounds,
        first,
        advance,
    )
    scores = stage["scores"][:, :samples]
    if isinstance(sampler, _Nuts):
        some = scores[:, :: math.ceil(samples / _CHECKED_DRAWS)].reshape(
            -1, len(priors)
        )
        sampler.check_solver(at_many_scores(np.array(list(priors.values())), some))
    return scores, stage["divergent"][:, :samples]


def _first_stage(
    sampler: _Sampler,
    problem: Problem,
    priors: Mapping[str, np.ndarray],
    chains: int,
    seed: int,
) -> Stage:
    tables = np.array(list(priors.values()))
    size = len(priors)

    def log_density(scores: np.ndarray) -> np.ndarray:
        log_likelihoods = sampler.log_likelihoods(at_many_scores(tables, scores))
        return np.array(log_likelihoods) - (scores**2).sum(axis=1) / 2

    values = [problem.system.number(name) for name in priors]
    given = scores_of(tables, values).clip(-_WIDEST_START, _WIDEST_START)
    starts = starting_points(given, log_density, chains, sampler.tries, seed)
    starts = np.resize(starts, (chains, size))  # repeats them, if too few are possible

    # The first transition, which is thrown away, starts with no gradient. That saves
    # compiling the solver again.
    state = ChainState(
        position=starts,
        density=log_density(starts),
        gradient=np.zeros((chains, size)),
        sizes=np.tile(step_size_adaptation(_FIRST_STEP_SIZE), (chains, 1)),
    )
    return state._asdict() | {
        "covariance": _FIRST_VARIANCE * np.eye(size),
        "scores": np.zeros((chains, 0, size)),
        "divergent": np.zeros((chains, 0), bool),
    }


def _run_chains(
    sampler: _Sampler, stage: Stage, number: int, seed: int, resources: Resources
) -> Stage:
    """Return the stage with one more round of every chain."""
    root_key = seed_keys(seed)[:, Stream.DRAWS]
    adapting = np.bool(number < sampler.warm_up)
    run_round = sampler.run_round
    covariance = stage["covariance"]

    starts = []
    for chain in range(len(stage["position"])):
        state = ChainState(*(stage[field][chain] for field in ChainState._fields))
        starts.append((child_key(root_key, chain, number), state))

    by_chain = resources.map(
        lambda start: run_round(*start, covariance, adapting), starts
    )
    new = jax.tree.map(lambda *parts: np.stack(parts), *by_chain)
    return {
        **stage,
        **new.state._asdict(),
        "scores": np.concatenate([stage["scores"], new.positions], axis=1),
        "divergent": np.concatenate([stage["divergent"], new.divergent], axis=1),
    }


def _adapt(sampler: _Sampler, stage: Stage, rounds_done: int) -> Stage:
    """At the end of a window of the warm-up, learn from its draws and drop them."""
    stage = dict(stage)
    ends_window = rounds_done in sampler.windows
    if ends_window:
        chains = len(stage["position"])
        sizes = step_size_adaptation(_STEP_SIZE_AFTER_WINDOW)
        stage["covariance"] = _covariance(stage["scores"], stage["covariance"])
        stage["sizes"] = np.tile(sizes, (chains, 1))
    if ends_window or rounds_done == sampler.warm_up:
        stage["scores"] = stage["scores"][:, :0]
        stage["divergent"] = stage["divergent"][:, :0]
    return stage


def _covariance(scores: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return the covariance within the chains, once they have had a while to move."""
    late = scores[:, scores.shape[1] // 4 :]
    centred = late - late.mean(axis=1, keepdims=True)
    centred = centred.reshape(-1, late.shape[2])

    # Chains that hardly moved say little, except that they need shorter steps.
    moves = np.diff(late, axis=1).any(axis=2).sum()
    weight = moves / (moves + 2 * len(before) + 2)
    return weight * centred.T @ centred / len(centred) + (1 - weight) * before / 8
