"""Tables as pandas, R and spreadsheets write them; dates; and failures to write."""

import datetime
import io
import json
import re
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xarray as xr

import mpoxjax as mx
from mpoxjax.files import workbooks
from mpoxjax.files.designs import read_design, read_schedule

SCENARIO = mx.preset("rahman-4.2")
DESIGN = pd.DataFrame({"eta_3": [0.015, 0.021], "p": [0.25, 0.5]})
NAMED = DESIGN.set_axis(["low", "high"])
WRITTEN = {
    "to_csv": (DESIGN.to_csv(), DESIGN),
    "to_csv, twice": (
        pd.read_csv(io.StringIO(DESIGN.to_csv())).to_csv(index=False),
        DESIGN,
    ),
    "to_csv, one column": (DESIGN[["p"]].to_csv(), DESIGN[["p"]]),
    "to_csv, names": (NAMED.to_csv(), NAMED),
    "write.csv": ('"","eta_3","p"\n"1",0.015,0.25\n"2",0.021,0.5\n', DESIGN),
    "write.csv2": ('"";"eta_3";"p"\n"1";0,015;0,25\n"2";0,021;0,5\n', DESIGN),
    "write.table": ('"eta_3" "p"\n"1" 0.015 0.25\n"2" 0.021 0.5\n', DESIGN),
    "write.table, one column": ('"p"\n"1" 0.25\n"2" 0.5\n', DESIGN[["p"]]),
    "write.table, commas": ('"eta_3","p"\n"low",0.015,0.25\n"high",0.021,0.5\n', NAMED),
    "write.table, no quotes": ("eta_3\tp\n1\t0.015\t0.25\n2\t0.021\t0.5\n", DESIGN),
    "a column of names": ("eta_3,level,p\n0.015,low,0.25\n0.021,high,0.5\n", NAMED),
    "names beside row numbers": (
        ",name,eta_3,p\n0,low,0.015,0.25\n1,high,0.021,0.5\n",
        NAMED,
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("name", WRITTEN)
def test_row_labels(saved, name):
    text, expected = WRITTEN[name]
    pd.testing.assert_frame_equal(read_design(saved(text), SCENARIO), expected)


@pytest.mark.parametrize(
    "text", ["S_r,p\n1,0,5\n2,0,25\n", ",p\n0.015,0.25\n", ",p\n0,0,25\n"]
)
def test_a_cell_that_may_be_a_number_is_never_taken_for_a_label(saved, text):
    with pytest.raises(mx.MpoxjaxError, match="has no name above it"):
        read_design(saved(text), SCENARIO)


@pytest.mark.slow
def test_names_label_tables_results_and_figures(command):
    NAMED.set_axis(["@low", "$high$"]).to_excel("cells.xlsx")
    status, out, _ = command(
        "extinction rahman-4.2 --design cells.xlsx --paths 10 "
        "--out table.csv --plot curve.png"
    )
    assert status == 0 and "$high$" in out
    assert pd.read_csv("table.csv").cell.tolist() == ["'@low", "$high$"]
    result = mx.simulate(SCENARIO, grid=DESIGN.assign(name=["low", "high"]), paths=2)
    assert result.p.sel(cell="high") == 0.5
    assert [text.get_text() for text in mx.plot.lines(result).legends[0].texts][1:] == [
        "lines are means",
        "low",
        "high",
    ]
    assert [
        text.get_text()
        for text in mx.plot.surface(result, "I_r").axes[0].get_yticklabels()
    ] == ["low", "high"]
    curve = mx.plot.extinction_curve(mx.extinction(SCENARIO, grid=NAMED, paths=2))
    assert [text.get_text() for text in curve.axes[0].get_xticklabels()] == [
        "low",
        "high",
    ]


def test_a_formula_that_xlsxwriter_left_at_0_is_refused_by_cell(tmp_path):
    DESIGN.assign(p=[0, "=A3*2"]).to_excel(
        tmp_path / "cells.xlsx", index=False, engine="xlsxwriter"
    )
    with pytest.raises(mx.MpoxjaxError, match="cell B3 was never calculated"):
        read_design(tmp_path / "cells.xlsx", SCENARIO)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_hidden_sheets_and_styled_blanks_are_not_read(tmp_path, state):
    book, path = openpyxl.Workbook(), tmp_path / "cells.xlsx"
    hidden = book.create_sheet("old")
    hidden.sheet_state = state
    hidden.append(["p"])
    hidden.append([0.9])
    book.save(path)
    with pytest.raises(mx.MpoxjaxError, match="on a sheet that is not hidden"):
        read_design(path, SCENARIO)
    book.active.append(["p"])
    book.active.append([0.5])
    for row in (2, 1_000_000):
        book.active.cell(row, 16_384).number_format = "0.0"
    book.save(path)
    assert read_design(path, SCENARIO).p.tolist() == [0.5]
    assert [
        list(rows) for _, rows in workbooks.visible_sheets(path, path.read_bytes())
    ] == [[["p"], [0.5]]]


DATES = [
    ("2022-05-02", "2022-05-31"),
    ("2022/5/2", "2022/5/31"),
    ("20220502", "20220531"),
    ("02/05/2022", "31/05/2022"),
    ("5/2/22", "5/31/22"),
    ("02.05.2022", "31.05.2022"),
    ("2 May 2022", "31st May 2022"),
    ("02-May-22", "31-May-22"),
    ('"May 2, 2022"', '"Tuesday, May 31, 2022"'),
    ("2022-05-02T00:00:00Z", "2022-05-31 12:00 AM"),
]


@pytest.mark.parametrize("dates", DATES, ids=lambda dates: dates[0])
def test_dates(saved, dates):
    path = saved("Date,p\n{},0.1\n{},0.5\n".format(*dates))
    assert read_schedule(path, "p", start="2022-05-01").times.tolist() == [1, 30]
    assert read_schedule(
        path, "p", unit="weeks", start="2022-05-02"
    ).times.tolist() == [0, 29 / 7]


def test_dates_from_pandas(saved, tmp_path):
    series = pd.Series(
        [0.1, 0.5], pd.to_datetime(["2022-05-02 00:00", "2022-05-31 12:00"]), name="p"
    )
    series.to_excel(tmp_path / "table.xlsx")
    start = datetime.date(2022, 5, 1)
    for path in (saved(series.to_csv()), tmp_path / "table.xlsx"):
        assert read_schedule(path, "p", start=start).times.tolist() == [1, 30.5]
    for times in (series.index, series.index.values):
        assert mx.Interpolated(times, series, start=start).times.tolist() == [1, 30.5]


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (
            "01/02/2022,0.1\n01/03/2022,0.5",
            "--start 2022-01-01",
            "could be 1 February or 2 January.*--dayfirst",
        ),
        (
            "13/02/2022,0.1\n02/14/2022,0.5",
            "--start 2022-01-01",
            "line 3: .* does not fit '13/02/2022'",
        ),
        (
            "2022-02-01,0.1\n2022-02-30,0.5",
            "--start 2022-01-01",
            "line 3: .* is not a date",
        ),
        ("44593,0.1", "--start 2022-01-01", "is not a date"),
        (
            "2022-02-02,0.1\n2022-02-01,0.5",
            "--start 2022-01-01",
            "2022-02-01 follows 2022-02-02",
        ),
        ("2022-02-01,0.1", "--start 01/02/2022", "start = '01/02/2022' could be"),
        ("2022-02-01,0.1", "", "--start"),
    ],
)
def test_dates_that_are_wrong_or_ambiguous(command, rows, flags, message):
    Path("p.csv").write_text(f"date,p\n{rows}\n")
    status, _, error = command(f"solve rahman-4.2 --set p=p.csv {flags}")
    assert status == 2
    assert re.search(message, error)


