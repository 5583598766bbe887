"""Designs and time-varying parameters from tables."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpoxjax.cli.sheets import read_sheet
from mpoxjax.core.errors import InputError, unknown_name
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.schedules import Interpolated
from mpoxjax.ensemble.grid import make_grid, sweepable

_TIME_NAMES = ("time", "t", "day", "days", "year", "years", "week", "weeks", "hour", "hours")


def is_table(text: str) -> bool:
    return text.lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))


def _matches(name: str, known: Sequence[str]) -> list[str]:
    def fold(text: str) -> str:
        return re.sub(r"[\s_-]+", "_", text.casefold())

    return [name] if name in known else [choice for choice in known if fold(choice) == fold(name)]


def read_design(file: Any, scenario: Scenario, decimal: str | None = None) -> pd.DataFrame:
    """One parameter set a row. A name in another case is accepted where it can mean only one thing."""
    path, known = Path(file), sweepable(scenario.model)
    sheet = read_sheet(path, lambda name: bool(_matches(name, known)), decimal)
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
    design = pd.DataFrame(sheet.values, columns=names)
    if error := _fault(scenario, design):
        good, bad = 0, len(design)  # the first `good` rows pass and the first `bad` do not
        while bad - good > 1:
            middle = (good + bad) // 2
            found_error = _fault(scenario, design[good:middle])
            good, bad, error = (good, middle, found_error) if found_error else (middle, bad, error)
        raise InputError(f"{path}, line {sheet.lines[good]}: {_fault(scenario, design[good:bad]) or error}")
    return design


def _fault(scenario: Scenario, rows: pd.DataFrame) -> InputError | None:
    try:
        make_grid(scenario, rows)
    except InputError as error:
        return error
    return None


def read_schedule(
    file: Any, parameter: str, decimal: str | None = None, unit: str = "", **settings: Any
) -> Interpolated:
    """A column of times, and one named after the parameter or, if there are only two, any other."""
    path, value_names = Path(file), [parameter, "value"]
    sheet = read_sheet(path, lambda name: bool(_matches(name, [*_TIME_NAMES, *value_names])), decimal)
    columns = range(len(sheet.names))
    times = [c for c in columns if _matches(sheet.names[c], _TIME_NAMES) and sheet.names[c] != parameter]
    others = [c for c in columns if c not in times]
    values = [c for c in others if sheet.names[c] == parameter] or [
        c for c in others if _matches(sheet.names[c], value_names)
    ]
    if len(times) != 1 or len(values or others) != 1:
        raise InputError(
            f"{path}, line {sheet.header_line}: the columns are {', '.join(sheet.names)}. "
            f"Give one named time, and one named {parameter}."
        )
    written, wanted = (name.casefold().removesuffix("s") for name in (sheet.names[times[0]], unit))
    if written not in ("time", "t") and wanted in _TIME_NAMES and written != wanted:
        raise InputError(
            f"{path}, line {sheet.header_line}: the times are in {written}s, but the model's are in {wanted}s. "
            "Convert the column, and name it time."
        )
    at = sheet.values[:, times[0]]
    for row in np.flatnonzero(~np.isfinite(sheet.values).all(1)):
        raise InputError(f"{path}, line {sheet.lines[row]}: a number is too large. Give finite numbers.")
    for row in np.flatnonzero(np.diff(at) <= 0):
        raise InputError(
            f"{path}, line {sheet.lines[row + 1]}: time {at[row + 1]:g} follows {at[row]:g}. Sort the rows."
        )
    return Interpolated(at, sheet.values[:, (values or others)[0]], **settings)
