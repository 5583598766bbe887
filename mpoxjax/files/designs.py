"""Designs and time-varying parameters from tables."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpoxjax.core.dates import DAYS_IN, days_since, readings
from mpoxjax.core.errors import InputError, unknown_name, warn
from mpoxjax.core.groups import split_entry
from mpoxjax.core.model import layout_of
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.schedules import Interpolated
from mpoxjax.ensemble.grid import make_grid
from mpoxjax.files.arrays import read_array
from mpoxjax.files.output import read_result
from mpoxjax.files.sheets import Sheet, folded, read_sheet, refuse_uncalculated
from mpoxjax.system.system import System, system_of

_TIME_NAMES = ("time", "t", "day", "days", "year", "years", "week", "weeks", "hour", "hours")
_DATE_NAMES = ("date", "dates", "datetime", "timestamp")
_LABEL_NAMES = ("name", "names", "label", "labels", "scenario", "cell")
_REMARK_NAMES = ("note", "notes", "remark", "remarks", "comment", "comments")


def is_table(text: str) -> bool:
    return text.lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))


def _matches(name: str, known: Sequence[str]) -> list[str]:
    base = split_entry(name)[0]
    found = [base] if base in known else [choice for choice in known if folded(choice) == folded(base)]
    return [choice + name.removeprefix(base) for choice in found]


def read_design(file: str | Path, scenario: Scenario, decimal: str | None = None) -> pd.DataFrame:
    """One parameter set a row. A name in another case is accepted where it can mean only one thing."""
    path, system = Path(file), system_of(scenario)
    known = [*system.values, *system.initial]

    def holds_names(name: str, cells: list[object]) -> bool:
        return bool(_matches(name, _LABEL_NAMES)) and not _matches(name, known)

    sheet = read_sheet(path, lambda name: bool(_matches(name, known)), holds_names, decimal)
    names, where = [], f"{path}, line {sheet.header_line}"
    for name in sheet.names:
        found = _matches(name, known)
        if not found:
            raise InputError(f"{where}: {unknown_name('column', name, known)}")
        if len(found) > 1:
            raise InputError(
                f"{where}: the column {name!r} could be {' or '.join(found)}. Write the one that is meant."
            )
        if found[0] in names:
            raise InputError(f"{where}: there are two columns for {found[0]}. Keep one.")
        names.append(found[0])
    if not names:
        raise InputError(f"{where}: there is no column of values. Give one for each parameter to sweep.")
    design = pd.DataFrame(sheet.values, _labels(path, sheet), names)
    if error := _fault(system, design):
        good, bad = 0, len(design)  # the first `good` rows pass and the first `bad` do not
        while bad - good > 1:
            middle = (good + bad) // 2
            found_error = _fault(system, design.iloc[good:middle])
            good, bad, error = (good, middle, found_error) if found_error else (middle, bad, error)
        raise InputError(f"{path}, line {sheet.lines[good]}: {_fault(system, design.iloc[good:bad]) or error}")
    return design


def read_draws(file: str | Path, scenario: Scenario, decimal: str | None = None) -> pd.DataFrame | xr.Dataset:
    """Joint draws: a design, or a stored posterior."""
    return read_result(Path(file)) if str(file).lower().endswith(".nc") else read_design(file, scenario, decimal)


def _labels(path: Path, sheet: Sheet) -> list[str] | None:
    """The cells' names: a column headed as such, or else the first of text with another entry in every row."""
    usable = [
        (name, cells)
        for name, cells in sheet.texts
        if not _matches(name, _REMARK_NAMES) and "" not in cells and len(set(cells)) == len(cells)
        if name or not all(str(cell).isdigit() for cell in cells)  # the numbers of the rows name nothing
    ]
    chosen = min(usable, key=lambda column: not _matches(column[0], _LABEL_NAMES), default=None)
    _warn_of_unused(path, [column for column in sheet.texts if column[1] is not (chosen and chosen[1])])
    if not chosen:
        return None
    for line, cell in zip(sheet.lines, chosen[1]):
        refuse_uncalculated(f"{path}, line {line}: the name", cell)
    names = [" ".join(re.sub(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f]", " ", str(cell)).split()) for cell in chosen[1]]
    if names[-1].casefold() in ("total", "totals", "sum") and len(names) > 1:
        raise InputError(
            f"{path}, line {sheet.lines[-1]}: {names[-1]!r} looks like a sum of the rows. Remove or rename it."
        )
    if sheet.guessed_encoding and not all(name.isascii() for name in names):
        warn(f"{path} is not UTF-8, so its names were read as Western European. If they look wrong, save it as UTF-8.")
    return names


def _warn_of_unused(path: Path, texts: list[tuple[str, list[object]]]) -> None:
    for name in filter(None, (name for name, _ in texts)):
        why = "does not give each row a name of its own" if _matches(name, _LABEL_NAMES) else "holds no numbers"
        warn(f"{path}: the column {name!r} {why}, and is left out.")


def _fault(system: System, rows: pd.DataFrame) -> InputError | None:
    try:
        make_grid(system, rows)
    except InputError as error:
        return error
    return None


def read_schedule(
    file: str | Path,
    parameter: str,
    decimal: str | None = None,
    unit: str = "",
    start: object = None,
    dayfirst: bool | None = None,
    **settings: Any,
) -> Interpolated:
    """A column of times or dates, and one named after the parameter or, if there are only two, any other."""
    path, value_names = Path(file), [parameter, "value"]

    def holds_dates(name: str, cells: list[object]) -> bool:
        return name != parameter and bool(
            _matches(name, _DATE_NAMES) or (readings(cells[0]) and not str(cells[0]).isdigit())
        )

    sheet = read_sheet(
        path, lambda name: bool(_matches(name, [*_TIME_NAMES, *_DATE_NAMES, *value_names])), holds_dates, decimal
    )
    columns = range(len(sheet.names))
    times = [c for c in columns if _matches(sheet.names[c], _TIME_NAMES) and sheet.names[c] != parameter]
    dates = [column for column in sheet.texts if holds_dates(*column)] if start is not None or not times else []
    others = [c for c in columns if c not in times]
    values = [c for c in others if sheet.names[c] == parameter] or [
        c for c in others if _matches(sheet.names[c], value_names)
    ]
    if len(dates or times) != 1 or len(values or others) != 1:
        names = ", ".join(filter(None, [*(name for name, _ in sheet.texts), *sheet.names]))
        raise InputError(
            f"{path}, line {sheet.header_line}: the columns are {names}. "
            f"Give one named time or date, and one named {parameter}."
        )
    _warn_of_unused(path, [column for column in sheet.texts if not holds_dates(*column)])
    unit = unit.casefold().removesuffix("s")
    at = _since(path, sheet, *dates[0], unit, start, dayfirst) if dates else _times(path, sheet, times[0], unit)
    if (huge := np.flatnonzero(~np.isfinite(sheet.values).all(1))).size:
        raise InputError(f"{path}, line {sheet.lines[huge[0]]}: a number is too large. Give finite numbers.")
    if (falls := np.flatnonzero(np.diff(at) <= 0)).size:
        earlier, later = (str(dates[0][1][row]) if dates else f"time {at[row]:g}" for row in (falls[0], falls[0] + 1))
        raise InputError(
            f"{path}, line {sheet.lines[falls[0] + 1]}: {later} follows {earlier.removeprefix('time ')}. Sort the rows."
        )
    return Interpolated(at, sheet.values[:, (values or others)[0]], **settings)


def _times(path: Path, sheet: Sheet, column: int, unit: str) -> np.ndarray:
    written = sheet.names[column].casefold().removesuffix("s")
    if written not in ("time", "t") and unit in _TIME_NAMES and written != unit:
        raise InputError(
            f"{path}, line {sheet.header_line}: the times are in {written}s, but the model's are in {unit}s. "
            "Convert the column, and name it time."
        )
    return sheet.values[:, column]


def _since(
    path: Path, sheet: Sheet, name: str, cells: list[object], unit: str, start: object, dayfirst: bool | None
) -> np.ndarray:
    if unit not in DAYS_IN:
        raise InputError(
            f"{path} has dates, which cannot be put into the model's unit, {unit}. Give a column of times."
        )
    places = [f"{path}, line {line}: {name or 'the row label'}" for line in sheet.lines]
    for place, cell in zip(places, cells):
        refuse_uncalculated(place, cell)
    return days_since(start, cells, places, dayfirst) / DAYS_IN[unit]


def read_setting(
    file: str | Path,
    name: str,
    scenario: Scenario,
    decimal: str | None,
    start: object = None,
    dayfirst: bool | None = None,
) -> Interpolated | np.ndarray:
    """What a table gives for this name: an array if it is one now, and otherwise a function of time."""
    numbers = take_apart(scenario.model)[1] | scenario.initial
    if np.ndim(numbers.get(name, 0)):
        return read_array(file, name, layout_of(scenario.model).groups, decimal)
    return read_schedule(file, name, decimal, scenario.model.time_unit, start, dayfirst)


def has_times(file: str | Path, decimal: str | None) -> bool:
    """Whether a table can be read as having a column of times or of dates."""
    with contextlib.suppress(InputError):
        sheet = read_sheet(
            Path(file), lambda name: bool(_matches(name, _TIME_NAMES + _DATE_NAMES)), lambda *_: True, decimal
        )
        return any(_matches(name, _TIME_NAMES + _DATE_NAMES) or readings(cells[0]) for name, cells in sheet.texts)
    return False
