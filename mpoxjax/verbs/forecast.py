"""Past and future reports, and the end of the outbreak."""

import dataclasses
import datetime
import itertools
import json
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
import xarray as xr

from mpoxjax.core.checks import MAX_SEED, MAX_TIMES, check_memory, positive_number, whole_number
from mpoxjax.core.dates import days_since
from mpoxjax.core.errors import InputError, warn
from mpoxjax.core.observations import Observation
from mpoxjax.core.scenario import Scenario
from mpoxjax.ensemble.draws import joint_draws
from mpoxjax.ensemble.driver import Resources
from mpoxjax.ensemble.grid import Grid, make_grid
from mpoxjax.ensemble.plan import Times
from mpoxjax.ensemble.progress import progress_bar
from mpoxjax.inference.data import DataLike, DateLike, Problem, days_in_unit, make_problem
from mpoxjax.inference.exact import observed_along
from mpoxjax.inference.filtering import Filtering, make_filtering
from mpoxjax.inference.particles import Filtered
from mpoxjax.study.methods import MethodLike
from mpoxjax.study.results import Variables, dataset, in_float64
from mpoxjax.study.solutions import solve_cells
from mpoxjax.study.states import DEFAULT_QUANTILES, quantile_levels

_KEPT, _REPORTS_PER_SOLUTION = 64, 16
FORECASTING = 0


