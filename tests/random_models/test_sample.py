import pytest

from random_models.checks import check


@pytest.mark.parametrize("seed", [*range(6), 45, 53])  # the last two once found faults
def test_a_random_model_is_right_at_default_settings(seed):
    assert check(seed) in ("positive", "conservative")
