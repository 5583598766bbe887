"""From a user's `method` to the motion that a kernel runs."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from mpoxjax.core.checks import MAX_NORMALS, MAX_STEPS
from mpoxjax.core.equations import Equations, outline
from mpoxjax.core.errors import InputError, LimitError, unknown_name
from mpoxjax.core.graph import Point
from mpoxjax.core.model import read_jumps, varying_parameters
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.validation import probe_times
from mpoxjax.ensemble.grid import Grid, jump_cells
from mpoxjax.kernels.diffusion import Diffusion
from mpoxjax.kernels.schemes.base import Scheme
from mpoxjax.kernels.schemes.euler import Euler
from mpoxjax.kernels.schemes.positive import Positive, noise_when_empty
from mpoxjax.kernels.thinning import kernel_terms

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Positive(), Euler())}
FIRST_ORDER_DIVISOR = 16  # how much shorter the default step is for a scheme of weak order 1
MAX_MEAN_EVENTS = MAX_STEPS // 8  # leaves room for rejected candidates and for chance


@dataclass(frozen=True)
class Method:
    name: str
    motion: Any
    takes_steps: bool = True
    step_divisor: int = 1
    relative_cost: int = 1
    event_rate: float = 0.0  # of jumps, at most, in the long run
    settings: dict[str, float] = field(default_factory=dict)  # for the kernel
    attributes: dict[str, Any] = field(default_factory=dict)  # for the result


def choose_method(method: Any, scenario: Scenario, grid: Grid, max_events: Any = None) -> Method:
    scheme = choose_scheme(method, scenario)
    shape = outline(scenario.model)
    terms = kernel_terms(list(read_jumps(scenario.model).values()))
    motion = Diffusion(scheme, shape.brownian_motions, shape.jumping, terms)
    if 2 * motion.normals_per_step > MAX_NORMALS:
        most = MAX_NORMALS // 2 // (1 + scheme.spares_per_motion)
        raise LimitError(f"The model has {shape.brownian_motions} Brownian motions, past the limit of {most}.")
    rate, rise = jump_rates(scenario, grid)
    divisor = 1 if scheme.name == "positive" else FIRST_ORDER_DIVISOR
    return Method(scheme.name, motion, True, divisor, scheme.relative_cost, rate, {"baseline_rise": rise})


def choose_scheme(method: Any, scenario: Scenario) -> Scheme:
    if method not in SCHEMES:
        raise unknown_name("method", method, SCHEMES)
    return SCHEMES[method]


def jump_rates(scenario: Scenario, grid: Grid) -> tuple[float, float]:
    """Over all cells and times: the highest long-run rate of jumps, and a bound on how far the baselines rise."""
    rate = rise = 0.0
    for cell in jump_cells(scenario, grid) if outline(scenario.model).jumping else ():
        model = grid.scenario(scenario, cell).model

        def totals(t: Any, model: Any = model) -> Any:
            processes = read_jumps(model, t).values()
            decays = [decay for process in processes for _, decay in process.kernel]
            return sum(p.mean_rate for p in processes), sum(p.baseline for p in processes), decays

        if varying_parameters(model):
            rates, baselines, decays = jax.device_get(jax.vmap(totals)(probe_times(model, scenario.horizon, 4097)))
            if any(np.ptp(decay) > 0 for decay in decays):
                raise InputError("The decay of a Hawkes process varies in time. Give it a constant value.")
            # The margin covers peaks between the probes. A path that meets a higher baseline fails.
            rise = max(rise, baselines.max() + 0.1 * np.ptp(baselines) - baselines[0])
        else:
            rates = totals(0.0)[0]
        rate = max(rate, float(np.max(rates)))
    if (events := (rate + rise) * scenario.horizon) > MAX_MEAN_EVENTS:
        raise LimitError(
            f"A path would have about {events:.3g} Hawkes events, past the limit of {MAX_MEAN_EVENTS:,}. "
            "Lower the baseline or the excitation, or shorten the horizon."
        )
    return rate, float(rise)


def explain_failures(scenario: Scenario, grid: Grid, method: Method) -> str:
    """Advice on failed paths. Raises if they show that the method does not fit the model."""
    if method.name != "positive":
        return "Try method='positive', or a smaller dt."
    for cell in grid.sample(16):
        one = grid.scenario(scenario, cell)
        y = tuple(np.asarray(count + 1.0) for count in one.counts)
        equations = Equations(one.model, np.zeros(()), y)
        for t in probe_times(one.model, one.horizon, 5):
            for i, name in enumerate(one.model.compartments):
                if (variance := noise_when_empty(equations, Point(np.asarray(t), y), i)) is not None and variance > 0:
                    raise InputError(
                        f"The noise on {name} does not vanish when {name} is 0, and paths come near 0. The true "
                        "solution can turn negative, so method='positive' would change the model. Use method='euler', "
                        f"or make the noise proportional to {name}."
                    )
    return "Check the model for unbounded growth, and for roots or logarithms of numbers that can be 0 or negative."
