import numpy as np
import pandas as pd
import pytest

import mpoxjax as mx


@pytest.fixture
def read(tmp_path):
    def written(text, **options):
        (tmp_path / "cases.csv").write_text(text.replace("|", "\n"), "utf-8")
        return mx.read_cases(tmp_path / "cases.csv", **options)

    return written


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Date,Cases,Total|05/22/2022,3,3|05/29/2022,NA,3|06/05/2022,1200,9", {}),
        ("week;n|22.05.2022;3|29.05.2022;|05.06.2022;1.200", {"decimal": ","}),
        ("week,cases|2022-W22,1200|2022-W21,|2022-W20,3", {}),
        ("year,week,cases|2022,20,3|2022,21,.|2022,22,1200", {}),
        (
            "date,land,a,b|22 May 2022,España,3,0|22 May 2022,Peru,8,0|29 May 2022,España,,0|5 June 2022,España,1200,0",
            {"column": "a", "where": {"land": "España"}},
        ),
    ],
)
def test_spellings(read, text, options):
    found = read(text, **options)
    assert list(found.index) == list(pd.date_range("2022-05-22", periods=3, freq="7D"))
    np.testing.assert_array_equal(found["cases"], [3, np.nan, 1200])


def test_running_totals(read):
    np.testing.assert_array_equal(read("day,cases|1,5|4,9|5,9|9,20", cumulative=True).cases, [np.nan, 4, 0, 11])
    with pytest.warns(mx.MpoxjaxWarning, match="running total"):
        read("day,cases|" + "|".join(f"{day},{day**2}" for day in range(12)))


def test_weeks_that_are_cut_short_are_not_known(read):
    found = read("date,cases|" + "|".join(f"2022-05-{day},{day % 2}" for day in range(14, 31)), weekly=True)
    assert list(found.index.day) == [15, 22, 29, 5]
    np.testing.assert_array_equal(found.cases, [np.nan, 3, 4, np.nan])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "date,cases|01/02/2022,1|01/03/2022,2",
            {},
            "line 2: .* could be 1 February or 2 January. Say which with dayfirst",
        ),
        ("date,cases,land|2022-05-01,1,A|2022-05-01,2,B", {}, "line 3: 2022-05-01 is on line 2 too. .* --where land=A"),
        (
            "date,cases|2022-05-01,9|2022-05-02,|2022-05-03,7",
            {"cumulative": True},
            "line 4: the cumulative cases falls from 9 to 7",
        ),
        ("date,cases|2022-05-01,-1", {}, "line 2: cases = -1 is no count"),
        ("date,cases|2022-05-01,1|Total,1", {}, "line 3: date = 'Total' is not a date"),
        ("date,a,b|2022-05-01,1,2", {}, "Choose one with column=.*a, b"),
        ("date,cases,land|2022-05-01,1,Spain", {"where": {"land": "spain"}}, "Did you mean 'Spain'"),
        ("date,cases|2022-05-01,1|2022-05-08,1", {"weekly": True}, "cannot be summed by week"),
    ],
)
def test_mistakes_name_the_row_and_the_remedy(read, text, options, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        read(text, **options)
