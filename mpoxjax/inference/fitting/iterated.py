"""Maximum likelihood for a stochastic method, by iterated filtering.

This is IF2 of Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and
latent variable models via iterated, perturbed Bayes maps". Each particle has parameters
of its own, which take a random walk that shrinks from pass to pass. A quadratic through
further filters then sharpens the maximum. Its intervals are rough, and serve only to
tell an estimate at a bound from one that is not identified.
"""

import functools

import numpy as np

from mpoxjax.inference.data import Problem
from mpoxjax.inference.fitting.effort import particles_needed, trial
from mpoxjax.inference.fitting.quadratic import Quadratic, refitted
from mpoxjax.inference.fitting.search import SearchResult, starting_points
from mpoxjax.inference.identity import describing
from mpoxjax.inference.likelihoods.filtering import Filtering, Purpose, log_mean
from mpoxjax.inference.likelihoods.particles import RandomWalk
from mpoxjax.inference.transform import (
    EDGE,
    Bounds,
    ParameterTransform,
    at_nearer_bounds,
    share_at,
)
from mpoxjax.study.intervals import Z_95
from mpoxjax.study.rounds import Stage, in_rounds

# The standard deviation of a logit's random walk over one pass through the data.
_FIRST_SPREAD = 0.8
_LAST_SPREAD = 0.06
_TRIES_PER_PARAMETER = 16
_REFITS = 6  # of the quadratic
_REPLICATES = 6  # filters, where two points are compared
_MOST_REPLICATES = 24  # of small filters
_NOISE = 0.5  # a difference of log-likelihoods that those filters cannot tell from 0
_IMPOSSIBLE = -1e4  # for one row, so that starts which miss fewer rows rank higher
_NEAR_BOUND = 3  # a logit


def fit_by_filtering(
    problem: Problem, filtering: Filtering, bounds: Bounds, starts: int, iterations: int
) -> SearchResult:
    """Run `iterations` passes from each start, and fit a quadratic at the best."""
    search = _Search(filtering, bounds, starts)
    values = np.array([problem.system.number(name) for name in bounds])

    def advance(stage: Stage, number: int) -> Stage:
        if number < iterations:
            return search.filtering_pass(stage, number, iterations)
        if number == iterations:
            return search.choose_start(stage)
        return search.refit_quadratic(stage, number)

    settings = {
        "estimate": bounds,
        "starts": starts,
        "iterations": iterations,
        "particles": filtering.filter.particles,
        "seed": filtering.study.seed,
        **filtering.settings,
    }
    stage = in_rounds(
        "fit",
        describing("fit", problem, settings),
        filtering.study.resources,
        rounds=iterations + 1 + _REFITS,
        first=functools.partial(search.first_stage, values),
        advance=advance,
    )
    return search.result(stage)


