"""Settling a study's steps: the user's, a stored study's, or predicted ones, each verified with the noise on."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpoxjax.analysis.forcing import forcing_step
from mpoxjax.analysis.methods import Method
from mpoxjax.analysis.step_error import StepError, Tolerance
from mpoxjax.core.checks import MAX_STEPS
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.plan import Steps

DEFAULT = Tolerance(mean=0.01, spread=0.02, probability=0.005, smallest_size=0.05)
STORED = Tolerance(mean=0.02, spread=0.1, probability=0.02)
GIVEN = Tolerance(mean=0.1, spread=0.25, probability=0.05)
MOST_HALVINGS = 5

Check = Callable[[Steps, Tolerance], StepError]
rerun_step: contextvars.ContextVar[float | None] = contextvars.ContextVar("rerun_step", default=None)


@contextlib.contextmanager
def rerunning(dt: float | None) -> Iterator[None]:
    """Studies inside take the step that an earlier release chose for them, unless it was wrong."""
    token = rerun_step.set(dt)
    try:
        yield
    finally:
        rerun_step.reset(token)


class Verdict(NamedTuple):
    steps: Steps
    unresolved: tuple[str, ...] = ()  # what the steps get wrong
    complaint: str = ""
    diverges: bool = False
    inherited: bool = False
    refuted: str = ""  # why the numbers that were stored with these steps are wrong


def refined(steps: Steps, horizon: float, method: Method, check: Check) -> Verdict:
    """Halve the predicted steps until they pass, for as long as there is hope that they will."""
    for remaining in range(2 if method.doubt else MOST_HALVINGS, -1, -1):
        error = check(steps, DEFAULT)
        if all(excess > 4**remaining for excess in error.excess.values()) and not (error.diverges and remaining):
            break
        if 2 * steps.total(horizon) > MAX_STEPS // 2:
            break
        steps = steps.divided(2)
    return _verdict(steps, method, error, "Set a shorter dt, and use check_step.")


def given(scenario: Scenario, steps: Steps, method: Method, check: Check) -> Verdict:
    remedy = "Give a shorter dt, or leave it out."
    verdict = _verdict(steps, method, check(steps, GIVEN), remedy)
    # Both runs of the check can step over the same pulse.
    if not verdict.complaint and steps.longest > 8 * (needed := forcing_step(scenario, quiet=True)) < math.inf:
        complaint = f"dt = {steps.longest:g} passes over the model's own function of time, which needs {needed:g}."
        return verdict._replace(complaint=f"{complaint} {remedy}")
    return verdict


def inherited(steps: Steps, method: Method, check: Check) -> tuple[Verdict, str]:
    """And what was wrong with the stored numbers, if anything."""
    error = check(steps, STORED)
    verdict = _verdict(steps, method, error._replace(excess={}), "")
    wrong = f"method='{method.name}' with dt = {steps.longest:g} gets {', '.join(error.excess)} wrong"
    wrong += f" in this model, where {method.doubt}" if method.doubt else ""
    return verdict._replace(inherited=True), wrong if error.excess else ""


def _verdict(steps: Steps, method: Method, error: StepError, remedy: str) -> Verdict:
    names, dt = ", ".join(error.excess), f"dt = {steps.longest:g}"
    floors = [name for name in error.floors if name not in error.excess and method.promises_small_counts]
    complaints = []
    if error.diverges:
        complaints.append(f"The run diverges at {dt}, and its paths fail. {remedy}")
    elif names and method.doubt:
        complaints.append(
            f"method='{method.name}' gets {names} wrong at {dt}, because {method.doubt}. Leave method out."
        )
    elif names:
        complaints.append(f"{dt} is too long: halving it, on the same noise, changes {names}. {remedy}")
    if floors:
        complaints.append(
            f"The smallest counts of {', '.join(floors)} are set by {dt} and not by the model, because one step "
            "holds too much noise there. Quote neither its quantiles nor its mean at those times."
        )
    return Verdict(steps, (*error.excess, *floors), " ".join(complaints), error.diverges)
