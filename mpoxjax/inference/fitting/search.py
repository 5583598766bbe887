"""What the searches for a maximum share: where they start, and what they return."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpoxjax.core.support.arrays import next_power_of_two
from mpoxjax.core.support.errors import InputError
from mpoxjax.inference.fitting.quadratic import Quadratic
from mpoxjax.inference.transform import EDGE, logit


class SearchResult(NamedTuple):
    """The maximum and its intervals, in logits."""

    quadratic: Quadratic  # centred on the maximum
    ends: np.ndarray  # (2, parameter), of the 95% intervals
    at_bound: np.ndarray
    identified: np.ndarray
    maxima: np.ndarray  # the log-likelihood that each start reached


def starting_points(
    given: np.ndarray,
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    count: int,
    tries: int,
    seed: int,
) -> np.ndarray:
    """Return the `count` best of the `given` logits and of a Sobol sample of others."""
    from scipy.stats import qmc  # slow to import

    size = next_power_of_two(max(tries, count))  # a Sobol sample is a power of 2
    shares = qmc.Sobol(len(given), rng=seed).random(size)
    # No search starts at a bound, where the logit has no slope.
    scattered = logit(0.01 + 0.98 * shares)
    points = np.vstack([given.clip(-EDGE / 2, EDGE / 2), scattered])

    values = log_likelihood(points)
    possible = np.isfinite(values).sum()
    if not possible:
        raise InputError(
            "The data are impossible, or the solver fails, at every value that was "
            "tried. Run likelihood to see at which time, and check start, the initial "
            "counts and the bounds."
        )
    best_first = np.argsort(-values, kind="stable")
    return points[best_first[: min(count, possible)]]
