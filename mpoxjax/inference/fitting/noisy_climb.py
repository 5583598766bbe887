"""The maximum of a log-likelihood that particle filters can only estimate.

A cloud of points is drawn, and moves to its best quarter, again and again. This is the
cross-entropy method, with the update of the covariance from Hansen, "The CMA evolution
strategy: a tutorial". It goes by ranks alone, so it needs no quadratic shape, and an
impossible point does it no harm. All points lie in the unit cube.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mpoxjax.inference.likelihoods.filtering import log_mean, log_mean_error
from mpoxjax.inference.transform import EDGE, share_at

# The error that is aimed for in a log-likelihood. It moves the end of a 95% interval by
# a fortieth of its distance from the estimate.
WANTED_ERROR = 0.1
LOWEST, HIGHEST = share_at(np.array([-EDGE, EDGE]))  # the shares that stand for bounds

_POINTS_PER_PARAMETER = 10  # in a cloud
_FEWEST_CLOUDS = 2
_MOST_CLOUDS = 24
# A cloud this even is done. Its centre, being a mean, is far better than its points.
_LEVEL = 4 * WANTED_ERROR
_KEPT_COVARIANCE = 0.3  # of the last cloud's, since a few points estimate it badly
_REPLICATES = 8  # filters at one point, at a time
_MOST_REPLICATES = 256

# It runs one filter at each point (point, parameter), on noise that is new each time.
NoisyLogLikelihood = Callable[[np.ndarray], np.ndarray]


class Height(NamedTuple):
    """A point, with its log-likelihood from filters that had no part in choosing it."""

    point: np.ndarray
    log_likelihood: float
    error: float


def measured(log_likelihood: NoisyLogLikelihood, point: np.ndarray) -> Height:
    """Double the filters at a point until its log-likelihood is known well enough."""
    values = log_likelihood(np.tile(point, (2 * _REPLICATES, 1)))
    while log_mean_error(values) > WANTED_ERROR and len(values) < _MOST_REPLICATES:
        values = np.append(values, log_likelihood(np.tile(point, (len(values), 1))))
    return Height(point, float(log_mean(values)), log_mean_error(values))


def climb(
    log_likelihood: NoisyLogLikelihood,
    starts: np.ndarray,
    covariance: np.ndarray,
    is_free: np.ndarray,
    rng: np.random.Generator,
) -> Height:
    """Maximise over the free parameters, from the best of the `starts`.

    The first cloud has this `covariance`. The starts agree in the other parameters.
    """

    def placed(free: np.ndarray) -> np.ndarray:
        # A cloud may drift past a bound, so that the maximum can lie right on it.
        points = np.tile(starts[0], (len(free), 1))
        points[:, is_free] = free
        return points.clip(LOWEST, HIGHEST)

    if not is_free.any():
        return measured(log_likelihood, starts[0].clip(LOWEST, HIGHEST))

    trials = log_likelihood(np.tile(starts.clip(LOWEST, HIGHEST), (_REPLICATES, 1)))
    first = log_mean(trials.reshape(_REPLICATES, -1)).argmax()
    centre = starts[first, is_free].clip(LOWEST, HIGHEST)

    pairs = _POINTS_PER_PARAMETER * (centre.size + 1) // 2
    for clouds in range(1, _MOST_CLOUDS + 1):
        half = rng.multivariate_normal(
            np.zeros_like(centre), covariance, pairs, "ignore", method="cholesky"
        )
        offsets = np.concatenate([half, -half])
        at_centre = np.zeros((_REPLICATES, centre.size))
        values = log_likelihood(placed(centre + np.concatenate([at_centre, offsets])))
        replicates, values = np.split(values, [_REPLICATES])
        if not np.isfinite(values).any():
            break

        quarter = np.argsort(-values, kind="stable")[: pairs // 2]
        best = offsets[quarter[np.isfinite(values[quarter])]]
        centre = centre + best.mean(axis=0)
        # Taken about the old centre, it stays long in the direction of the climb.
        spread = best.T @ best / len(best)
        covariance = _KEPT_COVARIANCE * covariance + (1 - _KEPT_COVARIANCE) * spread
        unevenness = _unevenness(values, replicates)
        if clouds >= _FEWEST_CLOUDS and unevenness < _LEVEL:
            break
    else:
        # The cloud has not closed in, so the maximum may be higher by about so much.
        height = measured(log_likelihood, placed(centre[None])[0])
        return height._replace(error=np.hypot(height.error, unevenness))
    return measured(log_likelihood, placed(centre[None])[0])


def _unevenness(values: np.ndarray, replicates: np.ndarray) -> float:
    """The standard deviation of a cloud's log-likelihoods, less the filters' noise.

    It is read from the better half, since the worse one has a long tail.
    """
    median, high = np.quantile(values[np.isfinite(values)], [0.5, 0.9])
    possible = replicates[np.isfinite(replicates)]
    noise = possible.var() if possible.size else 0
    return float(np.sqrt(max(((high - median) / ndtri(0.9)) ** 2 - noise, 0)))
