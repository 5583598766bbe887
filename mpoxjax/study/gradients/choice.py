"""Choosing each parameter's estimator.

A diffusion takes pathwise derivatives, and an integer-valued method the likelihood
ratio. Finite differences with common random numbers take over wherever the equations
show that those would be blind to some effect of the parameter. A pilot run then looks
for more such cases.
"""

import dataclasses

import numpy as np

from mpoxjax import compat
from mpoxjax.core.groups import split_entry
from mpoxjax.core.support.errors import warn
from mpoxjax.study.gradients.request import Gradient
from mpoxjax.study.study import Study
from mpoxjax.system.structure import Structure
from mpoxjax.system.system import System

_PROBE_TIMES = 9


def choose_estimators(
    study: Study, gradient: Gradient, smooth: bool = True
) -> Gradient:
    """Return the request with an estimator for each parameter.

    `smooth` is whether what is measured is a smooth function of a diffusion's path.
    """
    if not gradient:
        return gradient
    structure = study.system.structure
    moving = [name for name in gradient.names if structure.uses.moves_times(name)]
    others = [name for name in gradient.names if name not in moving]
    if compat.stored_without_times(study.resources.checkpoint) and moving:
        warn(
            f"This checkpoint was begun without derivatives in {', '.join(moving)}, so "
            "they are NaN. Use a new folder to get them."
        )
        moving = []
    gradient = gradient.with_differences(moving)

    if structure.rules or (structure.has_batches and study.method.integer_valued):
        # Any parameter can move a rule's times, and the score leaves out batches.
        return gradient.with_differences(others)
    if study.method.integer_valued:
        scored = [name for name in others if _has_score(study, name)]
        gradient = dataclasses.replace(gradient, scored=tuple(scored))
        return gradient.with_differences(name for name in others if name not in scored)
    if smooth and not _switches_along_paths(structure):
        return dataclasses.replace(gradient, pathwise=tuple(others))
    return gradient.with_differences(others)


def _switches_along_paths(structure: Structure) -> bool:
    """Whether a rate may jump at a time that depends on the path.

    Any parameter can move that time, and a pathwise derivative holds it fixed.
    """
    uses = structure.uses
    return uses.switches_on_state or any(map(structure.is_random, uses.switches))


def _has_score(study: Study, name: str) -> bool:
    """Whether the parameter acts on a path's probability through its rates alone."""
    structure = study.system.structure
    parameter, _ = split_entry(name)
    acts_otherwise = parameter in structure.uses.event_sizes | structure.uses.noise
    if acts_otherwise or structure.is_random(parameter):
        return False
    return not _opens_a_flow(study, name)


def _opens_a_flow(study: Study, name: str) -> bool:
    """Whether the parameter can raise a rate from 0. No path has those events yet."""
    for cell in study.probe_grid.representative_cells(study.system):
        value = np.asarray(cell.number(name))
        nudged = cell.with_values({name: value + 1e-6 * (abs(value) or 1)})
        is_closed = probed_rates(cell) == 0
        if is_closed.any() and probed_rates(nudged)[is_closed].any():
            return True
    return False


def probed_rates(system: System) -> np.ndarray:
    """Return all the flows' rates at a few times, with no compartment empty."""
    state = system.layout.split(system.start + 1)
    times = system.probe_times(_PROBE_TIMES)
    rates = [np.ravel(rate) for t in times for rate in system.rates(t, state)]
    return np.concatenate([np.zeros(0), *rates])
