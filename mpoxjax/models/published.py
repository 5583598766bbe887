"""What the published models have in common."""

from collections.abc import Callable
from typing import NamedTuple

from mpoxjax.core.scenario import Scenario

RATE, NOISE, RECRUITMENT = "1/day", "1/sqrt(day)", "individuals/day"


class Preset(NamedTuple):
    description: str
    build: Callable[[], Scenario]
    assumed: tuple[str, ...] = ()  # what the paper does not state
