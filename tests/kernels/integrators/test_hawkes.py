import numpy as np
import pytest
from scipy import stats
from toy_models import assert_within

import mpoxjax as mx

SINGLE, DOUBLE = (
    mx.Hawkes(1.0, 0.5, 1.0, max_size=3),
    mx.Hawkes(0.5, (2.0, 0.06), (5.0, 0.2)),
)


def test_closed_form_means(float64):
    baseline, a, b, t = 1.0, 0.5, 1.0, np.array([0, 0.3, 5, 100])
    count = baseline * t / (1 - a / b) + a * baseline / (a - b) ** 2 * (
        np.exp(-(b - a) * t) - 1
    )
    intensity = baseline / (1 - a / b) + baseline / (1 - b / a) * np.exp(-(b - a) * t)
    np.testing.assert_allclose(SINGLE.mean_count(t), count, rtol=1e-10)
    np.testing.assert_allclose(SINGLE.mean_intensity(t), intensity, rtol=1e-10)
    assert SINGLE.mean_count(100) == pytest.approx(198)
    assert SINGLE.mean_log_jump() == pytest.approx(0.586074, abs=5e-7)


@pytest.mark.parametrize("process", [SINGLE, DOUBLE])
def test_mean_count_and_intensity(process):
    paths, times = 40_000, [0, 1, 7.5, 100]
    result = mx.hawkes(process, 100, paths=paths, times=times)
    assert_within(
        result.count_mean[1:],
        process.mean_count(times)[1:],
        result.count_std[1:] / np.sqrt(paths),
        at_most=0.3,
    )
    assert_within(
        result.intensity_mean[1:],
        process.mean_intensity(times)[1:],
        result.intensity_std[1:] / np.sqrt(paths),
        at_most=0.01,
    )
    assert result.intensity_mean[0] == process.baseline


def test_variance_of_the_count_grows_at_its_long_run_rate():
    result = mx.hawkes(SINGLE, 2000, paths=8000, times=[2000])
    assert_within(result.count_std**2 / 2000, 1 / 0.5**3, 8 * np.sqrt(2 / 8000))


@pytest.mark.parametrize("process", [SINGLE, DOUBLE])
def test_rescaled_gaps_are_independent_exponentials_and_the_paths_agree_with_the_events(
    process,
):
    result = mx.hawkes(process, 500, paths=200, keep=200, times=[123.4, 500])
    gaps = []
    for path in range(200):
        events = result.event_time[path].dropna("event").values
        first = events[
            :300
        ]  # a fixed number, because the gaps that fit in a fixed time are biased short
        ages = np.maximum(first[:, None] - first, 0)
        compensator = process.baseline * first + sum(
            a / b * -np.expm1(-b * ages).sum(1) for a, b in process.kernel
        )
        gaps.append(np.diff(compensator, prepend=0))
        past = events[events <= 123.4]
        assert list(result.count_paths[path].values) == [len(past), len(events)]
        intensity = process.baseline + sum(
            a * np.exp(-b * (123.4 - past)).sum() for a, b in process.kernel
        )
        assert result.intensity_paths[path, 0] == pytest.approx(intensity, rel=1e-9)
    gaps = np.array(gaps)
    assert stats.kstest(gaps.ravel(), "expon").pvalue > 1e-4
    assert_within(
        np.corrcoef(gaps[:, 1:].ravel(), gaps[:, :-1].ravel())[0, 1],
        0,
        gaps.size**-0.5,
        at_most=0.008,
    )


def test_marks_are_capped_and_not_redrawn():
    marks = mx.hawkes(SINGLE, 100, paths=500, keep=500, times=[100]).mark.values
    marks = marks[~np.isnan(marks)]
    assert marks.max() == 3
    assert_within(np.mean(marks == 3), np.exp(-3), np.sqrt(np.exp(-3) / marks.size))
    assert_within(marks.mean(), SINGLE.mean_mark(), marks.std() / np.sqrt(marks.size))


def test_a_grid_with_a_baseline_of_zero():
    result = mx.hawkes(SINGLE, 10, paths=100, keep=1, grid={"baseline": [0, 2]})
    assert (result.count_mean[0] == 0).all()
    assert result.event_time[0].isnull().all()
    np.testing.assert_array_equal(result.intensity_mean[:, 0], [0, 2])
