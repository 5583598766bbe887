"""Maximum likelihood for the ODE, by BFGS from several starts."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mpoxjax.core.support.arrays import Scalar
from mpoxjax.core.support.errors import warn
from mpoxjax.core.support.progress import progress_bar
from mpoxjax.deterministic.ode_compilation import map_solves
from mpoxjax.ensemble.execution.resources import Resources
from mpoxjax.ensemble.grid import Grid
from mpoxjax.inference.data import Problem
from mpoxjax.inference.fitting.climb import Slopes, climb
from mpoxjax.inference.fitting.jumps import jumps_near, observes_with_switch
from mpoxjax.inference.fitting.profile import Peak, ProfileEnd, highest, profile_end
from mpoxjax.inference.fitting.quadratic import Quadratic, refitted
from mpoxjax.inference.fitting.search import SearchResult, starting_points
from mpoxjax.inference.likelihoods.ode import (
    OdeInputs,
    OdeLikelihood,
    are_close,
    looser_inputs,
    ode_likelihood,
    ode_log_likelihoods,
    value_and_forward_gradient,
    values_at,
    warn_of_sliding,
)
from mpoxjax.inference.transform import (
    Bounds,
    ParameterTransform,
    at_nearer_bounds,
)
from mpoxjax.kernels.store import StoredFunction

_TRIES_PER_PARAMETER = 64
_MOST_RESTARTS = 3  # from a higher peak that a profile has found
_REFITS = 10  # of the quadratic, which starts narrow and can only double each time
_FAR_BELOW = 10  # the peak, where the exact log-likelihood no longer matters
_DIFFERENCE_STEP = 1e-4  # of a logit, where the solver gives no derivative


def fit_by_gradient(
    problem: Problem, bounds: Bounds, starts: int, seed: int, resources: Resources
) -> tuple[SearchResult, OdeInputs]:
    """Find the maximum, and each parameter's profile likelihood interval.

    Returns:
        Those, and the likelihood's inputs at the accuracy that was enough.
    """
    likelihood, accurate = ode_likelihood(problem, bounds)
    transform = ParameterTransform.between(bounds)
    surfaces = (
        _Surface(likelihood, inputs, accurate, transform)
        for inputs in (*looser_inputs(problem, bounds, accurate), accurate)
    )
    with progress_bar(resources.progress, "Fit", 2) as show, warnings.catch_warnings():
        # At the maximum, rounding leaves the line search nothing to gain.
        warnings.filterwarnings("ignore", ".*line search")
        for surface in surfaces:
            with contextlib.suppress(_TooLoose):
                found = _search(problem, surface, starts, seed, resources, show)
                return found, surface.inputs
    raise AssertionError("The accurate solver agrees with itself.")


class _TooLoose(Exception):
    """The solver's error is large enough to move an estimate or an interval."""


def _search(
    problem: Problem,
    surface: "_Surface",
    starts: int,
    seed: int,
    resources: Resources,
    show: Callable[[int], None],
) -> SearchResult:
    names = surface.likelihood.names
    log_likelihood = functools.partial(surface.log_likelihood, resources=resources)
    rng = np.random.default_rng(seed)
    values = np.array([problem.system.number(name) for name in names])
    given = surface.transform.to_logits(values)
    tries = _TRIES_PER_PARAMETER * len(names)

    def at_tries(logits: np.ndarray) -> np.ndarray:
        found = log_likelihood(logits)
        if surface.is_loose and not np.isfinite(found).any():
            raise _TooLoose  # perhaps only in the steps that it allows
        warn_of_sliding(problem, names, surface.transform.from_logits(logits), found)
        return found

    surface.start_compiling(given)
    points = starting_points(given, at_tries, starts, tries, seed)
    peaks = resources.map(surface.climb, list(points))
    peak = surface.climb(highest(peaks).logits)
    surface.check([peak], resources)
    show(1)

    has_settled = False
    for _ in range(_MOST_RESTARTS):
        quadratic = surface.quadratic_at(peak, rng, resources)
        ends = surface.profile_ends(peak, quadratic, resources)
        rival = highest(end.highest for end in ends)
        has_settled = rival.log_likelihood < peak.log_likelihood + 0.01
        if has_settled:
            break
        peak = surface.climb(rival.logits)
    around_ends = [point for end in ends for point in (end.inside, end.outside)]
    surface.check([peak, *around_ends], resources)
    _warn_of_failed_ends(problem, surface, ends, resources)
    if not has_settled:
        warn(
            "The search kept finding higher peaks, so the estimate is not the "
            "maximum. Give more starts."
        )

    by_side = (2, len(names))
    logits = np.reshape([end.logit for end in ends], by_side)
    if observes_with_switch(problem):
        _warn_of_jumps(names, jumps_near(log_likelihood, peak.logits, logits))

    is_open = np.reshape([end.is_open for end in ends], by_side)
    is_flat = np.reshape([end.is_flat for end in ends], by_side)
    is_unidentified = is_open.all(axis=0) | is_flat.any(axis=0)
    at_bounds = log_likelihood(at_nearer_bounds(peak.logits))
    return SearchResult(
        quadratic=quadratic,
        ends=logits,
        at_bound=at_bounds > peak.log_likelihood - 1e-3,
        identified=np.asarray(~is_unidentified),
        maxima=np.array([each.log_likelihood for each in peaks]),
    )