@in_float64
def forecast(
    scenario: Scenario,
    data: DataLike,
    fitted: xr.Dataset | pd.DataFrame | Mapping[str, Sequence[float]] | None = None,
    *,
    horizon: float | DateLike = None,
    method: MethodLike | None = None,
    samples: int = 200,
    particles: int = 1000,
    quantiles: Times = DEFAULT_QUANTILES,
    threshold: float = 1.0,
    seed: int = 0,
    start: DateLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Bands for past and future reports, and the probability that the outbreak has ended by each time.

    For each draw of the parameters, a stochastic method filters the state through the data and then runs on. With
    "ode" the only chance is that of the parameters and of the reports, so use "leap" or "ssa" for the end of an
    outbreak.

    Args:
        scenario: The model, its initial state and its horizon.
        data: Counts indexed by time or by date, with a column for each key of the model's `observe`. NaN is not
            observed. A row's incidence is that since the row before.
        fitted: The result of `fit` or `posterior`, or a DataFrame of draws. Without it the scenario's own values are
            used.
        horizon: The time or the date to run to; by default the scenario's horizon.
        method: "ode", or any method of `simulate`; by default that of `fitted`.
        samples: The number of draws of the parameters.
        particles: The particles of each filter, for a stochastic method. They are rounded up to fill whole tiles.
        quantiles: The levels of the quantiles, from 0.001 to 0.999.
        threshold: The infection counts as extinct once fewer than this many are infected.
        seed: A whole number. The same seed gives the same result.
        start: The date of time 0, if the data are by date; by default that of `fitted`.
        workers: The most cores or devices to use; all by default.
        progress: Whether to show a progress bar; by default only on a terminal.

    Returns:
        A Dataset with `forecast_quantiles` (quantile, time, series), `forecast_mean` and the `observed` counts; and
        `extinct` (time) with its `standard_error`. Future rows are as far apart as the data's usually are.

    Examples:
        >>> # with the scenario and the data of help(mx.likelihood)
        >>> ahead = mx.forecast(scenario, data, horizon=30, method="leap", samples=8)
    """
    about = fitted.attrs if isinstance(fitted, xr.Dataset) else {}
    known = make_problem(scenario, data, start or json.loads(about.get("options", "{}")).get("start"))
    known.system.structure.require_infected()
    problem, method = (
        _extended(known, scenario.horizon if horizon is None else horizon, horizon is None),
        method or about.get("method", "ode"),
    )
    levels, level = quantile_levels(quantiles), positive_number("threshold", threshold)
    seed, samples = whole_number("seed", seed, 0, MAX_SEED), whole_number("samples", samples, 2, 2**16)
    table = joint_draws(fitted) if isinstance(fitted, xr.Dataset) else None if fitted is None else pd.DataFrame(fitted)
    check_memory("The forecast", 8 * samples * _KEPT * problem.counts.size, "Use fewer samples, or a nearer horizon.")
    table = (
        None
        if table is None
        else table.iloc[np.linspace(0, len(table), samples, endpoint=False).astype(int)].reset_index(drop=True)
    )
    cells = make_grid(problem.system, table)
    if method == "ode":
        (laws, ended), settings = _solved(problem, cells, samples, level), dict[str, object](method="ode")
    else:
        centre = problem.with_values({name: np.median(column) for name, column in cells.columns().items()})
        filtering = make_filtering(
            "forecast",
            centre,
            Resources(workers, progress=progress),
            method,
            particles,
            seed,
            cells.columns(),
            kept=_KEPT,
        )
        (laws, ended), settings = _filtered(problem, filtering, cells, samples, level), filtering.settings
    rng = np.random.default_rng(seed)
    reports = np.stack([law._sample(rng) for law in laws], -1)
    by_draw = (ended[:, :, None] <= problem.times).mean(1)
    variables: Variables = {
        "forecast_quantiles": (("quantile", "time", "series"), np.quantile(reports, levels, (0, 2))[None]),
        "forecast_mean": (("time", "series"), reports.mean((0, 2))[None]),
        "observed": (("time", "series"), problem.counts[None]),
        "extinct": (("time",), by_draw.mean(0)[None]),
        "standard_error": (("time",), by_draw.std(0)[None] / np.sqrt(len(by_draw))),
    }
    options = known.options | {
        "fitted": None if table is None else dict(table.items()),
        "horizon": problem.system.horizon,
        "samples": samples,
    }
    options |= {"particles": particles, "quantiles": levels, "threshold": level}
    return problem.dated(
        dataset(
            "forecast",
            scenario,
            Grid({}),
            variables,
            problem.coords | {"quantile": levels},
            **settings,
            seed=seed,
            options=options,
        )
    )


def _extended(problem: Problem, horizon: float | DateLike, lenient: bool) -> Problem:
    """With empty rows, as far apart as the data's usually are, up to the horizon."""
    if isinstance(horizon, str | datetime.date):
        horizon = days_since(problem.start, [horizon], ["horizon"], None)[0] / days_in_unit(problem.system)
    last, end = problem.times[-1], positive_number("horizon", horizon)
    if end < last and not lenient:
        raise InputError(
            f"horizon = {end:g} is before the last row of the data, at {problem.label(-1)}. Give a later one."
        )
    gap = np.median(np.diff(problem.stops)) or end
    count = whole_number(
        "the number of rows to forecast", max(0, int(np.ceil((end - last) / gap - 1e-9))), 0, MAX_TIMES
    )
    times = np.append(problem.times, last + gap * np.arange(1, count + 1))
    counts = np.vstack([problem.counts, np.full((count, len(problem.columns)), np.nan)])
    return dataclasses.replace(
        problem, system=dataclasses.replace(problem.system, horizon=float(times[-1])), times=times, counts=counts
    )


def _solved(problem: Problem, cells: Grid, samples: int, threshold: float) -> tuple[list[Observation], np.ndarray]:
    """The laws of the reports (draw, time, copy), and when the infection ended (draw, 1)."""
    system = problem.ode_system()
    states, failed, _ = solve_cells(system, cells, problem.stops, None)
    if failed.all():
        raise InputError("The solver failed for every draw. Check the scenario with solve.")
    observed = jax.jit(observed_along, static_argnums=(0, 1))
    solved = np.flatnonzero(~failed).tolist()
    laws = [
        observed(system.structure, problem.reports, cells.cell(system, cell).values, problem.stops, states[cell])
        for cell in solved
    ]
    copies = -(-_REPORTS_PER_SOLUTION * samples // cells.size)
    low = states[solved][:, 1:, system.layout.mask(system.structure.cases)].sum(2) < threshold
    # An infection that is present while there are data has not ended.
    past = problem.times <= problem.times[~np.isnan(problem.counts).all(1)][-1]
    low[:, past] = np.logical_and.accumulate(low[:, past][:, ::-1], 1)[:, ::-1]
    ended = np.where(low, problem.times, np.inf).min(1, keepdims=True)
    return jax.tree.map(lambda *parts: np.repeat(np.stack(parts)[..., None], copies, -1), *laws), ended


def _filtered(
    problem: Problem, filtering: Filtering, cells: Grid, samples: int, threshold: float
) -> tuple[list[Observation], np.ndarray]:
    """The same, with particles for copies."""
    route = filtering.route._replace(settings=filtering.route.settings._replace(threshold=np.float64(threshold)))
    filtering, runs = dataclasses.replace(filtering, route=route), list[Filtered]()
    points = np.transpose(list(cells.columns().values())).reshape(samples, -1)
    with progress_bar(filtering.study.resources.progress, "Forecast", samples) as show:
        for first in range(0, samples, 16):
            runs += filtering.run(FORECASTING, list(points[first : first + 16]), first)
            show(len(runs))
    filtering.report_failures(runs)
    heights = np.array([run.terms.sum() for run in runs])
    if not (possible := np.isfinite(heights)).all():
        row = np.flatnonzero(np.isinf(runs[possible.argmin()].terms))[0] - 1
        fault = (
            f"In {(~possible).sum()} of {samples} filters no particle could give the data, as at {problem.label(row)}."
        )
        if possible.sum() < 2:
            raise InputError(f"{fault} Raise particles, or fit the model by this method.")
        warn(f"{fault} They are left out. Raise particles.")
    runs = list(itertools.compress(runs, possible))
    return jax.tree.map(lambda *parts: np.stack(parts)[:, 1:], *(run.laws for run in runs)), np.array(
        [run.ended for run in runs]
    )
