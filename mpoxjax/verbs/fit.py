"""Maximum likelihood."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mpoxjax.core.checks import MAX_SEED, whole_number
from mpoxjax.core.errors import InputError, warn
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.checkpoint import Folder
from mpoxjax.ensemble.driver import Resources
from mpoxjax.ensemble.grid import Grid
from mpoxjax.inference.box import EDGE, Box, checked_ends
from mpoxjax.inference.data import DataLike, DateLike, Problem, make_problem
from mpoxjax.inference.exact import compiled_value, exact_likelihood, exact_terms
from mpoxjax.inference.filtering import Filtering, log_mean, log_mean_error, make_filtering, rechecked
from mpoxjax.inference.iterated import CONFIRMING, fit_by_filtering
from mpoxjax.study.methods import MethodLike
from mpoxjax.study.results import Variables, dataset, in_float64

_CONFIRMING_FILTERS = 16


@in_float64
def fit(
    scenario: Scenario,
    data: DataLike,
    estimate: Mapping[str, Sequence[float]],
    *,
    method: MethodLike = "ode",
    starts: int | None = None,
    particles: int = 2000,
    iterations: int = 40,
    seed: int = 0,
    start: DateLike = None,
    workers: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The parameters under which the data are most likely, with 95% intervals.

    For the solution without noise it follows the gradient, and the intervals come from the profile likelihood. For a
    stochastic method it uses iterated filtering, and the intervals come from a quadratic through further filters.

    Args:
        scenario: The model, its initial state and its horizon.
        data: Counts indexed by time or by date, with a column for each key of the model's `observe`. NaN is not
            observed. A row's incidence is that since the row before.
        estimate: The parameters and initial counts to estimate, each with its (low, high) bounds.
        method: "ode" for the solution without noise, or any method of `simulate` for a particle filter.
        starts: The number of searches, from the best of many tried values; 8 for "ode", and otherwise 4.
        particles: The particles of each filter, for a stochastic method. They are rounded up to fill whole tiles.
        iterations: The passes of iterated filtering.
        seed: A whole number. The same seed gives the same result.
        start: The date of time 0, if the data are by date.
        workers: The most cores or devices to use; all by default.
        checkpoint: A folder in which to store a stochastic fit, and from which to resume it.
        progress: Whether to show a progress bar; by default only on a terminal.

    Returns:
        A Dataset with `estimate`, `lower`, `upper`, `at_bound` and `identified` by `parameter`; the `log_likelihood` at
        the estimate, with its `standard_error`; the `maxima` that the starts reached; and a `sample` of plausible
        values, which `forecast` and `draws=` use.

    Examples:
        >>> # with the scenario and the data of help(mx.likelihood)
        >>> fitted = mx.fit(scenario, data, estimate={"beta": (1e-4, 1e-2)})
    """
    problem, where = make_problem(scenario, data, start), Resources(workers, None, progress, checkpoint)
    ends, seed = checked_ends(problem.system, estimate, "estimate"), whole_number("seed", seed, 0, MAX_SEED)
    count = whole_number("starts", (8 if method == "ode" else 4) if starts is None else starts, 1, 1024)
    box, options = Box.between(ends), problem.options | {"estimate": dict(estimate), "starts": count}
    if method == "ode":
        from mpoxjax.inference.gradient_fit import fit_by_gradient

        if checkpoint is not None:
            raise InputError("A fit with method='ode' takes no checkpoint. Leave it out.")
        found, settings = fit_by_gradient(problem, ends, count, seed, where), dict[str, object](method="ode")
    else:
        rounds = whole_number("iterations", iterations, 1, 2**14)
        inside = problem.with_values({name: np.clip(problem.system.number(name), *pair) for name, pair in ends.items()})
        filtering = make_filtering("fit", inside, where, method, particles, seed, ends)
        found, settings = fit_by_filtering(problem, filtering, ends, count, rounds), filtering.settings
        options |= {"particles": particles, "iterations": rounds}
    at_bound = found.at_bound & found.identified
    best = box.at(np.where(at_bound, np.sign(found.quadratic.centre) * 50, found.quadratic.centre))
    at_best = problem.with_values(dict(zip(ends, best)))
    if method == "ode":
        exact, rows = exact_likelihood(problem, ends)
        height, error = float(compiled_value(exact)(rows, best)), 0.0
        if problem.system.structure.own_forcing:  # the search looked at it only as often as the first values needed
            searched, height = height, float(exact_terms(at_best, Grid({})).sum())
            if not abs(searched - height) < 0.01:
                warn(
                    "The model's own function of time is sharper at the estimate than at the start. Fit again from it."
                )
    else:
        height, error = _confirmed(at_best, filtering, method, ends)
    names = np.array(list(estimate))
    if at_bound.any():
        warn(f"The estimate of {', '.join(names[at_bound])} is at a bound. Widen it, or fix the parameter there.")
    if not found.identified.all():
        warn(
            f"{', '.join(names[~found.identified])}: not identified by these data. Other values fit about as well, "
            f"so fix one, or use posterior."
        )
    lower, upper = box.at(np.where(np.abs(found.ends) >= EDGE, 50 * np.sign(found.ends), found.ends))
    columns = {"estimate": best, "lower": lower, "upper": upper, "at_bound": at_bound, "identified": found.identified}
    variables: Variables = {name: (("parameter",), values[None]) for name, values in columns.items()}
    variables |= {"log_likelihood": ((), np.array([height])), "standard_error": ((), np.array([error]))}
    variables |= {
        "maxima": (("attempt",), found.maxima[None]),
        "sample": (("draw", "parameter"), box.at(found.sample)[None]),
    }
    return dataset(
        "fit", scenario, Grid({}), variables, {"parameter": list(names)}, **settings, seed=seed, options=options
    )


def _confirmed(
    problem: Problem, used: Filtering, method: MethodLike, ends: Mapping[str, np.ndarray]
) -> tuple[float, float]:
    """On fresh noise, because the best of many noisy values is too high; and at the step that the estimate needs."""
    again = rechecked(used, problem, method, dict(ends))
    runs = again.run(CONFIRMING, [np.array([problem.system.number(name) for name in ends])] * _CONFIRMING_FILTERS)
    again.report_failures(runs)
    logs = np.array([run.terms.sum() for run in runs])
    if not np.isfinite(logs).all() or logs.std() > 3:
        warn("The filters disagree widely at the estimate, so it is not to be trusted. Raise particles.")
    return float(log_mean(logs)), log_mean_error(logs)