def test_the_order_and_the_start_can_be_given(command):
    Path("p.csv").write_text("date,p\n01/02/2022,0.1\n01/03/2022,0.5\n")
    Path("study.toml").write_text(
        'verb = "solve"\npreset = "rahman-4.2"\nstart = 2022-01-01\n'
        'dayfirst = true\n[parameters]\np = "p.csv"\n'
    )
    flags = "solve rahman-4.2 --set p=p.csv --start 2022-01-01 --no-dayfirst"
    for arguments, times in ((flags, [1, 2]), ("run study.toml", [31, 59])):
        parameters = json.loads(
            json.loads(command(f"{arguments} --json")[1])["attributes"]["parameters"]
        )
        assert parameters["p"]["interpolated"]["times"] == times


def test_the_table_is_printed_when_the_result_cannot_be_written(command, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("invalid engine")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", refuse)
    status, out, error = command("r0 rahman-4.2 --out result.nc")
    assert (
        status == 2
        and "value" in out
        and "Cannot write result.nc: invalid engine" in error
    )


def test_names_that_are_a_total_or_in_an_unknown_code_page(saved):
    with pytest.raises(mx.MpoxjaxError, match="line 4: 'Total' looks like a sum"):
        read_design(saved("name,p\nlow,0.25\nhigh,0.5\nTotal,0.75\n"), SCENARIO)
    path = saved("")
    path.write_bytes("name,p\ngroß,0.25\n".encode("cp1252"))
    with pytest.warns(mx.MpoxjaxWarning, match="not UTF-8"):
        assert read_design(path, SCENARIO).index.tolist() == ["groß"]
