"""How far the runs of a finite difference may go, before any path is run.

They must keep the parameter valid. They must not move an event past the horizon or past
another, because the result jumps or turns there. And where paths feel the parameter
only in whole units, the step must be a whole number of those.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mpoxjax.core.groups import split_entry
from mpoxjax.core.support.arrays import Columns, Entries, Numbers, Scalar
from mpoxjax.core.support.errors import MpoxjaxError, warn
from mpoxjax.ensemble.grid import make_grid
from mpoxjax.study.gradients.choice import probed_rates
from mpoxjax.study.gradients.differences import Stencil
from mpoxjax.study.indices import parameter_table
from mpoxjax.study.run import Run
from mpoxjax.study.study import Study
from mpoxjax.system.rules import rules_of, watched_by_rules
from mpoxjax.system.system import System

# The longest steps. The pilot run shortens them where it sees a bias.
RELATIVE_STEP = 0.04
_TIME_STEP = 0.01  # of the horizon, for the event that moves most
_RELATIVE_TIME_STEP = 0.1
_ONE_SIDED_NOISE = 3  # about, as a multiple of a central difference's at the same step
_NUDGE = 1e-6  # of a parameter, to see what it moves
_CLEARANCE = 0.95  # the share of the way to another event that a run may go


class Reach(NamedTuple):
    """The steps that one parameter allows. The arrays are by cell."""

    first: np.ndarray  # the step to try first
    longest: np.ndarray
    down: np.ndarray  # how far below the value a run may lie
    up: np.ndarray
    grain: np.ndarray  # of which a step must be a multiple, or 0
    # Whether it moves an event off the very time of another. The slopes on the two
    # sides may then differ, which only a central difference can see.
    is_at_a_tie: np.ndarray
    moves_times: bool

    def within(self, other: "Reach") -> "Reach":
        """Return the reach that keeps to the limits of both."""
        return Reach(
            first=np.minimum(self.first, other.first),
            longest=np.minimum(self.longest, other.longest),
            down=np.minimum(self.down, other.down),
            up=np.minimum(self.up, other.up),
            grain=np.maximum(self.grain, other.grain),
            is_at_a_tie=self.is_at_a_tie | other.is_at_a_tie,
            moves_times=self.moves_times or other.moves_times,
        )

    def stencil(self, step: np.ndarray) -> Stencil:
        """Return the least noisy stencil whose step is no longer than this."""
        central = self._whole(np.minimum(step, np.minimum(self.down, self.up) / 2))
        one_sided = self._whole(np.minimum(step, np.maximum(self.down, self.up) / 4))
        is_central = _ONE_SIDED_NOISE * central >= one_sided
        is_central |= self.is_at_a_tie & (central > 0)
        one_sided = np.where(self.up >= self.down, one_sided, -one_sided)
        steps = np.where(is_central, central, one_sided)
        return Stencil(steps, is_central, self.moves_times)

    def _whole(self, step: np.ndarray) -> np.ndarray:
        has_grain = self.grain > 0
        grains = np.floor(step / np.where(has_grain, self.grain, 1) * (1 + _NUDGE))
        return np.where(has_grain, grains * self.grain, step)


def reach_of(run: Run, name: str, has_unseen_events: bool) -> Reach:
    """Return what a parameter allows in each cell of the run's grid."""
    study = run.study
    (values,) = parameter_table({name: study.system.number(name)}, study.grid).T
    first, longest = _steps_by_size(study, name, np.abs(values), has_unseen_events)

    speed, room_down, room_up, is_at_a_tie = _room_among_times(study, name, values)
    grain = np.zeros(len(values))
    if _is_compared_with_time(study, name) and not speed.any():
        speed = np.ones(len(values))
        if study.method.takes_steps:  # which do not end at a switch in a user's code
            grain += run.diagnostics.steps.longest
    with np.errstate(divide="ignore"):
        time_step = _TIME_STEP * study.system.horizon / speed
    # A short time between repeats must stay positive.
    time_step = np.where(
        values == 0, time_step, time_step.clip(max=_RELATIVE_TIME_STEP * np.abs(values))
    )
    first, longest = np.where(speed > 0, np.maximum(time_step, grain), [first, longest])

    if study.method.integer_valued and (individual := _one_individual(study, name)):
        grain += individual
        is_small = longest < 2 * individual
        first, longest = np.where(is_small, 0, [longest, longest])
        if is_small.any():
            warn(
                f"{name} sets the level of a When, which integer counts pass in whole "
                "steps, so it has no derivative. Use a grid of levels."
            )

    low, high = _valid_range(study, name, values, 4 * longest.max())
    down = np.minimum(values - low, _CLEARANCE * room_down)
    up = np.minimum(high - values, _CLEARANCE * room_up)
    reach = Reach(first, longest, down, up, grain, is_at_a_tie, bool(speed.any()))
    is_stuck = (reach.stencil(first).step == 0) & (first > 0)
    if is_stuck.any():
        warn(
            f"{name} cannot move a little and stay valid, so it has no derivative. "
            "Use a grid of it."
        )
    return reach