class _Search:
    """The rounds of the search. All points are in logits.

    During the passes a stage holds "swarms", which is the paper's word for the
    particles' parameters (start, particle, parameter).
    """

    def __init__(self, filtering: Filtering, bounds: Bounds, starts: int) -> None:
        self._filtering = filtering
        self._trial = trial(filtering)
        self._transform = ParameterTransform.between(bounds)
        self._size = len(bounds)
        self._starts = starts
        self._seed = filtering.study.seed

    def first_stage(self, values: np.ndarray) -> Stage:
        given = self._transform.to_logits(values)
        rank = functools.partial(
            self._log_likelihood, self._trial, Purpose.STARTS, floor=_IMPOSSIBLE
        )
        tries = _TRIES_PER_PARAMETER * self._size
        points = starting_points(given, rank, self._starts, tries, self._seed)
        # A swarm takes all the particles. With fewer, it more often ends on a low hill.
        particles = self._filtering.filter.particles
        return {"swarms": np.repeat(points[:, None], particles, axis=1)}

    def filtering_pass(self, stage: Stage, number: int, iterations: int) -> Stage:
        progress = number / max(1, iterations - 1)
        spread = np.float64(_FIRST_SPREAD * (_LAST_SPREAD / _FIRST_SPREAD) ** progress)
        walks = [
            RandomWalk(swarm, self._transform, spread) for swarm in stage["swarms"]
        ]
        first_filter = number * self._starts
        runs = self._filtering.run(Purpose.PASSES, walks, first_filter)
        return {"swarms": np.array([run.logits for run in runs])}

    def choose_start(self, stage: Stage) -> Stage:
        """Keep the best start. Its particles give a first guess at the quadratic."""
        centres = stage["swarms"].mean(axis=1)
        particles = self._particles_needed(centres)
        filtering = self._filtering.with_particles(particles)
        maxima = self._replicated(filtering, Purpose.BEST_START, centres)
        swarm = stage["swarms"][maxima.argmax()]
        mean = swarm.mean(axis=0)
        # By the last pass the particles are closer than the likelihood is wide.
        covariance = 4 * np.atleast_2d(np.cov(swarm.T)) + 1e-4 * np.eye(self._size)
        return {
            "particles": np.array(particles),
            "maxima": maxima,
            "walked": mean,
            "centre": mean,
            "covariance": covariance,
        }

    def refit_quadratic(self, stage: Stage, number: int) -> Stage:
        guess = Quadratic(stage["centre"], stage["covariance"])
        rng = np.random.default_rng([self._seed, number])
        log_likelihood = functools.partial(
            self._log_likelihood,
            self._sized_for(stage),
            Purpose.QUADRATIC,
            first_filter=number * 2**16,
        )
        return stage | refitted(guess, log_likelihood, rng)._asdict()

    def result(self, stage: Stage) -> SearchResult:
        replicated = functools.partial(self._replicated, self._sized_for(stage))
        # The quadratic's maximum is used, unless the passes' own is clearly higher.
        candidates = np.array([stage["centre"], stage["walked"]])
        by_quadratic, by_passes = replicated(Purpose.BEST_CENTRE, candidates)
        centre = stage["centre"]
        if by_passes > by_quadratic + _NOISE:
            centre = stage["walked"]

        deviations = np.sqrt(np.diag(stage["covariance"]))
        lower = centre - Z_95 * deviations
        upper = centre + Z_95 * deviations
        identified = share_at(upper) - share_at(lower) < 0.5

        # Near a bound the logit runs off while the likelihood no longer changes.
        at_bounds = replicated(Purpose.BOUNDS, at_nearer_bounds(centre))
        is_as_good = at_bounds > max(by_quadratic, by_passes) - _NOISE
        at_bound = is_as_good & (np.abs(centre) > _NEAR_BOUND)
        lower = np.where(at_bound & (centre < 0), -EDGE, lower)
        upper = np.where(at_bound & (centre > 0), EDGE, upper)
        return SearchResult(
            quadratic=Quadratic(centre, stage["covariance"]),
            ends=np.array([lower, upper]),
            at_bound=at_bound,
            identified=identified,
            maxima=stage["maxima"],
        )

    def _particles_needed(self, points: np.ndarray) -> int:
        """Return the particles that are enough at the point that seems the best."""
        heights = self._log_likelihood(
            self._trial, Purpose.TRIAL_OF_STARTS, points, floor=_IMPOSSIBLE
        )
        best = self._transform.from_logits(points[heights.argmax()])
        return particles_needed(self._filtering, Purpose.NOISE_IN_SEARCH, best)

    def _sized_for(self, stage: Stage) -> Filtering:
        """Return the filter for a stage after the passes, which may limit its size."""
        particles = stage.get("particles", self._filtering.filter.particles)
        return self._filtering.with_particles(int(particles))

    def _log_likelihood(
        self,
        filtering: Filtering,
        purpose: Purpose,
        points: np.ndarray,
        first_filter: int = 0,
        floor: float = -np.inf,
    ) -> np.ndarray:
        """Run one filter at each point. No row's term counts as less than `floor`."""
        values = list(self._transform.from_logits(points))
        runs = filtering.run(purpose, values, first_filter)
        return np.array([run.terms.clip(floor).sum() for run in runs])

    def _replicated(
        self, filtering: Filtering, purpose: Purpose, points: np.ndarray
    ) -> np.ndarray:
        """Return the log-likelihood at each point, from the mean of several filters."""
        shrinkage = self._filtering.filter.particles // filtering.filter.particles
        count = min(_REPLICATES * shrinkage, _MOST_REPLICATES)
        values = self._log_likelihood(filtering, purpose, np.tile(points, (count, 1)))
        return log_mean(values.reshape(count, -1))
