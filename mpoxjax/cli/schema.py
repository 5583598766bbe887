"""The keys of a study file."""

import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pydantic

from mpoxjax.cli.request import number
from mpoxjax.core.dates import read_dates
from mpoxjax.core.scenario import Scenario
from mpoxjax.files.cases import read_cases
from mpoxjax.inference.reports import series_names
from mpoxjax.system.system import system_of


class _Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Output(_Strict):
    out: str | None = None
    plot: str | None = None
    by_group: bool = False


class Data(_Strict):
    file: str
    column: str | dict[str, str] | None = None  # or for several series, the column of each
    date: str | None = None
    where: dict[str, str | int | float] = {}
    cumulative: bool = False
    weekly: bool = False
    round: bool = False
    until: str | float | datetime.date | None = None

    def read(self, folder: Path, scenario: Scenario, dayfirst: bool | None, decimal: str | None) -> pd.DataFrame:
        """A single column is the one series that the model observes, whatever that is called."""
        columns = self.column
        if not isinstance(columns, dict):
            names = series_names(system_of(scenario))
            columns = {names[0] if len(names) == 1 else self.column or "cases": self.column}  # type: ignore[dict-item]
        series = {
            name: read_cases(
                folder / self.file,
                own,
                self.where,
                self.cumulative,
                dayfirst,
                weekly=self.weekly,
                date=self.date,
                decimal=decimal,
            )["cases"]
            for name, own in columns.items()
        }
        frame = pd.DataFrame(series)
        if self.until is not None:
            dated = isinstance(frame.index, pd.DatetimeIndex)
            frame = frame[
                frame.index
                <= (read_dates([self.until], ["until"], dayfirst)[0] if dated else number("until", str(self.until)))
            ]
        return frame.round() if self.round else frame


class StudyFile(_Strict):
    verb: str = "extinction"
    preset: str | None = None
    model: str | None = None
    horizon: float | None = None
    dt: float | None = None
    without_noise: bool = False
    design: str | None = None
    decimal: str | None = None
    start: str | datetime.datetime | datetime.date | None = None
    dayfirst: bool | None = None
    scheduler: str | None = None
    parameters: dict[str, Any] = {}
    initial: dict[str, Any] | str = {}
    grid: dict[str, Any] = {}
    options: dict[str, Any] = {}
    reports: str | None = None
    data: Data | None = None
    output: Output = Output()


def with_dates_read(options: dict[str, Any], dayfirst: bool | None) -> dict[str, Any]:
    """The verbs that take case counts have no `dayfirst` of their own."""
    texts = {key: text for key in ("start", "horizon") if isinstance(text := options.get(key), str)}
    return options | {key: read_dates([text], [key], dayfirst)[0] for key, text in texts.items()}
