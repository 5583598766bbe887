"""Control variates: taking from the samples what a variable of mean 0 can predict.

See Glasserman, "Monte Carlo Methods in Financial Engineering", section 4.1.
"""

import numpy as np
from jaxtyping import Float

from mpoxjax.ensemble.execution.task import Task

ByLane = Float[np.ndarray, "... lane"]


def controlled(task: Task, samples: ByLane, control: ByLane) -> ByLane:
    """Return the samples less the multiple of `control` that leaves least variance.

    Each path's multiple is fitted to the other paths of its slice, and so adds no bias.
    """
    is_valid = np.isfinite(samples * control)
    squares = np.where(is_valid, control**2, 0)
    products = np.where(is_valid, samples * control, 0)

    multiple = np.zeros(products.shape)
    slices = zip(task.slices(multiple), task.slices(products), task.slices(squares))
    for view, products_part, squares_part in slices:
        covariance = _sum_of_others(products_part)
        variance = _sum_of_others(squares_part)
        view[...] = covariance / np.where(variance > 0, variance, np.inf)
    return samples - multiple * control


def likelihood_ratio(task: Task, quantities: ByLane, score: ByLane) -> ByLane:
    """Return the quantities, less a baseline, times the score.

    The baseline comes from taking the score itself, whose mean is 0, as a control.
    """
    return controlled(task, quantities * score, score)


def _sum_of_others(values: np.ndarray) -> np.ndarray:
    return values.sum(-1, keepdims=True) - values
