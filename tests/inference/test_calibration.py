"""Forecast bands hold the later counts as often as they say."""

import pytest
from calibration import LAST_DAYS, coverage


@pytest.mark.long
@pytest.mark.calibration
@pytest.mark.parametrize(("method", "parameters"), [("ode", 4), ("leap", 2)])
def test_bands_from_before_the_peak(method, parameters):
    share, error = coverage(method, parameters, LAST_DAYS["before the peak"], 40)
    assert share > 0.9 - 2 * error
    # There are enough data sets to tell the two apart.
    assert share > 0.77 + 2 * error
