"""Predicting the step from pilot runs without noise.

A predicted step is the horizon over 100 times a power of 2, and short enough for the
model's rates and noise. The switches of the parameters cut a run into phases, and each
phase has a step of its own.
"""

import functools
from collections.abc import Sequence

import numpy as np

from mpoxjax.core.support.checks import MAX_STEPS
from mpoxjax.core.support.devices import default_platform
from mpoxjax.core.support.errors import LimitError
from mpoxjax.ensemble.grid import Grid
from mpoxjax.ensemble.time_grid import (
    DEFAULT_INTERVALS,
    StepSizes,
    output_times,
    stops_between,
)
from mpoxjax.kernels.integrators.pilot import Pilot, PilotSegments, pilot
from mpoxjax.kernels.schemes.base import Scheme
from mpoxjax.kernels.schemes.positive import Positive
from mpoxjax.study.stepsize.forcing import forcing_step
from mpoxjax.study.stepsize.halving import Halvings, halved, refine
from mpoxjax.system.system import System

# The error allowed in each compartment, as a share of its largest value.
STATE_TOLERANCE = 5e-3
# For extinction instead: in the infected total, down to a hundredth of the threshold.
INFECTED_TOLERANCE = 1e-2
# The variance that one step may give the logarithm of a compartment.
STEP_VARIANCE = 0.25
# And that of the infected total at the threshold, for the Brownian bridge to hold.
BRIDGE_VARIANCE = 0.05
STEPS_PER_PERIOD = 16
STEPS_PER_MEMORY = 4  # of a random parameter
# A first-order error is 3/2 of what these tests take it for, so with this leniency
# the states of tau-leaping may be 2% out.
LEAP_LENIENCY = 3
MOST_HALVINGS = 8
STABLE = 2  # the largest stable product of the step and a per capita rate
_PADDED_SEGMENTS = 128  # few shapes, so few compilations


def predicted_steps(
    system: System, grid: Grid, scheme: Scheme, threshold: float | None = None
) -> StepSizes:
    """Return steps for the whole grid, so that its cells use common random numbers."""
    cells = grid.representative_cells(system)
    with np.errstate(all="ignore"):
        steps = [_Pilots(cell, scheme, threshold).steps() for cell in cells]
    return _for_every_cell(system, grid, cells, steps)


def stable_step(system: System, grid: Grid, dt: float) -> StepSizes:
    """Return `dt`, halved where the conservative scheme would be unstable."""
    cells = grid.representative_cells(system)
    with np.errstate(all="ignore"):
        steps = [_Pilots(cell, Positive(), None).stable(dt) for cell in cells]
    return _for_every_cell(system, grid, cells, steps)


def variance_at_threshold(
    system: System, scheme: Scheme, steps: StepSizes, threshold: float | None
) -> np.ndarray:
    """Return the noise over time on the log of the infected, were they that few."""
    pilots = _Pilots(system, scheme, threshold)
    return pilots.run(pilots.counts(steps)).variance_at_threshold


def _for_every_cell(
    system: System, grid: Grid, cells: Sequence[System], steps: Sequence[StepSizes]
) -> StepSizes:
    """Combine the steps of some cells into steps that suit all the grid's cells."""
    # A phase is known by the switch that opens it, whose time may differ by cell.
    needs = np.min(list(map(_step_after_each_switch, cells, steps)), axis=0)
    switches = system.over_cells(grid.columns()).switch_times()
    columns = np.broadcast_arrays(*map(np.atleast_1d, (0.0, *switches)))
    timetables = np.unique(np.stack(columns, axis=1).clip(0, system.horizon), axis=0)

    starts = np.unique(timetables[timetables < system.horizon])
    sizes = np.full(len(starts), np.inf)
    for openings in timetables:
        # Of switches at one time, the one that needs the shortest step comes last.
        order = np.lexsort((-needs, openings))
        phase = np.searchsorted(openings[order], starts, "right") - 1
        sizes = np.minimum(sizes, needs[order][phase])
    sizes[np.isinf(sizes)] = needs.min()  # a phase that none of the tried cells has
    return StepSizes(starts, sizes)


