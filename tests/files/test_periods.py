"""Which period a row of a case file covers, and what its count is."""

import numpy as np
import pandas as pd
import pytest

import mpoxjax as mx

SUNDAYS = ["2025-02-02", "2025-02-09", "2025-02-16"]
SATURDAYS = ["2025-02-08", "2025-02-15", "2025-02-22"]


def warns(message):
    return pytest.warns(mx.MpoxjaxWarning, match=message)


def refuses(message):
    return pytest.raises(mx.MpoxjaxError, match=message)


def days(found):
    return [f"{date:%Y-%m-%d}" for date in found.index]


@pytest.fixture
def read(tmp_path):
    def written(header, cells, counts=None, column="cases", **options):
        rows = zip([header, *cells], [column, *(counts or [1] * len(cells))])
        path = tmp_path / "cases.csv"
        path.write_text("\n".join(f"{cell},{count}" for cell, count in rows), "utf-8")
        return mx.read_cases(path, None if column == "cases" else column, **options)

    return written


@pytest.mark.parametrize(
    "header",
    [
        *(
            "mmwr_week_start",
            "WeekStartDate",
            "weekstart",
            "startdate",
            "Start",
            "from",
        ),
        *("Week commencing", "week beginning", "Week of", "w/c", "first_day_of_week"),
        *(
            "period_start",
            "date_from",
            "Fecha de inicio",
            "inicio_semana",
            "data_iniSE",
        ),
        *("Début de semaine", "semaine du", "Wochenbeginn", "Startdatum", "Woche ab"),
        *("inizio_settimana", "begindatum", "Reporting period start date"),
    ],
)
def test_a_header_can_say_that_dates_are_first_days(read, header):
    assert days(read(header, SUNDAYS)) == SATURDAYS
    assert days(read(header, SUNDAYS, dated="last")) == SUNDAYS


@pytest.mark.parametrize(
    "header",
    [
        *("date", "week", "week_ending", "week_of_onset", "update", "symptom_start"),
        *("fecha_inicio_sintomas", "Erkrankungsbeginn", "date first reported"),
        "week ending (starts on Monday)",
    ],
)
def test_other_dates_are_last_days(read, header):
    assert days(read(header, SUNDAYS)) == SUNDAYS
    assert days(read(header, SUNDAYS, dated="first")) == SATURDAYS


@pytest.mark.parametrize(
    ("header", "first_days", "last_days"),
    [
        ("date", "02-01 02-02 02-05", "02-01 02-02 02-05"),
        ("date", "02-01 02-08 02-22", "02-07 02-14 02-28"),
        ("date", "02-15 02-01", "02-14 02-28"),
        ("date", "01-01 02-01 04-01", "01-31 02-29 04-30"),
        ("date", "01-15 02-15 03-15", "02-14 03-14 04-14"),
        ("date", "01-01 04-01 07-01", "03-31 06-30 09-30"),
        ("date", "03-24T00:00+01:00 03-31T00:00+02:00", "03-30 04-06"),
        ("week_start", "02-01", "02-07"),
        ("week_start", "02-01 02-05 02-19", "02-04 02-11 02-25"),
        ("Monatsanfang", "02-01", "02-29"),
        ("week", "W05 W06", "02-04 02-11"),
        ("month", "01 02", "01-31 02-29"),
    ],
)
def test_the_length_of_a_row(read, header, first_days, last_days):
    found = read(header, [f"2024-{day}" for day in first_days.split()], dated="first")
    assert days(found) == [f"2024-{day}" for day in last_days.split()]


def test_irregular_rows_end_before_the_next(read):
    with warns("the last is taken to end on 2025-02-13"):
        found = read("start", ["2025-02-01", "2025-02-04", "2025-02-09"])
    assert days(found) == ["2025-02-03", "2025-02-08", "2025-02-13"]


def test_months_that_a_spreadsheet_has_turned_into_days(read):
    firsts = ["2025-01-01", "2025-02-01", "2025-03-01"]
    assert days(read("month", firsts)) == ["2025-01-31", "2025-02-28", "2025-03-31"]
    with warns("every date is the first of a month"):
        assert days(read("date", firsts)) == firsts


def test_first_days_with_other_options(read):
    limits = {"since": "2025-02-10", "until": "2025-02-21"}
    found = read("week_start", SUNDAYS, [4, 15, 38], cumulative=True, **limits)
    assert found.cases.to_dict() == {pd.Timestamp("2025-02-15"): 11}
    assert days(read("week_start", SUNDAYS, until="2025-02")) == SATURDAYS
    assert days(read("week_start", [20250202, 20250209, 20250216])) == SATURDAYS
    with warns("spreadsheet's number"):
        assert days(read("week_start", [45690, 45697, 45704])) == SATURDAYS
    with refuses("cannot be summed by week"):
        read("week_start", SUNDAYS, weekly=True)
    with refuses("times and no dates"):
        read("day", [0, 7, 14], dated="first")
    assert list(read("t_from_start", [0, 1], date="t_from_start").index) == [0, 1]
    with refuses("--dated"):
        read("date", SUNDAYS, dated="start")


