"""The parameters to differentiate in, and the estimator of each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mpoxjax.core.derived import require_underived
from mpoxjax.core.support.errors import InputError
from mpoxjax.study.gradients.differences import Stencil
from mpoxjax.study.study import Study
from mpoxjax.system.system import System

GradientLike = bool | str | Sequence[str] | None


@dataclass(frozen=True)
class Gradient:
    """A request for derivatives. Each of `names` has one of three estimators."""

    asked: tuple[str, ...] = ()  # as the user named them
    names: tuple[str, ...] = ()  # the same, by their canonical names
    pathwise: tuple[str, ...] = ()
    scored: tuple[str, ...] = ()
    differenced: tuple[str, ...] = ()
    stencils: Mapping[str, Stencil] = field(default_factory=dict)  # of the differenced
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
        return estimators | dict.fromkeys(self.differenced, "differences")

    @property
    def identity(self) -> dict[str, object]:
        """What a checkpoint must match, in the words that stored ones have."""
        if self.scored or self.differenced:
            return {"estimators": self.estimators}
        return {}

    def with_differences(self, names: Iterable[str]) -> "Gradient":
        """Return the request with these parameters taken by finite differences."""
        differenced = tuple(dict.fromkeys([*self.differenced, *names]))
        scored = tuple(name for name in self.scored if name not in differenced)
        return replace(self, scored=scored, differenced=differenced)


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
    names: Any = [gradient] if isinstance(gradient, str) else gradient
    is_list = isinstance(names, list | tuple) and len(names) > 0
    if not is_list or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"gradient = {gradient!r} is not valid. Give True, or a list of parameters."
        )
    # Two spellings of one parameter count once.
    by_canonical_name = {system.canonical_name(name): name for name in names}
    return tuple(by_canonical_name.values())
