"""Data and a scenario, checked against each other."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mpoxjax.core.arrays import Values
from mpoxjax.core.checks import check_range
from mpoxjax.core.dates import DAYS_IN, days_since, read_dates, row_label
from mpoxjax.core.errors import InputError
from mpoxjax.core.scenario import Scenario
from mpoxjax.inference.reports import Reports, read_reports
from mpoxjax.system.system import System, system_of

DataLike: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Sequence[float]]
DateLike: TypeAlias = str | datetime.date | None


@dataclass(frozen=True)
class Problem:
    """A row's incidence is that since the row before. The first row's period is as long as the second's."""

    system: System  # up to the last row
    reports: Reports
    columns: tuple[str, ...]
    times: np.ndarray
    counts: np.ndarray  # (row, column)
    start: datetime.datetime | None

    @property
    def stops(self) -> np.ndarray:
        """The start of the first row's period, and then the rows."""
        return np.append(max(0.0, 2 * self.times[0] - self.times[1]) if len(self.times) > 1 else 0.0, self.times)

    @property
    def rows(self) -> np.ndarray:
        """The counts at each of the stops."""
        return np.vstack([np.full_like(self.counts[:1], np.nan), self.counts])

    @property
    def dates(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.start + pd.to_timedelta(self.times * days_in_unit(self.system), "D").round("s"))

    def label(self, row: int) -> str:
        return row_label(self.times, row) + (f" ({row_label(self.dates, row)})" if self.start else "")

    @property
    def options(self) -> dict[str, object]:
        return {
            "data": {"time": self.times, **dict(zip(self.columns, self.counts.T))},
            "start": self.start and self.start.isoformat(),
        }

    @property
    def coords(self) -> dict[str, object]:
        return {"time": self.times, "series": list(self.columns)}

    def dated(self, result: xr.Dataset) -> xr.Dataset:
        return (
            result.assign_coords(date=("time", self.dates.strftime("%Y-%m-%d").to_numpy(str))) if self.start else result
        )

    def ode_system(self) -> System:
        """With a counter for each reported flow."""
        self.system.structure.require_no_random("method='ode'")
        return self.system.counting(self.reports.flows)

    def with_values(self, values: Values) -> "Problem":
        return dataclasses.replace(self, system=self.system.with_values(values))


def days_in_unit(system: System) -> float:
    if (unit := system.scenario.model.time_unit.casefold().removesuffix("s")) not in DAYS_IN:
        raise InputError(f"Dates cannot be put into the model's unit, {unit}. Give the data by time.")
    return DAYS_IN[unit]


def make_problem(scenario: Scenario, data: DataLike, start: DateLike) -> Problem:
    system = system_of(scenario)
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "cases")
    if isinstance(data, Mapping) and "time" in data:
        data = pd.DataFrame(data).set_index("time")
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise InputError(
            "data is not valid. Give a DataFrame of one or more rows, indexed by time or by date, as read_cases does."
        )
    origin = None if start is None else read_dates([start], ["start"], None)[0]
    times, columns = _times(system, data.index, origin), tuple(map(str, data.columns))
    if len({*columns}) < len(columns):
        raise InputError(f"The data have the columns {', '.join(columns)}. Give each once.")
    system = dataclasses.replace(system, horizon=float(times[-1]) or system.horizon)
    reports = read_reports(system, columns)
    try:
        counts = data.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The data hold something that is not a number: {error}. Use NaN for what is not known."
        ) from None
    problem = Problem(system, reports, columns, times, counts, origin)
    if np.isnan(counts).all():
        raise InputError("The data hold no count. Give at least one that is not NaN.")
    with np.errstate(invalid="ignore"):
        wrong = np.argwhere(np.isinf(counts) | (np.array(reports.counts) & ((counts < 0) | (counts % 1 > 0))))
    if wrong.size:
        row, column = wrong[0]
        raise InputError(
            f"{columns[column]} = {counts[row, column]:g} at {problem.label(row)} is not a whole number >= 0, which "
            f"a count "
            "distribution needs. Round the data, with data.round() or --round, or observe it as Normal."
        )
    return problem


def _times(system: System, index: pd.Index, origin: datetime.datetime | None) -> np.ndarray:
    unit = system.scenario.model.time_unit.casefold().removesuffix("s")
    if index.dtype.kind in "iuf":
        times = np.asarray(index, float)
        if index.name in DAYS_IN and unit and unit != index.name:
            raise InputError(
                f"The data are by {index.name}, but the model's unit is the {unit}. Convert the index, and name it "
                f"time."
            )
    else:
        cells = list(index.to_timestamp(how="end").normalize() if isinstance(index, pd.PeriodIndex) else index)
        times = days_since(
            origin, cells, [f"Row {row + 1} of the data" for row in range(len(cells))], None
        ) / days_in_unit(system)
    if not (times >= 0).all():
        raise InputError(
            f"The data have a row at time {times.min():g}, before the model starts. Give an earlier start, or leave "
            f"the row out."
        )
    if (falls := np.flatnonzero(np.diff(times) <= 0)).size:
        raise InputError(
            f"Row {falls[0] + 2} of the data, {index[falls[0] + 1]}, does not come after the row before. Sort the "
            f"rows, and give each once."
        )
    check_range("The times of the data", times)
    return times
