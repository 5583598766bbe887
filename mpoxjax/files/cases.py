"""Case counts from a surveillance file."""

import difflib
import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from mpoxjax.core.dates import read_dates, readings, row_label
from mpoxjax.core.errors import InputError, unknown_name, warn
from mpoxjax.files.sheets import Sheet, folded, numbers_in, read_sheet

_MISSING = {"", "na", "n/a", "nan", "null", "none", ".", "-", "#n/a"}
_TIMES = ("time", "t", "day", "days", "week", "weeks")
_COUNTS = ("cases", "new_cases", "count", "counts", "reports", "incidence")
_LIKE_A_HEADER = re.compile("date|week|day|time|case|count|report|incidence|^t$", re.IGNORECASE)
_MANY_ROWS = 10

Column = tuple[str, list[object]]


def read_cases(
    path: str | os.PathLike[str],
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: bool = False,
    dayfirst: bool | None = None,
    *,
    weekly: bool = False,
    date: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """New cases by date or by time, from a surveillance file.

    The rows may be daily, weekly or irregular, and in any order. An ISO week such as 2022-W21 is dated by its
    Sunday. Empty cells and NA are NaN.

    Args:
        path: A text table or an .xlsx workbook.
        column: The column of counts; by default the one named cases, or the only one.
        where: For a long file, columns with the value that a row must have to be kept.
        cumulative: Whether the counts are running totals. The first row then has no known period, and is NaN.
        dayfirst: Whether 01/02/2022 is 1 February, if nothing in the file decides.
        weekly: Whether to sum daily rows from Monday to Sunday. A day with no row counts as 0, and a week that is cut
            short is NaN.
        date: The column of dates, if there are several.
        decimal: "." or ",", if nothing in the file decides.

    Returns:
        A DataFrame with one column, `cases`, ready for `likelihood` and `fit`.

    Examples:
        >>> cases = mx.read_cases("cases.csv", where={"country": "Spain"}, weekly=True)  # doctest: +SKIP
    """
    file, where = Path(path), dict(where or {})
    named = {folded(name) for name in (column, date, *where) if name}
    sheet = read_sheet(
        file, lambda name: folded(name) in named or bool(_LIKE_A_HEADER.search(name)), lambda *_: True, decimal
    )
    rows = _kept_rows(file, sheet, where)
    columns = [(name, [cells[row] for row in rows]) for name, cells in sheet.texts]
    lines = np.array(sheet.lines)[rows]
    when, index = _index(file, sheet, columns, lines, date, dayfirst)
    others = [own for own in columns if own[0] and own[0] not in when and folded(own[0]) not in map(folded, where)]
    name, cells = _column(file, columns, column) if column else _counts_column(file, others)
    known = [str(cell).casefold() not in _MISSING for cell in cells]
    counts = np.full(len(cells), np.nan)
    counts[known] = numbers_in(
        file, [(line, name, cell) for line, cell, ok in zip(lines, cells, known) if ok], decimal, sheet.usual_mark
    )
    if (repeated := np.flatnonzero(index.duplicated())).size:
        first, again = np.flatnonzero(index == index[repeated[0]])[0], repeated[0]
        hints = [
            f"{own}={cells[first]}"
            for own, cells in others
            if cells[first] != cells[again] and not re.match(r"[-\d.]", str(cells[first]))
        ]
        raise InputError(
            f"{file}, line {lines[again]}: {row_label(index, again)} is on line {lines[first]} too. Keep one row "
            f"for each, or "
            f"choose one series with where=, or --where{f' {hints[0]}' if hints else ''}."
        )
    order = index.argsort()
    series, lines = pd.Series(counts[order], index[order], name="cases"), lines[order]
    series = _new_cases(file, name, series, lines, cumulative)
    return (_by_week(file, series) if weekly else series).to_frame()


def _column(file: Path, columns: list[Column], wanted: str) -> Column:
    found = [own for own in columns if own[0] == wanted] or [own for own in columns if folded(own[0]) == folded(wanted)]
    if not found:
        raise InputError(f"{file}: {unknown_name('column', wanted, filter(None, (name for name, _ in columns)))}")
    if len(found) > 1:
        raise InputError(f"{file} has {len(found)} columns named {wanted!r}. Rename all but one.")
    return found[0]


def _kept_rows(file: Path, sheet: Sheet, where: Mapping[str, object]) -> np.ndarray:
    kept = np.ones(len(sheet.lines), bool)
    for name, value in where.items():
        texts = [str(cell).removesuffix(".0") for cell in _column(file, sheet.texts, name)[1]]
        if not (now := kept & (np.array(texts) == str(value).removesuffix(".0"))).any():
            present = list(dict.fromkeys(itertools.compress(texts, kept)))
            nearest = difflib.get_close_matches(str(value), present, 8, 0) if len(present) > 8 else present
            raise InputError(f"{file}: {unknown_name(name, value, nearest)}")
        kept = now
    return np.flatnonzero(kept)


def _index(
    file: Path, sheet: Sheet, columns: list[Column], lines: np.ndarray, date: str | None, dayfirst: bool | None
) -> tuple[list[str], pd.Index]:
    """The dates or times, and the names of the columns that they come from."""
    names = {folded(name).removeprefix("iso_").removeprefix("iso"): (name, cells) for name, cells in columns}
    dated = [
        (name, cells)
        for name, cells in columns
        if readings(cells[0]) and (not str(cells[0]).isdigit() or "date" in name.casefold())
    ]
    timed = [names[name] for name in _TIMES if name in names]
    used = []
    if not (date or dated) and {"year", "week"} <= names.keys():
        used = [names["year"][0]]
        dated = [(names["week"][0], [f"{year}-W{week}" for year, week in zip(names["year"][1], names["week"][1])])]
    dated = dated or [own for own in columns if "date" in own[0].casefold() and not timed]  # to name its wrong cell
    if not (date or dated or timed):
        raise InputError(
            f"{file}, line {sheet.header_line}: there is no column of dates or of times. Name one date, or time."
        )
    varying = [own for own in dated if len({*own[1]}) > 1] or dated
    name, cells = _column(file, columns, date) if date else (varying or timed)[0]
    if not date and len(varying) > 1:
        warn(
            f"{file} has dates in {' and '.join(own for own, _ in varying)}. {name} is used; choose with date=, or "
            f"--date."
        )
    places = [f"{file}, line {line}: {name or 'the row label'}" for line in lines]
    if (name, cells) in dated or not all(re.fullmatch(r"[-+\d.,eE]+", str(cell)) for cell in cells):
        return [name, *used], pd.DatetimeIndex(read_dates(cells, places, dayfirst), name="date")
    times = numbers_in(file, [(line, name, cell) for line, cell in zip(lines, cells)], None, sheet.usual_mark)
    return [name], pd.Index(times, name=folded(name).removesuffix("s") if folded(name) in _TIMES[2:] else "time")


def _counts_column(file: Path, others: list[Column]) -> Column:
    found = [own for name in _COUNTS for own in others if folded(own[0]) == name][:1] or others
    if len(found) != 1:
        names = ", ".join(name for name, _ in others) or "none"
        raise InputError(f"{file} has no column named cases. Choose one with column=, or --column, from: {names}.")
    return _column(file, others, found[0][0])


def _new_cases(file: Path, name: str, series: pd.Series, lines: np.ndarray, cumulative: bool) -> pd.Series:
    if (wrong := np.flatnonzero((series < 0) | np.isinf(series))).size:
        raise InputError(
            f"{file}, line {lines[wrong[0]]}: {name} = {series.iloc[wrong[0]]:g} is no count. Take a correction off "
            "the rows that it belongs to, or leave the cell empty."
        )
    known, lines = series.dropna(), lines[series.notna()]
    falls = np.flatnonzero(np.diff(known) < 0)
    if cumulative and falls.size:
        raise InputError(
            f"{file}, line {lines[falls[0] + 1]}: the cumulative {name} falls from {known.iloc[falls[0]]:g} to "
            f"{known.iloc[falls[0] + 1]:g} at {row_label(known.index, falls[0] + 1)}. Correct the earlier rows, or "
            f"leave their cells empty."
        )
    if not cumulative and not falls.size and known.nunique() >= _MANY_ROWS:
        warn(f"{file}: {name} never falls. If it is a running total, give cumulative=True, or --cumulative.")
    return series.diff() if cumulative else series


def _by_week(file: Path, series: pd.Series) -> pd.Series:
    """Monday to Sunday, dated by the Sunday. A week that is cut short or has a missing count is not known."""
    if not isinstance(series.index, pd.DatetimeIndex) or (
        len(series) > 1 and np.median(np.diff(series.index)) > np.timedelta64(1, "D")
    ):
        raise InputError(
            f"{file} does not have a row for each day, so it cannot be summed by week. Use its rows as they are."
        )
    days = series.groupby(series.index.normalize()).agg(lambda own: own.sum(skipna=False)).asfreq("D", fill_value=0.0)
    return days.resample("W-SUN").sum(min_count=7)
