"""Forecast bands hold the later counts as often as they say."""

import pytest
from calibration import LAST_DAYS, coverage


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "parameters", "data_sets"), [("ode", 4, 40), ("leap", 2, 20)]
)
def test_bands_from_before_the_peak(method, parameters, data_sets):
    share, error = coverage(method, parameters, LAST_DAYS["before the peak"], data_sets)
    assert share > 0.9 - 2 * error
    # There are enough data sets to tell the two apart.
    assert share > 0.77 + 2 * error
