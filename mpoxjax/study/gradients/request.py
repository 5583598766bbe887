"""The parameters to differentiate in, and the estimator of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpoxjax.core.derived import require_underived
from mpoxjax.core.support.arrays import Numbers
from mpoxjax.core.support.errors import InputError
from mpoxjax.study.study import Study
from mpoxjax.system.system import System

GradientLike = bool | str | Sequence[str] | None


class Difference(NamedTuple):
    """How to take finite differences in one parameter."""

    relative_step: float  # as a share of the value, or 0 if the step is absolute
    absolute_step: float  # which also serves for a value of 0
    # The values between which the runs must stay.
    low: float = -np.inf
    high: float = np.inf
    # Whether it has four runs and an error of order 4, and not two and order 2.
    extrapolated: bool = True
    moves_times: bool = False  # of a switch or a scheduled event

    def step(self, value: Numbers) -> np.ndarray:
        relative = self.relative_step * np.abs(value)
        return np.where(relative > 0, relative, self.absolute_step)

    def within(self, other: "Difference") -> "Difference":
        """Return the difference that keeps to the limits of both."""
        return self._replace(
            low=max(self.low, other.low),
            high=min(self.high, other.high),
            moves_times=self.moves_times or other.moves_times,
        )

    def reach(self, value: Numbers) -> np.ndarray:
        """Return how far a central difference goes to either side."""
        return self.step(value) * (2 if self.extrapolated else 1)


@dataclass(frozen=True)
class Gradient:
    """A request for derivatives. Each of `names` has one of three estimators."""

    asked: tuple[str, ...] = ()  # as the user named them
    names: tuple[str, ...] = ()  # the same, by their canonical names
    pathwise: tuple[str, ...] = ()
    scored: tuple[str, ...] = ()
    differenced: tuple[tuple[str, Difference], ...] = ()
    # Whether pathwise derivatives of the extinction probability take a control variate.
    has_control: bool = True

    def __bool__(self) -> bool:
        return bool(self.asked)

    @property
    def computed(self) -> tuple[str, ...]:
        """The names that have an estimator, in the order of the results."""
        return tuple(name for name in self.names if name in self.estimators)

    @property
    def exposed(self) -> tuple[str, ...]:
        """The names that the kernel must hold as values of their own."""
        return tuple(name for name in self.computed if name not in self.scored)

    @property
    def estimators(self) -> dict[str, str]:
        """The name of each parameter's estimator."""
        estimators = dict.fromkeys(self.pathwise, "pathwise")
        estimators |= dict.fromkeys(self.scored, "likelihood ratio")
        return estimators | {name: "differences" for name, _ in self.differenced}

    @property
    def identity(self) -> dict[str, object]:
        """What a checkpoint must match, in the words that stored ones have."""
        differences = [difference for _, difference in self.differenced]
        if self.scored or any(each.extrapolated for each in differences):
            return {"estimators": self.estimators}
        return {"derivatives": "differences"} if differences else {}


def read_gradient(study: Study, gradient: GradientLike) -> Gradient:
    """Check a verb's `gradient`, which is False, True for every parameter, or names."""
    if gradient is False or gradient is None:
        return Gradient()
    system = study.system
    drawn = study.draws.representative().keys() if study.draws else set()
    asked = _asked_parameters(system, gradient)
    if gradient is True:
        asked = tuple(name for name in asked if name not in drawn)

    for name in asked:
        system.parameter(name)  # raises if there is none of this name
        if system.canonical_name(name) in drawn:
            raise InputError(
                f"{name} is drawn, so it has no one value to differentiate at. Give "
                "the model a factor that multiplies it, and differentiate in that."
            )
    require_underived(system.scenario.model, asked, "differentiated")
    names = tuple(map(system.canonical_name, asked))
    return Gradient(asked, names, has_control=not study.inherits_estimators)


def _asked_parameters(system: System, gradient: object) -> tuple[str, ...]:
    if gradient is True:
        return tuple(system.scalars)
    names = [gradient] if isinstance(gradient, str) else gradient
    if not isinstance(names, list | tuple) or not names:
        raise InputError(
            f"gradient = {gradient!r} is not valid. Give True, or a list of parameters."
        )
    # Two spellings of one parameter count once.
    by_canonical_name = {system.canonical_name(name): name for name in names}
    return tuple(by_canonical_name.values())