def _steps_by_size(
    study: Study, name: str, sizes: np.ndarray, has_unseen_events: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the longest step of a parameter that is not a time.

    One at or near 0 has no scale of its own. Its step may have to move a few
    individuals of a whole population, or a share of them, so it is sought between.
    """
    horizon = study.system.horizon
    is_in_rates = split_entry(name)[0] in study.system.structure.uses.drift
    moving_a_share = RELATIVE_STEP / horizon if is_in_rates else RELATIVE_STEP
    moving_a_few = RELATIVE_STEP / horizon / study.population

    relative = RELATIVE_STEP * sizes
    is_near_zero = (relative < moving_a_few) | has_unseen_events
    if not study.method.integer_valued:
        is_near_zero = sizes == 0  # counts that are not whole may be in any unit
    return (
        np.where(is_near_zero, np.maximum(relative, moving_a_few), relative),
        np.where(is_near_zero, np.maximum(relative, moving_a_share), relative),
    )


def _is_compared_with_time(study: Study, name: str) -> bool:
    return split_entry(name)[0] in study.system.structure.uses.switch_times


def _one_individual(study: Study, name: str) -> float:
    """Return the change of a parameter that moves a rule's level by one individual.

    It is 0 if the parameter moves no level of a count.
    """
    system = study.grid.cell(study.system, 0)
    value = float(system.number(name))
    nudge = _NUDGE * (abs(value) or 1)
    nudged = system.with_values({name: value + nudge})

    def watched(rule: int, y: Entries) -> Scalar:
        return watched_by_rules(system, jnp.zeros(()), system.layout.split(y))[rule]

    changes = [0.0]
    for rule, pair in enumerate(zip(rules_of(system, 0.0), rules_of(nudged, 0.0))):
        levels = [jax.tree.leaves((each.when.above, each.when.until)) for each in pair]
        if shift := np.abs(np.diff(levels, axis=0)).max():
            by_entry = jax.grad(functools.partial(watched, rule))(system.start + 1)
            changes.append(float(np.abs(by_entry).max() * nudge / shift))
    return float(f"{max(changes):.6g}")  # so that a level itself gets exactly 1


# The values that the model takes.


def _valid_range(
    study: Study, name: str, values: np.ndarray, reach: float
) -> tuple[float, float]:
    """Return how far the parameter stays valid, looking this far past its values."""

    def farthest(value: float, reach: float) -> float:
        tried = (value + reach / 4**k for k in range(3))
        return next((each for each in tried if _is_valid(study, name, each)), value)

    lowest, highest = float(values.min()), float(values.max())
    # One that is nowhere negative stays so, since it may be a rate.
    reach_down = min(reach, lowest) if lowest >= 0 else reach
    return farthest(lowest, -reach_down), farthest(highest, reach)


def _is_valid(study: Study, name: str, value: float) -> bool:
    """Whether the model takes this value, and an integer-valued method its rates."""
    system = study.system.with_values({name: np.float64(value)})
    try:
        make_grid(study.system, pd.DataFrame({name: [value]}))
        system.scheduled_events()
    except MpoxjaxError:
        return False
    return not study.method.integer_valued or bool((probed_rates(system) >= 0).all())


# The order of the events.


def _room_among_times(
    study: Study, name: str, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return `_room` in each cell, as four arrays."""
    nudge = _NUDGE * np.where(values == 0, 1, np.abs(values))
    system = study.system
    speed = np.zeros(len(values))
    room = np.full(len(values), np.inf)
    if not system.structure.uses.moves_times(name) and not system.structure.varying:
        return speed, room, room, speed > 0

    if not _is_valid(study, name, float((values + nudge).max())):
        nudge = -nudge
    columns = study.grid.columns()
    here, is_abrupt = _timetables(system, columns | {name: values})
    nudged, _ = _timetables(system, columns | {name: values + nudge})
    speeds = (nudged - here) / nudge[:, None, None]

    # Most grids leave the times alone, so there are few distinct cells.
    cells = np.stack([here, speeds], axis=1)
    distinct, position = np.unique(cells, axis=0, return_inverse=True)
    rooms = np.array(
        [_room(cell[0], cell[1], is_abrupt, system.horizon) for cell in distinct]
    )
    speed, down, up, is_at_a_tie = rooms[position.ravel()].T
    return speed, down, up, is_at_a_tie > 0


def _timetables(system: System, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return (cell, series, 2): each series' first time, and its interval or 0.

    Also return which series can make a result jump or turn. A table's many times are
    left to the pilot run.
    """
    cells = system.over_cells(columns)
    abrupt: list[tuple[Numbers, Numbers]] = [(system.horizon, 0)]
    abrupt += [(time, 0) for time in cells.abrupt_switch_times()]
    for event in cells.scheduled_events():
        abrupt.append((event.at, 0 if event.every is None else event.every))
    series = [*abrupt, *((time, 0) for time in cells.switch_times())]

    count = max(map(len, columns.values()))
    table = [[np.broadcast_to(number, count) for number in pair] for pair in series]
    by_cell = np.moveaxis(np.array(table, float), -1, 0)
    return by_cell, np.arange(len(series)) < len(abrupt)


def _room(
    timetable: np.ndarray, speeds: np.ndarray, is_abrupt: np.ndarray, horizon: float
) -> tuple[float, float, float, bool]:
    """Find how a parameter moves the times of one cell.

    Returns:
        The speed of the time that moves most. How far the parameter can go down, and
        up, before two abrupt times meet. Whether it parts two that are the same.
    """
    repeats = [
        np.arange(max(0, (horizon - at) // every) + 2 if every else 1)
        for at, every in timetable
    ]
    times, time_speeds = (
        np.concatenate([at + every * k for (at, every), k in zip(table, repeats)])
        for table in (timetable, speeds)
    )
    fastest = np.abs(time_speeds).max()
    if not fastest:
        return 0, np.inf, np.inf, False

    # Rounding must not part what is at the same time, or moves at the same speed.
    kept = np.repeat(is_abrupt, list(map(len, repeats)))
    times = np.round(times[kept] / horizon, 12) * horizon
    time_speeds = np.round(time_speeds[kept] / fastest, 6) * fastest

    rooms = []
    for direction in (-1, 1):
        order = np.lexsort((direction * time_speeds, times))
        gaps = np.diff(times[order])
        closing = -direction * np.diff(time_speeds[order])
        matters = times[order][:-1] <= horizon
        meet = matters & (closing > 0)
        rooms.append((gaps[meet] / closing[meet]).min(initial=np.inf))
    is_at_a_tie = (matters & (gaps == 0) & (closing != 0)).any()
    return fastest, rooms[0], rooms[1], bool(is_at_a_tie)
