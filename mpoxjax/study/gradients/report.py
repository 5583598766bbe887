"""From the paths' samples to derivatives with their errors, and to warnings."""

import collections
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from mpoxjax.core.groups import split_entry
from mpoxjax.core.support.errors import warn
from mpoxjax.ensemble.execution.task import Task
from mpoxjax.ensemble.statistics.partials import (
    Partial,
    Record,
    mean_and_error,
    mean_and_std,
    moments,
    stored_as,
)
from mpoxjax.study.gradients.choice import switches_at_step_ends
from mpoxjax.study.gradients.differences import Evidence
from mpoxjax.study.gradients.request import Gradient
from mpoxjax.study.gradients.samples import Sampled
from mpoxjax.study.indices import indices, parameter_table
from mpoxjax.study.results import Variables
from mpoxjax.study.study import Study

# The paths on which a derivative must rest, for its standard error to mean something.
FEWEST_PATHS = 10
# In standard errors: a bias that does not matter, and one that is not chance.
_NEGLIGIBLE_ERRORS = 0.1
_SURE_ERRORS = 5


@dataclass(frozen=True)
class Derivatives(Record):
    """The paths' samples of the derivatives, and what is needed to read them."""

    derivative: np.ndarray = stored_as("moments/derivative")
    # What is differentiated, if it is a state.
    final: np.ndarray = stored_as("moments/final")
    # If it is a probability, the number of paths near the threshold, which carry it.
    near_threshold: np.ndarray = stored_as("sum/near")
    # By parameter, the number of paths whose sample is not 0.
    responding: np.ndarray = stored_as("sum/responding")
    # The checks that `Sampled` describes.
    contrasts: np.ndarray = stored_as("moments/contrasts")
    scores: np.ndarray = stored_as("moments/scores")


def summarise_samples(task: Task, sampled: Sampled) -> list[Partial]:
    """Return the `Derivatives` of a task, one for each of its `ends`."""
    checks = {"contrasts": sampled.contrasts, "scores": sampled.scores}
    taken = {name: check for name, check in checks.items() if check is not None}

    def summarise(derivatives: np.ndarray, *parts: np.ndarray) -> Partial:
        fields = dict(zip(taken, map(moments, parts)))
        if taken:
            by_quantity = derivatives.reshape(
                *derivatives.shape[:2], -1, derivatives.shape[-1]
            )
            fields["responding"] = (np.abs(by_quantity) > 0).any(axis=2).sum(-1)
        return Derivatives(moments(derivatives), **fields).partial()

    return task.reduce(summarise, sampled.derivatives, *taken.values())


def summarise_final(quantities: np.ndarray) -> Partial:
    return Derivatives(final=moments(quantities)).partial()


def misses_events(summary: Derivatives) -> np.ndarray:
    """Find, by cell and scored parameter, where the likelihood ratio is biased.

    It knows an event's effect only from paths that have the event. So it is blind where
    a parameter moves a rate that is 0, or so small that the paths had too few of its
    events. The score, whose mean should be 0, then lacks their share.
    """
    means, errors = mean_and_error(summary.scores)
    score, unseen = np.moveaxis(np.abs(means), -1, 0)
    error = errors[..., 0]
    return (unseen > _NEGLIGIBLE_ERRORS * error) | (score > _SURE_ERRORS * error)


def combined(*summaries: Sequence[Partial]) -> list[Partial]:
    """Put together summaries of different things in the same paths."""
    return [dict(collections.ChainMap(*parts)) for parts in zip(*summaries)]


def derivative_variables(
    study: Study,
    gradient: Gradient,
    totals: Partial,
    value: Float[np.ndarray, "cell ..."],
    *dims: str,
    unreliable: np.ndarray | None = None,
) -> Variables:
    """Return the derivatives of `value`, their errors and the sensitivity indices.

    Those that are `unreliable`, by cell and computed parameter, become NaN.
    """
    summary = Derivatives.of(totals)
    mean, error = mean_and_error(summary.derivative)
    if unreliable is None:
        unreliable = np.zeros(mean.shape[:2], bool)
    unreliable = unreliable | _too_few_respond(study, gradient, summary)
    error[unreliable] = np.nan
    # A checkpoint of an earlier release lacks the checks.
    has_scores = bool(summary.scores.size) == bool(gradient.scored)
    if has_scores and bool(summary.contrasts.size) == bool(gradient.differenced):
        _leave_out_blind_scores(gradient, summary, error)
        _leave_out_teeth(study, gradient, summary, error)
        _add_bias_of_differences(study, gradient, summary, error)
        if study.method.integer_valued:
            _allow_for_one_path(gradient, summary, mean, error)
    has_spread = summary.derivative[..., 0] > 1
    mean[np.isnan(error) & has_spread] = np.nan
    mean[unreliable] = np.nan
    _warn_of_lost_paths(gradient, summary)

    shape = (len(mean), len(gradient.names), *mean.shape[2:])
    columns = [gradient.names.index(name) for name in gradient.computed]
    derivative = np.full(shape, np.nan)
    derivative[:, columns] = mean
    derivative_error = np.full(shape, np.nan)
    derivative_error[:, columns] = error

    numbers = {name: study.system.number(name) for name in gradient.names}
    parameters = parameter_table(numbers, study.grid)
    parameters = parameters.reshape(parameters.shape + (1,) * len(dims))
    index = indices(derivative, parameters, value[:, None])
    # Without a derivative there is no index, even for a parameter at 0.
    index = np.where(np.isnan(derivative), np.nan, index)

    all_dims = ("parameter", *dims)
    return {
        "derivative": (all_dims, derivative),
        "derivative_error": (all_dims, derivative_error),
        "index": (all_dims, index),
    }


