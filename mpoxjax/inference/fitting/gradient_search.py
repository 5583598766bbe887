"""Maximum likelihood for the ODE, by BFGS from several starts."""

import functools
import itertools
import warnings

import jax
import numpy as np
from jax import Array
from scipy.optimize import minimize

from mpoxjax.core.support.arrays import Scalar
from mpoxjax.core.support.errors import warn
from mpoxjax.core.support.progress import progress_bar
from mpoxjax.ensemble.execution.resources import Resources
from mpoxjax.inference.data import Problem
from mpoxjax.inference.fitting.jumps import jumps_near, observes_with_switch
from mpoxjax.inference.fitting.profile import Peak, ProfileEnd, highest, profile_end
from mpoxjax.inference.fitting.quadratic import Quadratic, refitted
from mpoxjax.inference.fitting.search import SearchResult, starting_points
from mpoxjax.inference.likelihoods.ode import (
    OdeInputs,
    OdeLikelihood,
    ode_likelihood,
    value_and_forward_gradient,
    values_at,
    warn_of_sliding,
)
from mpoxjax.inference.transform import (
    EDGE,
    Bounds,
    ParameterTransform,
    at_nearer_bounds,
)
from mpoxjax.kernels.store import StoredFunction

_TRIES_PER_PARAMETER = 64
_MOST_RESTARTS = 3  # from a higher peak that a profile has found
_REFITS = 10  # of the quadratic, which starts narrow and can only double each time
_FARTHEST_START = 7.0  # a logit. Past it there is no slope, so a search cannot return
_DIFFERENCE_STEP = 1e-4  # of a logit, where the solver gives no derivative


def fit_by_gradient(
    problem: Problem, bounds: Bounds, starts: int, seed: int, resources: Resources
) -> SearchResult:
    """Find the maximum, and each parameter's profile likelihood interval."""
    surface = _Surface(problem, bounds)
    log_likelihood = functools.partial(surface.log_likelihood, resources=resources)
    rng = np.random.default_rng(seed)
    values = np.array([problem.system.number(name) for name in bounds])
    given = surface.transform.to_logits(values)
    tries = _TRIES_PER_PARAMETER * len(bounds)

    def at_tries(logits: np.ndarray) -> np.ndarray:
        found = log_likelihood(logits)
        warn_of_sliding(problem, bounds, surface.transform.from_logits(logits), found)
        return found

    with progress_bar(resources.progress, "Fit", 2) as show, warnings.catch_warnings():
        # At the maximum, rounding leaves the line search nothing to gain.
        warnings.filterwarnings("ignore", ".*line search")
        surface.start_compiling(given)
        points = starting_points(given, at_tries, starts, tries, seed)
        peaks = resources.map(surface.climb, list(points))
        peak = surface.climb(highest(peaks).logits)
        show(1)

        for _ in range(_MOST_RESTARTS):
            quadratic = surface.quadratic_at(peak, rng, resources)
            ends = surface.profile_ends(peak, quadratic, resources)
            rival = highest(end.highest for end in ends)
            if rival.log_likelihood < peak.log_likelihood + 0.01:
                break
            peak = surface.climb(rival.logits)
        else:
            warn(
                "The search kept finding higher peaks, so the estimate is not the "
                "maximum. Give more starts."
            )

    by_side = (2, len(bounds))
    logits = np.reshape([end.logit for end in ends], by_side)
    if observes_with_switch(problem):
        _warn_of_jumps(bounds, jumps_near(log_likelihood, peak.logits, logits))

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


def _warn_of_jumps(bounds: Bounds, has_jump: np.ndarray) -> None:
    if has_jump.any():
        names = ", ".join(itertools.compress(bounds, has_jump))
        warn(
            f"The likelihood jumps as {names} changes, where a switch in observe "
            "passes a row of the data. The search cannot see a jump, so the estimates "
            "and intervals may be wrong. Smooth the switch, as with jax.nn.sigmoid, or "
            "make it a Piecewise whose start is not estimated."
        )


