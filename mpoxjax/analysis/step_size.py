"""The default step: the horizon over 100 times a power of 2, short enough for the model's rates and noise."""

import math
from typing import Any

import jax
import numpy as np

from mpoxjax.analysis.forcing import forcing_step
from mpoxjax.core.checks import MAX_STEPS
from mpoxjax.core.errors import LimitError, warn
from mpoxjax.core.model import periods
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.schedules import switch_times
from mpoxjax.ensemble.grid import Grid
from mpoxjax.ensemble.plan import DEFAULT_INTERVALS, output_times, step_counts, stops_between
from mpoxjax.kernels.pilot import Pilot, pilot

STATE_TOLERANCE = 5e-3  # of each compartment's largest value
INFECTED_TOLERANCE = 1e-2  # for extinction instead: of the infected total, down to a hundredth of the threshold
STEP_VARIANCE = 0.25  # of the logarithm of a compartment
BRIDGE_VARIANCE = 0.05  # of the logarithm of the infected total, at the threshold
STEPS_PER_PERIOD = 16
MOST_HALVINGS = 8


def default_step(scenario: Scenario, grid: Grid, threshold: float | None = None) -> float:
    """One step for the whole grid, so that its cells share their noise."""
    return min(_cell_step(grid.scenario(scenario, cell), threshold) for cell in grid.sample(16))


def run_pilot(scenario: Scenario, dt: float, threshold: float | None = None) -> Pilot:
    stops = stops_between(output_times(None, scenario.horizon), switch_times(scenario.model), scenario.horizon)
    padding = 128 - (len(stops) - 1) % 128  # few shapes, so few compilations
    starts, ends = (np.append(times, [stops[-1]] * padding) for times in (stops[:-1], stops[1:]))
    counts = np.append(step_counts(stops, dt), [0] * padding)
    y = tuple(np.float64(count) for count in scenario.counts)
    skeleton, values = take_apart(scenario.model)
    result = pilot(skeleton, jax.default_backend())(values, y, starts, ends, counts, np.float64(threshold or 1))
    return Pilot(*(np.asarray(table)[: len(stops)] for table in result))


def _typical(table: np.ndarray) -> float:
    """The larger of the first and the median row, at its largest. A passing extreme does not set the step."""
    table = np.abs(np.where(np.isfinite(table), table, 0))
    return float(np.maximum(table[0], np.median(table, axis=0)).max())


def _cell_step(scenario: Scenario, threshold: float | None) -> float:
    longest = min(scenario.horizon / DEFAULT_INTERVALS, forcing_step(scenario))
    with np.errstate(all="ignore"):
        # A rough run overstates the rates of a model that it cannot follow, so it is refined as they are read.
        dt, coarse = longest, run_pilot(scenario, longest, threshold)
        while dt * (rate := _fastest_rate(scenario, coarse, threshold)) > 1:
            dt /= 2 ** min(3, math.ceil(math.log2(dt * rate)))
            _check_steps(scenario, dt, rate)
            coarse = run_pilot(scenario, dt, threshold)
        for _ in range(MOST_HALVINGS):
            fine = run_pilot(scenario, dt / 2, threshold)
            if not np.isfinite(fine.state).all() or _agree(scenario, coarse.state, fine.state, threshold):
                return dt
            if scenario.horizon / dt * 2 > MAX_STEPS:
                break
            dt, coarse = dt / 2, fine
    warn(f"The solution without noise still changes when dt = {dt:g} is halved. Set dt yourself, and use check_step.")
    return dt


def _fastest_rate(scenario: Scenario, run: Pilot, threshold: float | None) -> float:
    finite = np.isfinite(run.state).all(1)
    # Past a blow-up only the start says anything.
    run = run if finite.all() else Pilot(*(table[:1] for table in run))
    spread = run.variance.max(0, keepdims=True) / np.square(run.state.max(0))
    rates = [_typical(run.growth), _typical(spread) / STEP_VARIANCE]
    rates += [STEPS_PER_PERIOD / period for period in periods(scenario.model)]
    if threshold is not None:
        rates.append(_typical(run.variance_at_threshold) / BRIDGE_VARIANCE)
    return max(rates)


def _agree(scenario: Scenario, coarse: Any, fine: Any, threshold: float | None) -> bool:
    """Whether the coarse run is close enough. At order 2 its error is 4/3 of its distance from the fine run."""
    if threshold is None:
        return bool((np.abs(coarse - fine) * 4 / 3 <= STATE_TOLERANCE * fine.max(0)).all())
    infected = np.isin(scenario.model.compartments, scenario.model.infected)
    total, other = fine[:, infected].sum(1), coarse[:, infected].sum(1)
    error = np.abs(total - other) * 4 / 3 / np.maximum(total, threshold / 100)
    return bool(error.max() <= INFECTED_TOLERANCE and error.mean() <= INFECTED_TOLERANCE / 5)


def _check_steps(scenario: Scenario, dt: float, rate: float) -> None:
    if scenario.horizon / dt > MAX_STEPS:
        raise LimitError(
            f"The model has a rate of {rate:.3g} per unit time, so horizon = {scenario.horizon:g} would take more than "
            f"the limit of {MAX_STEPS:,} steps. Check the units, shorten the horizon, or set dt yourself."
        )