def _leave_out_blind_scores(
    gradient: Gradient, summary: Derivatives, error: np.ndarray
) -> None:
    """Make the error NaN where the likelihood ratio misses events, and warn of it."""
    for position, name in enumerate(gradient.scored):
        is_blind = misses_events(summary)[:, position]
        own_error = error[:, gradient.computed.index(name)]
        if not np.isnan(own_error[is_blind]).all():
            own_error[is_blind] = np.nan
            warn(
                f"{name} moves a rate that is 0 or tiny in some states, and too few "
                "paths had those events, so its derivative is NaN there. Write that "
                "term as a Flow of its own, or raise paths."
            )


def _add_bias_of_differences(
    study: Study, gradient: Gradient, summary: Derivatives, error: np.ndarray
) -> None:
    """Add to the error what the step leaves. If that is unknown, make it NaN."""
    for position, name in enumerate(gradient.differenced):
        own_error = error[:, gradient.computed.index(name)]
        evidence = Evidence(summary.contrasts[:, position], study.dtype)
        bias = evidence.bias(gradient.stencils[name]).reshape(own_error.shape)
        is_unknown = evidence.has_unknown_bias.reshape(own_error.shape)
        if not np.isnan(own_error[is_unknown]).all():
            warn(
                f"The result jumps or turns sharply at this value of {name}, or close "
                "to it, so the derivative is NaN there. That is so if an event comes "
                "at the very time of another, or at the horizon. Move the value a "
                "little, or look at the result over a grid of it."
            )
        own_error[...] = np.where(is_unknown, np.nan, np.hypot(own_error, bias))


def _leave_out_teeth(
    study: Study, gradient: Gradient, summary: Derivatives, error: np.ndarray
) -> None:
    """Make the error NaN where no noise smooths over the time steps, and warn of it."""
    if not switches_at_step_ends(study):
        return
    for name in gradient.differenced:
        column = gradient.computed.index(name)
        own_error = error[:, column]
        largest = np.fmax.reduce(own_error.reshape(len(error), -1), axis=1)
        is_noiseless = (largest == 0) & (summary.responding[:, column] > 0)
        if is_noiseless.any() and not gradient.stencils[name].grain.width:
            own_error[is_noiseless] = np.nan
            warn(
                "The paths are all alike, and pass a level only at the end of a step, "
                f"so the derivative in {name} is NaN. Without noise, use sensitivity "
                "or sweep, which solve the ODE."
            )


def _allow_for_one_path(
    gradient: Gradient, summary: Derivatives, mean: np.ndarray, error: np.ndarray
) -> None:
    """Where no path's count responded, state the effect of one individual on one path.

    A rare event may have a derivative although no path had it.
    """
    paths = summary.derivative[..., 0].clip(1)
    for column, name in enumerate(gradient.computed):
        if name in gradient.stencils:
            with np.errstate(divide="ignore"):
                weight = 1 / np.abs(gradient.stencils[name].step)
        else:
            _, weight = mean_and_std(summary.scores[:, gradient.scored.index(name), 0])
        weight = np.where(summary.responding[:, column] > 0, weight, 0)
        one_path = (weight / paths[:, column].T).T
        is_unseen = (mean[:, column] == 0) & (error[:, column] == 0)
        error[:, column] = np.where(is_unseen, one_path, error[:, column])


def _too_few_respond(
    study: Study, gradient: Gradient, summary: Derivatives
) -> np.ndarray:
    """Find where hardly any path showed a parameter's effect, and warn of it."""
    too_few = np.zeros(summary.derivative.shape[:2], bool)
    if not summary.responding.size:
        return too_few
    uses = study.system.structure.uses
    used = uses.drift | uses.noise | uses.event_times | uses.event_sizes | uses.switches
    for column, name in enumerate(gradient.computed):
        parameter, _ = split_entry(name)
        has_effect = parameter in used or study.system.structure.is_random(parameter)
        if has_effect and name not in gradient.pathwise:
            too_few[:, column] = summary.responding[:, column] < FEWEST_PATHS
        if name in gradient.stencils:  # without a step there was another warning
            too_few[:, column] &= gradient.stencils[name].step != 0
    if too_few.any():
        names = itertools.compress(gradient.computed, np.ravel(too_few.any(axis=0)))
        warn(
            f"Fewer than {FEWEST_PATHS} paths showed any effect of {', '.join(names)}, "
            "so the derivative is NaN there. It is small or 0. To bound it, raise "
            "paths."
        )
    return too_few


def _warn_of_lost_paths(gradient: Gradient, summary: Derivatives) -> None:
    """Warn if the runs at other values of a parameter failed where others did not."""
    counts = summary.derivative[..., 0]
    most_counted = counts.reshape(*counts.shape[:2], -1).max(axis=-1)
    is_lost = most_counted < 0.99 * most_counted.max(axis=1, keepdims=True)
    is_lost |= most_counted == 0
    for name, stencil in gradient.stencils.items():
        is_lost[:, gradient.computed.index(name)] &= stencil.step != 0
    has_lost = is_lost.any(axis=0)
    if has_lost.any():
        names = itertools.compress(gradient.computed, has_lost)
        warn(
            f"Many paths had no finite derivative in {', '.join(names)}. They are left "
            "out of it, which may bias it. Check it with a grid."
        )
