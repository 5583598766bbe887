"""A model with its start and its horizon."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from mpoxjax.core.checks import check_range, check_single, is_traced, positive_number
from mpoxjax.core.derived import refreshed
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError, unknown_name
from mpoxjax.core.model import Model, check_parameters, compartment_index, without_noise
from mpoxjax.core.parameters import declarations, is_number, scalar_values, with_fields
from mpoxjax.core.validation import check_equations


class Scenario(eqx.Module):
    """A model, its initial state and the time to run for.

    `initial` maps compartments to counts; those left out start at 0. `dt` is the longest step of the stochastic
    schemes, and by default follows from the model's rates.
    """

    model: Model
    initial: dict[str, Any]
    horizon: float = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def __init__(
        self, model: Model, initial: Mapping[str, Any] | Sequence[Any], horizon: float, dt: float | None = None
    ) -> None:
        self.model = require_model(model)
        self.initial = dict.fromkeys(model.compartments, 0.0) | read_counts(model, initial, "initial")
        self.horizon = positive_number("horizon", horizon)
        self.dt = None if dt is None else positive_number("dt", dt)
        check_parameters(model)
        outline(model)
        if not is_traced((model, self.initial)):
            check_equations(model, self.counts, self.horizon)

    @property
    def counts(self) -> list[Any]:
        """The initial state in the order of the compartments."""
        return [self.initial[name] for name in self.model.compartments]

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with other parameters, initial counts, `initial`, `horizon` or `dt`.

        `initial` changes only the compartments that it names. A dotted name, passed as `**{"p.start": 30}`, sets
        one number of a time-varying parameter. `model` swaps the whole model.
        """
        model = self.model
        if "model" in changes and "model" not in declarations(model):
            model = require_model(changes.pop("model"))
        initial = self.initial | read_counts(model, changes.pop("initial", {}), "initial")
        horizon, dt = changes.pop("horizon", self.horizon), changes.pop("dt", self.dt)
        original, parameters = model, {}
        for name, value in sorted(changes.items(), key=lambda change: change[0].count(".")):
            if name in model.compartments:
                initial[name] = value
            else:
                model, parameters[name] = _with_parameter(model, name, value), value
        return Scenario(refreshed(original, parameters), initial, horizon, dt)

    def without_noise(self) -> "Scenario":
        """A copy in which the Brownian noise and the jumps are switched off."""
        return with_fields(self, {"model": without_noise(self.model)})


def _with_parameter(model: Model, name: str, value: Any) -> Model:
    known = dict.fromkeys([*declarations(model), *scalar_values(model)])
    if name not in known:
        raise unknown_name("parameter or compartment", name, [*known, *model.compartments, "horizon", "dt"])
    current: Any = scalar_values(model).get(name, getattr(model, name, None))
    if not callable(value) and (callable(current) or (is_number(current) and np.ndim(current) == 0)):
        check_single(name, value)
    return with_fields(model, {name: value})


def read_counts(model: Model, counts: Mapping[str, Any] | Sequence[Any], argument: str) -> dict[str, Any]:
    """Checked counts by compartment, from a mapping or from one value a compartment."""
    if hasattr(counts, "items"):
        counts = dict(counts.items())
    elif (isinstance(counts, list | tuple) or getattr(counts, "ndim", 0) > 0) and len(counts) == len(
        model.compartments
    ):
        counts = dict(zip(model.compartments, counts))
    else:
        raise InputError(
            f"{argument} = {counts!r} is not valid. Give a dict of counts for {', '.join(model.compartments)}."
        )
    for name, count in counts.items():
        compartment_index(model, name)
        check_single(f"{argument} {name}", count)
        check_range(f"{argument} {name}", count, 0)
    return {name: count if is_traced(count) else float(count) for name, count in counts.items()}


def require_model(model: Any) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, Scenario):
        raise InputError("A model is needed here, not a scenario. Pass scenario.model.")
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"{model.__name__} is a class. Call it with its parameters, as in {model.__name__}(...).")
    raise InputError(f"A model is needed here, not {model!r}. Write a subclass of mpoxjax.Model.")


def require_scenario(scenario: Any) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str):
        raise InputError(f"A scenario is needed here, not text. Use mpoxjax.preset({scenario!r}).")
    raise InputError(
        f"A scenario is needed here, not a {type(scenario).__name__}. Use mpoxjax.Scenario(model, initial, horizon)."
    )