def _warn_of_failed_ends(
    problem: Problem,
    surface: "_Surface",
    ends: Sequence[ProfileEnd],
    resources: Resources,
) -> None:
    """Warn of an interval that is ended by the solver's failure, and not by the data.

    The solvers behind `likelihood` can tell, since they get through stiff equations.
    """
    names = surface.likelihood.names
    cut_short = {}
    for name, end in zip(itertools.cycle(names), ends):
        if np.isfinite(end.outside.log_likelihood):
            continue
        values = surface.transform.from_logits(end.outside.logits)
        there = problem.with_values(dict(zip(names, values)))
        if np.isfinite(ode_log_likelihoods(there, Grid({}), resources).sum()):
            cut_short[name] = values[names.index(name)]
    for name, value in cut_short.items():
        warn(
            f"The interval of {name} is too narrow: it ends near {value:.4g} because "
            "the solver fails there. If a rate is very fast, fix its value, or leave "
            "out its stage."
        )


def _warn_of_jumps(estimated: Sequence[str], has_jump: np.ndarray) -> None:
    if has_jump.any():
        names = ", ".join(itertools.compress(estimated, has_jump))
        warn(
            f"The likelihood jumps as {names} changes, where a switch in observe "
            "passes a row of the data. The search cannot see a jump, so the estimates "
            "and intervals may be wrong. Smooth the switch, as with jax.nn.sigmoid, or "
            "make it a Piecewise whose start is not estimated."
        )


@dataclass(frozen=True)
class _Surface:
    """The log-likelihood as a function of the parameters' logits."""

    likelihood: OdeLikelihood
    inputs: OdeInputs
    accurate: OdeInputs  # the same, at the accuracy of `solve`
    transform: ParameterTransform

    @property
    def _size(self) -> int:
        return len(self.likelihood.names)

    @property
    def is_loose(self) -> bool:
        return self.inputs is not self.accurate

    # It is not kept, because a surface is sent to a cluster's workers.
    @property
    def _with_gradient(self) -> StoredFunction:
        return self.likelihood.compiled(_value_and_gradient)

    def start_compiling(self, logits: np.ndarray) -> None:
        """Compile the gradient on another core, while the starts are chosen."""
        self._with_gradient.start_compiling(self.inputs, self.transform, logits)

    def log_likelihood(self, logits: np.ndarray, resources: Resources) -> np.ndarray:
        """Return its value at each row."""
        points = self.transform.from_logits(logits)
        return values_at(self.likelihood, self.inputs, points, resources)

    def check(self, peaks: Sequence[Peak], resources: Resources) -> None:
        """Raise `_TooLoose` unless the accurate solver gives these points' values."""
        if not self.is_loose:
            return
        logits, found = map(np.array, zip(*peaks))
        points = self.transform.from_logits(logits)
        accurate = values_at(self.likelihood, self.accurate, points, resources)
        floor = found.max() - _FAR_BELOW
        if not are_close(found.clip(floor), accurate.clip(floor)):
            raise _TooLoose

    def _slopes(self) -> Slopes:
        # A solve takes less time than it would to look these up at every call.
        fixed = jax.device_put((self.inputs, self.transform))
        compiled = self._with_gradient.compiled_for(*fixed, np.zeros(self._size))

        # BFGS asks again for the start that a climb has just chosen.
        @functools.lru_cache(maxsize=8)
        def solved(logits: tuple[float, ...]) -> np.ndarray:
            return np.asarray(compiled(*fixed, np.array(logits)))

        def at(logits: np.ndarray) -> np.ndarray:
            return solved(tuple(logits))

        def value_and_gradient(logits: np.ndarray) -> tuple[float, np.ndarray]:
            both = at(logits)
            gradient = both[1:]
            if not np.isfinite(gradient).all():  # as at a switch that is not followed
                steps = _DIFFERENCE_STEP * np.eye(self._size)
                rises = [at(logits + step)[0] - at(logits - step)[0] for step in steps]
                gradient = np.array(rises) / (2 * _DIFFERENCE_STEP)
                gradient = np.where(np.isfinite(gradient), gradient, 0)
            return float(both[0]), gradient

        return value_and_gradient

    def quadratic_at(
        self, peak: Peak, rng: np.random.Generator, resources: Resources
    ) -> Quadratic:
        log_likelihood = functools.partial(self.log_likelihood, resources=resources)
        quadratic = Quadratic(peak.logits, 0.03**2 * np.eye(self._size))
        for _ in range(_REFITS):
            covariance = refitted(quadratic, log_likelihood, rng).covariance
            quadratic = Quadratic(peak.logits, covariance)
        return quadratic

    def profile_ends(
        self, peak: Peak, quadratic: Quadratic, resources: Resources
    ) -> list[ProfileEnd]:
        """Return the lower end of every interval, and then every upper end."""

        def end(number: int) -> ProfileEnd:
            is_upper, parameter = divmod(number, self._size)
            direction = 1 if is_upper else -1
            guided = functools.partial(climb, self._slopes(), guide=quadratic)
            return profile_end(guided, peak, quadratic.covariance, parameter, direction)

        return resources.map(end, range(2 * self._size))

    def climb(self, start: np.ndarray) -> Peak:
        return climb(self._slopes(), start)


def _value_and_gradient(
    likelihood: OdeLikelihood,
    inputs: OdeInputs,
    transform: ParameterTransform,
    logits: Array,
) -> Array:
    """Return both in one array, which is quicker to fetch."""

    def log_likelihood(logits: Array) -> Scalar:
        return likelihood(inputs, transform.from_unit_cube(jax.nn.sigmoid(logits)))

    def both(logits: Array) -> Array:
        return jnp.append(*value_and_forward_gradient(log_likelihood, logits))

    # As the one turn of a loop, the whole of it can be one machine function.
    return map_solves(both, logits[None])[0]
