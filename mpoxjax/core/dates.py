"""Dates as people write them. One order of day and month holds for all that are read together."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from mpoxjax.core.errors import InputError

DAYS_IN = {"": 1, "day": 1, "week": 7, "year": 365.25, "hour": 1 / 24}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?(?:Z| ?UTC|\+00:?00)?$", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_REMEDY = "Say which with dayfirst, or on the command line with --dayfirst or --no-dayfirst."


def readings(cell: object) -> dict[bool, datetime.datetime]:
    """The date if the day comes first (True), and if the month does (False), as far as each is possible."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, datetime.date):
        clock = cell.time() if isinstance(cell, datetime.datetime) and cell == cell else datetime.time()
        return dict.fromkeys((True, False), datetime.datetime.combine(cell, clock)) if cell == cell else {}
    if week := re.fullmatch(r"(\d{4})[-_ ]?W(\d\d?)(?:-?([1-7]))?", str(cell).strip(), re.IGNORECASE):
        with contextlib.suppress(ValueError):  # an ISO week stands for its last day
            return dict.fromkeys(
                (True, False), datetime.datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 7))
            )
    text, elapsed = _WEEKDAY.sub("", str(cell).strip()), datetime.timedelta()
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4].upper() == "PM") if match[4] else int(match[1])
        text, elapsed = text[: match.start()], datetime.timedelta(0, float(match[3] or 0), 0, 0, int(match[2]), hour)
    found = {}
    for dayfirst in (True, False):
        if fields := _year_month_day(text, dayfirst):
            with contextlib.suppress(ValueError, OverflowError):
                found[dayfirst] = datetime.datetime(*fields) + elapsed
    return found


def _year_month_day(text: str, dayfirst: bool) -> tuple[int, int, int] | None:
    if re.fullmatch(r"[12]\d{7}", text):
        return int(text[:4]), int(text[4:6]), int(text[6:])
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    words = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(words) > 1 or not re.fullmatch(r"[\w ,./-]+", text, re.ASCII):
        return None
    if words:
        months = [number for number, name in enumerate(_MONTHS, 1) if len(words[0]) > 2 and name.startswith(words[0])]
        if not months:
            return None
        month, (day, year) = str(months[0]), (part for part in parts if part.isdigit())
        day, year = (year, day) if len(day) == 4 else (day, year)
    elif not re.fullmatch(r"\d+([./-]) ?\d+\1 ?\d+\.?", text):
        return None
    elif len(parts[0]) == 4:
        year, month, day = parts
    else:
        day, month, year = parts if dayfirst else (parts[1], parts[0], parts[2])
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    return int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900), int(month), int(day)


def read_dates(cells: Sequence[object], places: Sequence[str], dayfirst: bool | None) -> list[datetime.datetime]:
    """`places` say where each cell is, for the messages."""
    orders, evidence = ({True, False}, "") if dayfirst is None else ({dayfirst}, f"dayfirst = {dayfirst}")
    found = [readings(cell) for cell in cells]
    for cell, place, possible in zip(cells, places, found):
        if not possible:
            raise InputError(f"{place} = {str(cell)[:40]!r} is not a date. Write it as in 2022-05-31.")
        if not orders & possible.keys():
            raise InputError(f"{place} = {cell!r} does not fit {evidence}. Use one order of day and month throughout.")
        if orders - possible.keys():
            orders, evidence = orders & possible.keys(), repr(cell)
    for cell, place, possible in zip(cells, places, found):
        if len(orders) == 2 and possible[True] != possible[False]:
            one, other = (f"{date.day} {_MONTHS[date.month - 1].title()}" for date in possible.values())
            raise InputError(f"{place} = {cell!r} could be {one} or {other}. {_REMEDY}")
    return [possible[max(orders)] for possible in found]


def days_since(start: object, cells: Sequence[object], places: Sequence[str], dayfirst: bool | None) -> np.ndarray:
    dates = read_dates(cells, places, dayfirst)
    if start is None:
        raise InputError(
            f"{places[0]} is a date, so say which date is day 0: with start=, or on the command line with --start."
        )
    (origin,) = read_dates([start], ["start"], dayfirst)
    return np.array([(date - origin) / datetime.timedelta(1) for date in dates])


def row_label(index: Sequence[object] | np.ndarray, row: int) -> str:
    """A date, or a time."""
    label = index[row]
    return label.isoformat(" ").removesuffix(" 00:00:00") if isinstance(label, datetime.datetime) else f"time {label:g}"
