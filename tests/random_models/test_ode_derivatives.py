import pytest

from random_models.ode_derivatives import check


@pytest.mark.parametrize("seed", [1, 15])  # of one kind, so that they compile once
@pytest.mark.slow
def test_a_random_model_with_switches_has_the_derivatives_of_differences(seed):
    assert set(check(seed).values()) <= {"right", "kink"}