def test_first_days_in_a_line_list(read):
    cells = [SUNDAYS[0], SUNDAYS[2], SUNDAYS[2]]
    for weekly in (False, True):
        found = read("week_start", cells, count_rows=True, weekly=weekly)
        assert dict(zip(days(found), found.cases)) == dict(zip(SATURDAYS, [1, 0, 2]))
    assert len(read("start_date", cells, count_rows=True)) == 15
    with warns("moves none"):
        read("date", cells, count_rows=True, dated="first")
    with refuses("line 5: the date does not start a week"):
        read("week_start", [*cells, "2025-02-17"], count_rows=True)


@pytest.mark.parametrize(
    ("header", "options"),
    [("SE", {}), ("SEM_NOT", {}), ("time", {}), ("periodo", {"date": "periodo"})],
)
def test_years_with_weeks_are_never_times(read, header, options):
    found = read(header, [202452, 202501], weeks="mmwr", **options)
    assert days(found) == ["2024-12-28", "2025-01-04"]
    with warns("ISO weeks"):
        found = read(header, [202452, 202501], **options)
    assert days(found) == ["2024-12-29", "2025-01-05"]


def test_week_numbers_beside_a_year(read):
    found = read("ano,SE", ["2024,52", "2025,1"], date="SE", weeks="mmwr")
    assert days(found) == ["2024-12-28", "2025-01-04"]
    with refuses("week 1 follows week 52"):
        read("SE", [52, 1], date="SE")
    with warns("read as a year and a month"):
        assert days(read("x", [202501], date="x")) == ["2025-01-31"]


@pytest.mark.parametrize(
    "cells", [[2452, 2501], [2024.52, 2025.01], [522024, 12025], [20248, 20249]]
)
def test_other_numbers_for_weeks_do_not_pass_for_times(read, cells):
    with refuses("is no week of a year"):
        read("x", cells, date="x", weeks="iso")
    with refuses("is no week of a year"):
        read("week", cells)
    with warns("is read as a plain time"):
        read("x", cells, date="x")
    assert list(read("time", cells).index) == sorted(cells)


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize(
    ("header", "cells", "bad"),
    [
        ("date", [45000, 45007, 45014], "2023-03-30 / 2023-04-05"),
        ("date", [45000, 45007, 45014], 4502),
        ("date", [20230301, 20230302, 20230303], 2023034),
        ("day", [1, 2, 3], "4-5"),
        ("SE", [202451, 202452, 202501], "2025O2"),
        ("week", [202451, 202452, 202501], 2025),
        ("month", ["May-22", "Jun-22", "Jul-22"], "Agu-22"),
        ("onset", SUNDAYS, "2025-02-30"),
    ],
)
def test_the_bad_cell_is_the_one_named(read, header, cells, bad, row):
    with refuses(f"line {row + 2}: {header} = '{bad}' is not"):
        read(header, [*cells[:row], bad, *cells[row:]])


@pytest.mark.filterwarnings("ignore:.*(cut short|a week or more apart|moves none)")
@pytest.mark.parametrize("dated", [None, "first"])
@pytest.mark.parametrize("gaps", [[3, 4] * 4, [2] * 12, [9, 1, 16, 5, 11], [7, 3, 7]])
def test_sparse_days_are_summed_by_week(read, gaps, dated):
    dates = pd.Timestamp("2025-02-03") + pd.to_timedelta(np.cumsum([0, *gaps]), "D")
    found = read("date", dates.date, weekly=True, dated=dated)
    by_week = np.bincount(np.cumsum([0, *gaps]) // 7)
    np.testing.assert_array_equal(found.cases[:-1], by_week[:-1])


@pytest.mark.parametrize("gaps", [[7, 7, 8, 6, 7], [14, 14], [31, 28, 31]])
def test_weeks_and_months_are_not_summed_as_days(read, gaps):
    dates = pd.Timestamp("2025-01-15") + pd.to_timedelta(np.cumsum([0, *gaps]), "D")
    with refuses("cannot be summed by week"):
        read("date", dates.date, weekly=True)


def test_corrections_do_not_hide_running_totals(read):
    totals = [20 + 30 * day for day in range(20)]
    for day in (6, 11, 17):
        totals[day] = totals[day - 1] - 4
    with warns("running total"):
        read("day", range(20), totals)
    with warns("running total"):
        read("day", range(6), [3, 9, 20, 19, 31, 40], column="casos_acumulados")


@pytest.mark.parametrize("column", ["cases", "total_new_cases"])
def test_a_growing_outbreak_is_no_running_total(read, column):
    counts = [1, 3, 2, 5, 8, 7, 13, 20, 31, 45, 70, 110, 160, 240, 390]
    assert list(read("day", range(15), counts, column=column).cases) == counts
