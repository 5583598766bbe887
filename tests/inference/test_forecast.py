"""A forecast's rows, its changes, its scores, and what it takes from a fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fitted_models import Arrivals
from scipy import stats
from toy_models import assert_within

import mpoxjax as mx

STEADY = mx.Scenario(Arrivals(10.0), {}, 8, dt=1)
DAILY = pd.DataFrame({"cases": [9, 12, 10, 9]}, [1, 2, 3, 4])
REPORTS = 200 * 16  # that a forecast by "ode" draws for each row


def assert_poisson_means(result, means):
    means = np.asarray(means, float)
    assert_within(result.forecast_mean[:, 0], means, np.sqrt(means / REPORTS))


def test_rows_go_on_as_the_latest_reports_do():
    times = np.array([*range(1, 15), 21, 28, 35])
    data = pd.DataFrame({"cases": 10 * np.diff(times, prepend=0)}, times)
    future = mx.forecast(STEADY, data, horizon=49).sel(time=slice(36, None))
    assert future.time.values.tolist() == [42, 49]
    assert_poisson_means(future, [70, 70])


@pytest.mark.slow
def test_months_are_calendar_months():
    months = pd.period_range("2022-01", "2022-04", freq="M")
    data = pd.DataFrame({"cases": 10 * months.days_in_month}, months)
    terms = mx.likelihood(STEADY, data, start="2021-11-15").terms
    np.testing.assert_allclose(terms, stats.poisson.logpmf(data.cases, data.cases))
    ahead = mx.forecast(STEADY, data, start="2021-11-15", horizon="2022-07-31")
    assert ahead.date.values[4:].tolist() == ["2022-05-31", "2022-06-30", "2022-07-31"]
    assert_poisson_means(ahead, [310, 280, 310, 300, 310, 300, 310])


@pytest.mark.parametrize("method", ["ode", "euler"])
def test_changes_hold_after_the_last_report(method):
    draws = pd.DataFrame({"rate": [10.0], "share": [1.0]})
    changes = {"rate": 4.0, "share": 0.5}
    ahead = mx.forecast(STEADY, DAILY, draws, changes=changes, method=method)
    assert_poisson_means(ahead, [10] * 4 + [2] * 4)


class Culled(mx.Model):
    day: float
    compartments, infected = ("I",), ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", 10.0)]

    def events(self):
        return [mx.Transfer("I", None, 1.0, at=self.day)]

    def observe(self, t, y, incidence):
        return {"cases": mx.Poisson(y.I)}


@pytest.mark.long
@pytest.mark.parametrize("method", ["ode", "euler"])
def test_a_drawn_or_changed_day_of_a_campaign(method):
    scenario = mx.Scenario(Culled(50.0), {}, 4, dt=1)
    data = pd.DataFrame({"cases": [10, 5]}, [1, 2])

    def forecast(**changes):
        return mx.forecast(
            scenario, data, {"day": [1.5]}, method=method, changes=changes
        )

    assert_poisson_means(forecast(), [10, 5, 15, 25])
    assert_poisson_means(forecast(day=2.25), [10, 5, 7.5, 17.5])
    assert_poisson_means(forecast(day=1.75), [10, 5, 15, 25])  # it is past already


def test_later_counts_are_scored():
    later = pd.DataFrame({"cases": [10, np.nan, 30]}, [5, 6, 7])
    ahead = mx.forecast(STEADY, DAILY, later=later)
    np.testing.assert_array_equal(ahead.later[4:, 0], [10, np.nan, 30, np.nan])
    assert (
        ahead.coverage.sel(band=[0.5, 0.95], series="cases").values.tolist()
        == [0.5] * 2
    )

    # The definition by intervals: equations 1 and 2 of Bracher and others.
    lowest, low, median, high, highest = ahead.forecast_quantiles.sel(time=7).values
    score = abs(30 - median) / 2
    for alpha, lower, upper in ((0.05, lowest, highest), (0.5, low, high)):
        score += alpha / 2 * (upper - lower + 2 / alpha * (30 - upper))
    np.testing.assert_allclose(ahead.score.sel(time=7), score / 2.5)
    legend = mx.plot.forecast(ahead).legends[0]
    assert {"later", "end of the data"} <= {text.get_text() for text in legend.texts}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"later": DAILY}, "not after the last row"),
        ({"changes": {"I": 3}}, "a count and not a parameter"),
        ({"changes": {"rat": 3}}, "Did you mean 'rate'"),
        ({"changes": {"rate": -1}}, "rate = -1 is not valid"),
        ({"changes": {"rate": mx.Seasonal(1, 0.5)}}, "value of another kind"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        mx.forecast(STEADY, DAILY, **options)


def test_later_counts_after_a_gap_warn():
    with pytest.warns(mx.MpoxjaxWarning, match="all the cases since time 4"):
        mx.forecast(STEADY, DAILY, later=pd.DataFrame({"cases": [10]}, [8]))


@pytest.mark.slow
def test_a_fit_overrides_nothing_in_silence(command, tmp_path):
    (tmp_path / "model.py").write_text(
        "import mpoxjax as mx\nfrom fitted_models import Arrivals\n"
        "scenario = mx.Scenario(Arrivals(1.0), {}, 6, dt=1)\n"
    )
    rows = "".join(f"2022-06-0{day},{10 + day % 2}\n" for day in range(1, 9))
    (tmp_path / "cases.csv").write_text("date,cases\n2022-05-01,900\n" + rows)
    data = "model.py:scenario --data cases.csv --since 2022-06-01 --until 2022-06-04"
    fit = f"fit {data} --start 2022-05-31 --estimate rate=0:100 --out fit.nc"
    assert command(fit)[0] == 0

    forecast = f"forecast {data} --fitted fit.nc"
    status, _, error = command(f"{forecast} --set rate=0.5")
    assert (status, "--change" in error) == (2, True)
    status, _, error = command(f"{forecast} --start 2022-05-30")
    assert (status, "the fit counts time from 2022-05-31" in error) == (2, True)
    scenario = mx.Scenario(Arrivals(0.5), {}, 6)
    with pytest.warns(mx.MpoxjaxWarning, match="changes={'rate': 0.5}"):
        mx.forecast(scenario, DAILY, xr.load_dataset("fit.nc"))

    status, out, error = command(f"{forecast} --change rate=0.5 --out ahead.nc")
    assert (status, error, "mean_score" in out) == (0, "", True)
    ahead = xr.load_dataset("ahead.nc")
    assert ahead.later.values[4:, 0].tolist() == [11, 10, 11, 10]
    assert_poisson_means(ahead.isel(time=slice(4, None)), [0.5] * 4)
    assert command("run ahead.nc --model model.py:scenario")[1] == out


def test_a_band_reaches_every_future_that_fits_as_well():
    """The data fix rate * share, and with all reported the future is the rate."""
    rates = np.append(np.full(199, 20.0), 100.0)
    sample = {"rate": rates, "share": 10 / rates}
    options = {"changes": {"share": 1.0}, "quantiles": [0.05, 0.95]}
    by_volume = mx.forecast(STEADY, DAILY, sample, **options)
    by_profile = mx.forecast(STEADY, DAILY, {"sample": sample}, **options)
    # The 95% quantile of 512 draws has this standard error, in standard deviations.
    error = np.sqrt(0.05 * 0.95 / 512) / stats.norm.pdf(stats.norm.ppf(0.95))
    for result, mean in ((by_volume, 20), (by_profile, 100)):
        upper = result.forecast_quantiles.sel(quantile=0.95, time=8)
        assert_within(upper, stats.poisson(mean).ppf(0.95), error * np.sqrt(mean))


@pytest.mark.parametrize(("last_count", "particles"), [(9, 256), (26, 1024)])
def test_the_default_takes_more_particles_if_few_explain_a_row(last_count, particles):
    class Counted(Arrivals):
        def observe(self, t, y, incidence):
            return {"cases": mx.Normal(incidence["arrivals"], 2.0)}

    scenario = STEADY.replace(model=Counted(10.0))
    data = pd.DataFrame({"cases": [9, last_count]}, [1, 2])
    options = {"method": "leap", "samples": 8}
    xr.testing.assert_equal(
        mx.forecast(scenario, data, **options),
        mx.forecast(scenario, data, particles=particles, **options),
    )
