"""What every scheme is given and must provide."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from mpoxjax.core.equations import Equations, State


class Step(NamedTuple):
    start: Any
    end: Any  # a hair before start + size, so that a parameter which switches there still has its old value
    size: Any
    odd: Any  # alternates from step to step
    dw: Sequence[Any]  # the Brownian increments
    spare: Sequence[Any] = ()  # further standard normals, for a scheme that asks for them


@dataclass(frozen=True)
class Scheme(abc.ABC):
    name: ClassVar[str]
    spares_per_motion: ClassVar[int] = 0
    wants_commuting_noise: ClassVar[bool] = False
    relative_cost: ClassVar[int] = 1  # sizes the stretches between checks for an interrupt

    @abc.abstractmethod
    def advance(self, equations: Equations, step: Step, y: State) -> State:
        """One path's state at the end of the step."""
