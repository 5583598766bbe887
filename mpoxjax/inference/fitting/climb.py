"""Climbing to the nearest maximum of a log-likelihood that has a gradient, by BFGS."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from mpoxjax.inference.fitting.profile import Peak, highest
from mpoxjax.inference.fitting.quadratic import WIDEST, Quadratic
from mpoxjax.inference.transform import EDGE

_FARTHEST_START = 7.0  # a logit. Past it there is no slope, so a search cannot return
# A climb ends after this many points in a row that gain nothing, and lose less than the
# solver's own error. Its line search would otherwise try dozens more.
_IDLE_POINTS = 3
_SOLVER_NOISE = 1e-5

# From the parameters' logits, the log-likelihood and its gradient.
Slopes = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Arrived(Exception):
    """A climb has nothing more to gain."""


def climb(
    slopes: Slopes,
    starts: np.ndarray,
    fixed: int | None = None,
    guide: Quadratic | None = None,
) -> Peak:
    """Go from the best of the starts to the nearest maximum.

    The parameter with the index `fixed` does not move. A `guide` gives BFGS its first
    curvature, and then a rough maximum is enough.
    """
    best = highest(Peak(start, slopes(start)[0]) for start in np.atleast_2d(starts))
    is_free = np.arange(len(best.logits)) != fixed
    if not is_free.any() or not np.isfinite(best.log_likelihood):
        return best

    first = best.logits
    axes = np.eye(len(first))[:, is_free]
    tolerance = 1e-5
    if guide is not None:
        is_loose = is_free & (np.diag(guide.covariance) > 1)
        inside = first.clip(-_FARTHEST_START, _FARTHEST_START)
        first = np.where(is_loose, inside, first)
        axes = _in_deviations(axes, guide)
        tolerance = 1e-2  # which leaves 5e-5 to gain
    idle_points = 0

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, idle_points
        logits = (first + axes @ position).clip(-EDGE, EDGE)
        value, gradient = slopes(logits)
        loss = best.log_likelihood - value
        if loss < 0:
            best = Peak(logits, value)
        idle_points = idle_points + 1 if 0 <= loss < _SOLVER_NOISE else 0
        if idle_points == _IDLE_POINTS:
            raise _Arrived
        # The line search needs a finite value to back away from.
        floor = best.log_likelihood - 1e3 * (1 + abs(best.log_likelihood))
        return -max(value, floor), -gradient @ axes

    options = {"gtol": tolerance, "maxiter": 200}
    origin = np.zeros(axes.shape[1])
    # Where the solver is barely stable, a gradient can be large enough to overflow.
    with contextlib.suppress(_Arrived), np.errstate(over="ignore", invalid="ignore"):
        minimize(objective, origin, jac=True, method="BFGS", options=options)
    return best


def _in_deviations(axes: np.ndarray, guide: Quadratic) -> np.ndarray:
    """Return the guide's own axes among these, each a standard deviation long."""
    curvatures, directions = np.linalg.eigh(
        axes.T @ np.linalg.inv(guide.covariance) @ axes
    )
    return axes @ directions / np.sqrt(curvatures.clip(min=WIDEST**-2))