def _step_after_each_switch(system: System, steps: StepSizes) -> np.ndarray:
    """Return the step from time 0 and from each switch, or infinity past the end."""
    openings = np.array([0, *system.switch_times()], float).clip(0)
    return np.where(openings < system.horizon, steps.at(openings), np.inf)


class _Pilots:
    """One cell's runs without noise."""

    def __init__(self, system: System, scheme: Scheme, threshold: float | None) -> None:
        self.system = system
        self.scheme = scheme
        self.threshold = threshold
        self.horizon = system.horizon

        switches = system.switch_times()
        even = output_times(None, self.horizon)
        events = system.scheduled_times()
        self.stops = stops_between(even, [*switches, events], self.horizon)
        edges = stops_between((), switches, self.horizon)
        self.phase_starts = edges[:-1]
        self.phase_lengths = np.diff(edges)
        self.phase = np.searchsorted(self.phase_starts, self.stops, "right") - 1
        self._runs: dict[bytes, Pilot] = {}

    def steps(self) -> StepSizes:
        """Halve the longest step until it follows the rates, then until accurate."""
        longest = min(self.horizon / DEFAULT_INTERVALS, forcing_step(self.system))
        steps = refine(self._everywhere(longest), self.horizon, self._follow_rates)

        halvings = np.zeros(len(self.phase_starts), int)

        def be_accurate(steps: StepSizes, _: int) -> Halvings:
            # What is left after the most halvings, the check with noise reports.
            blamed = self._inaccurate_phases(steps) & (halvings < MOST_HALVINGS)
            halvings[blamed] += 1
            return blamed

        return refine(steps, self.horizon, be_accurate)

    def stable(self, dt: float) -> StepSizes:
        """Halve `dt` as often as the per capita rates of each phase ask."""
        steps = self._everywhere(dt)
        run = self.run(self.counts(steps))
        rates = self._fastest_rates(run._replace(variance=0 * run.variance))
        load = np.minimum(dt, self.phase_lengths) * rates / STABLE
        return halved(steps, self.horizon, np.ceil(np.log2(load.clip(1))))

    def counts(self, steps: StepSizes) -> np.ndarray:
        """Return the number of steps from each stop to the next."""
        return steps.counts(self.stops)

    def run(self, counts: np.ndarray) -> Pilot:
        """Run with these numbers of steps between the stops, unless that was done."""
        key = counts.tobytes()
        if key not in self._runs:
            self._runs[key] = self._run(counts)
        return self._runs[key]

    def _run(self, counts: np.ndarray, restarts: np.ndarray | None = None) -> Pilot:
        """Given `restarts`, each segment starts again from its row of those states."""
        system = self.system
        padding = _PADDED_SEGMENTS - len(counts) % _PADDED_SEGMENTS
        stops = np.pad(self.stops, (0, padding), "edge")
        states = np.full((len(counts) + padding, system.layout.size), np.nan)
        if restarts is not None:
            states[: len(counts)] = restarts[:-1]
        spans = PilotSegments(
            stops[:-1], stops[1:], np.pad(counts, (0, padding)), states
        )

        compiled = pilot(system.structure, self.scheme, default_platform())
        threshold = np.float64(self.threshold or 1)
        tables = compiled(system.values, system.start, spans, threshold)
        return Pilot(*(np.asarray(table)[: len(self.stops)] for table in tables))

    def _everywhere(self, dt: float) -> StepSizes:
        return StepSizes(self.phase_starts, np.full(len(self.phase_starts), dt))

    @functools.cached_property
    def _forcing_rate(self) -> float:
        """The steps per unit time that seasons and random parameters need."""
        rates = [STEPS_PER_PERIOD / period for period in self.system.periods()]
        for parameter in self.system.random.values():
            rates.append(STEPS_PER_MEMORY * parameter._rates()[1])
        return max(map(float, rates), default=0.0)

    def _follow_rates(self, steps: StepSizes, _: int) -> Halvings:
        """Ask for steps that are no longer than the time of the fastest rate."""
        run = self.run(self.counts(steps))
        rates = self._fastest_rates(run).clip(self._forcing_rate)
        load = np.minimum(steps.sizes, self.phase_lengths) * rates
        if not load.max() > 1:
            return 0
        # A rough run overstates the rates of a model that it cannot follow, so they
        # are read again after at most three halvings.
        halvings = np.ceil(np.log2(load.clip(1, 8)))
        if self.counts(halved(steps, self.horizon, halvings)).sum() > MAX_STEPS:
            raise LimitError(
                f"The model has a rate of {rates.max():.3g} per unit time, so horizon "
                f"= {self.horizon:g} would take more than the limit of {MAX_STEPS:,} "
                "steps. Check the units, shorten the horizon, or set dt yourself."
            )
        return halvings

    def _fastest_rates(self, run: Pilot) -> np.ndarray:
        """Return for each phase the fastest rate of growth or of noise."""
        # Past a blow-up only the start says anything.
        rows = len(self.stops) if np.isfinite(run.state).all() else 1

        def finite(table: np.ndarray) -> np.ndarray:
            return np.abs(np.where(np.isfinite(table), table, 0))[:rows]

        largest = run.state[:rows].max(axis=0)
        noise = finite(run.variance / np.square(largest) / STEP_VARIANCE)
        others = [finite(run.growth)]
        if self.threshold is not None and self.scheme.integer_valued:
            others.append(finite(2 * run.growth))
        elif self.threshold is not None:
            others.append(finite(run.variance_at_threshold / BRIDGE_VARIANCE))

        rates = np.zeros(len(self.phase_starts))
        for phase in np.unique(self.phase[:rows]):
            inside = self.phase[:rows] == phase
            typical = [_typical(table[inside]) for table in others]
            rates[phase] = max(noise[inside].max(), *typical)
        return rates

    def _inaccurate_phases(self, steps: StepSizes) -> np.ndarray:
        """Compare the run with one of twice the steps, and say where to add some."""
        phases = len(self.phase_starts)
        counts = self.counts(steps)
        if 2 * counts.sum() > MAX_STEPS:
            return np.zeros(phases, bool)
        fine = self.run(2 * counts).state
        if not np.isfinite(fine).all() or self._agree(self.run(counts).state, fine):
            return np.zeros(phases, bool)
        if phases == 1:
            return np.ones(1, bool)

        # Starting each segment from the fine run shows the error that it adds itself.
        restarted = self._run(counts, fine).state
        size = np.maximum(np.abs(fine[1:]), np.abs(fine[:-1])) + 1e-6 * fine.max(axis=0)
        local_error = np.abs(restarted - fine)[1:] / size
        worst = np.nan_to_num(local_error, nan=0, posinf=1).max(axis=1)
        phase = self.phase[:-1]
        error_per_step = np.bincount(phase, worst) / np.bincount(phase, counts)
        return error_per_step >= error_per_step.max() / 8

    def _agree(self, coarse: np.ndarray, fine: np.ndarray) -> bool:
        """Whether the coarse run is within the tolerances at every stop."""
        leniency = LEAP_LENIENCY if self.scheme.integer_valued else 1
        if self.threshold is None:
            allowed = STATE_TOLERANCE * np.abs(fine).max(axis=0) + 1e-300
            errors = _error_of(coarse, fine) / allowed / leniency
            return bool(errors.max() <= 1)

        infected = self.system.layout.mask(self.system.structure.cases)
        total = fine[:, infected].sum(axis=1)
        error = _error_of(coarse[:, infected].sum(axis=1), total)
        size = np.maximum(total, self.threshold / 100)
        errors = error / size / INFECTED_TOLERANCE / leniency**2
        return bool(errors.max() <= 1 and errors.mean() <= 1 / 5)


def _error_of(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Return Richardson's estimate of the coarse run's error, at order 2."""
    return np.abs(coarse - fine) * 4 / 3


def _typical(table: np.ndarray) -> float:
    """Return the largest entry of the first and median rows, and no passing extreme."""
    return float(np.maximum(table[0], np.median(table, axis=0)).max())