class _Surface:
    """The log-likelihood as a function of the parameters' logits."""

    def __init__(self, problem: Problem, bounds: Bounds) -> None:
        self.transform = ParameterTransform.between(bounds)
        self._likelihood, self._inputs = ode_likelihood(problem, bounds)
        self._size = len(bounds)

    # It is not kept, because a surface is sent to a cluster's workers.
    @property
    def _with_gradient(self) -> StoredFunction:
        return self._likelihood.compiled(_value_and_gradient)

    def start_compiling(self, logits: np.ndarray) -> None:
        """Compile the gradient on another core, while the starts are chosen."""
        self._with_gradient.start_compiling(self._inputs, self.transform, logits)

    def log_likelihood(self, logits: np.ndarray, resources: Resources) -> np.ndarray:
        """Return its value at each row."""
        points = self.transform.from_logits(logits)
        return values_at(self._likelihood, self._inputs, points, resources)

    def value_and_gradient(self, logits: np.ndarray) -> tuple[float, np.ndarray]:
        at = functools.partial(self._with_gradient, self._inputs, self.transform)
        value, gradient = jax.device_get(at(logits))
        if not np.isfinite(gradient).all():  # as at a switch that cannot be followed
            steps = _DIFFERENCE_STEP * np.eye(self._size)
            rises = [at(logits + step)[0] - at(logits - step)[0] for step in steps]
            gradient = np.array(rises) / (2 * _DIFFERENCE_STEP)
            gradient = np.where(np.isfinite(gradient), gradient, 0)
        return float(value), gradient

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
        climb = functools.partial(self.climb, guide=quadratic)

        def end(number: int) -> ProfileEnd:
            is_upper, parameter = divmod(number, self._size)
            direction = 1 if is_upper else -1
            return profile_end(climb, peak, quadratic.covariance, parameter, direction)

        return resources.map(end, range(2 * self._size))

    def climb(
        self,
        starts: np.ndarray,
        fixed: int | None = None,
        guide: Quadratic | None = None,
    ) -> Peak:
        """Go from the best of the starts to the nearest maximum.

        The parameter with the index `fixed` does not move. A `guide` gives BFGS its
        first curvature, and then a rough maximum is enough.
        """
        best = highest(
            Peak(start, self.value_and_gradient(start)[0])
            for start in np.atleast_2d(starts)
        )
        start = best.logits
        is_free = np.arange(self._size) != fixed
        if not is_free.any() or not np.isfinite(best.log_likelihood):
            return best

        def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            logits = start.copy()
            logits[is_free] = free.clip(-EDGE, EDGE)
            value, gradient = self.value_and_gradient(logits)
            if value > best.log_likelihood:
                best = Peak(logits, value)
            # The line search needs a finite value to back away from.
            floor = best.log_likelihood - 1e3 * (1 + abs(best.log_likelihood))
            return -max(value, floor), -gradient[is_free]

        if guide is None:
            first = start
            hessian = np.eye(self._size)
            tolerance = 1e-5
        else:
            is_loose = np.diag(guide.covariance) > 1
            inside = start.clip(-_FARTHEST_START, _FARTHEST_START)
            first = np.where(is_loose, inside, start)
            hessian = np.linalg.inv(guide.covariance)
            tolerance = 2e-3
        inverse = np.linalg.inv(hessian[np.ix_(is_free, is_free)])
        options = {
            "gtol": tolerance,
            "maxiter": 200,
            "hess_inv0": (inverse + inverse.T) / 2,  # SciPy wants it exactly symmetric
        }
        minimize(objective, first[is_free], jac=True, method="BFGS", options=options)
        return best


def _value_and_gradient(
    likelihood: OdeLikelihood,
    inputs: OdeInputs,
    transform: ParameterTransform,
    logits: Array,
) -> tuple[Scalar, Array]:
    def log_likelihood(logits: Array) -> Scalar:
        return likelihood(inputs, transform.from_unit_cube(jax.nn.sigmoid(logits)))

    return value_and_forward_gradient(log_likelihood, logits)
