import pytest

from random_models.ode_derivatives import check


@pytest.mark.parametrize("seed", [1, 71])  # they compile once, and 71 found a fault
@pytest.mark.slow
def test_a_random_model_with_switches_has_the_derivatives_of_differences(seed):
    assert set(check(seed).values()) <= {"right", "kink"}
