"""Pathwise derivatives of a Monte Carlo mean, by forward-mode autodiff through the kernel."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mpoxjax.analysis.results import Variables
from mpoxjax.analysis.sensitivity import indices, parameter_table
from mpoxjax.analysis.study import Study
from mpoxjax.core.dependence import parameter_uses
from mpoxjax.core.derived import require_underived
from mpoxjax.core.errors import InputError, unknown_name, warn
from mpoxjax.core.parameters import scalar_values
from mpoxjax.ensemble.job import Job
from mpoxjax.ensemble.swarm import Swarm
from mpoxjax.kernels.diffusion import Diffusion
from mpoxjax.kernels.tile import Lanes


@dataclass(frozen=True)
class Gradient:
    asked: tuple[str, ...] = ()
    computed: tuple[str, ...] = ()

    def variables(self, study: Study, value: np.ndarray, mean: np.ndarray, error: np.ndarray, *dims: str) -> Variables:
        """`mean` and `error` are (cell, computed parameter, ...). A parameter that was left out gets NaN."""
        derivative, spread = np.full((2, len(mean), len(self.asked), *mean.shape[2:]), np.nan)
        places = [self.asked.index(name) for name in self.computed]
        derivative[:, places], spread[:, places] = mean, error
        numbers = scalar_values(study.scenario.model)
        parameters = parameter_table({name: numbers[name] for name in self.asked}, study.grid)
        index = indices(derivative, parameters.reshape(parameters.shape + (1,) * len(dims)), value[:, None])
        arrays = {
            "derivative": derivative,
            "derivative_error": spread,
            "index": np.where(np.isnan(derivative), np.nan, index),
        }
        return {name: (("parameter", *dims), values) for name, values in arrays.items()}


def read_gradient(study: Study, gradient: Any) -> Gradient:
    """`gradient` is False, True for every parameter, or names."""
    if gradient is False or gradient is None:
        return Gradient()
    if not isinstance(study.method.motion, Diffusion):
        raise InputError("Integer-valued paths have no derivative. Differentiate mpoxjax.branching, or use a grid.")
    model = study.scenario.model
    known, uses = list(scalar_values(model)), parameter_uses(model)
    names = [gradient] if isinstance(gradient, str) else gradient
    if names is not True and not (isinstance(names, list | tuple) and names):
        raise InputError(f"gradient = {gradient!r} is not valid. Give True, or a list of parameters.")
    asked = tuple(known if names is True else dict.fromkeys(names))
    for name in set(asked) - set(known):
        raise unknown_name("parameter", name, known)
    require_underived(model, asked, "differentiated")
    refused = [name for name in asked if name in uses.event_times | uses.switches]
    reason = f"Paths have no derivative in {', '.join(refused)}, which move the times of jumps or switches."
    if refused and (names is not True or len(refused) == len(asked)):
        raise InputError(f"{reason} Compare neighbouring values on a grid instead.")
    if refused:
        warn(f"{reason} Their derivatives are NaN.")
    if uses.switches_on_state:
        warn("The equations switch on the state. If a rate jumps there, the derivatives miss the jump's effect.")
    return Gradient(asked, tuple(name for name in asked if name not in refused))


def with_tangents(job: Job, swarm: Swarm, lanes: Lanes, parameters: tuple[str, ...]) -> tuple[Lanes, Lanes]:
    """Run `lanes` to the end. Returns them, and the derivatives of their real leaves, each (lane, parameter)."""
    run = swarm.twin(dataclasses.replace(swarm.kernel, differentiated=parameters), lanes)
    plan = dataclasses.replace(job.plan, steps_per_leg=max(1, job.plan.steps_per_leg // len(parameters)))
    for leg in plan.legs():
        run.advance(leg)
    end, tangents = run.read()
    remaining = iter(tangents)
    return end, jax.tree.map(lambda leaf: next(remaining) if leaf.dtype.kind == "f" else None, end)
