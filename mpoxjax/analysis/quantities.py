"""Scalar quantities of a model or a scenario, given as functions or by name, and their values over many cells."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mpoxjax
from mpoxjax.core.derived import require_underived
from mpoxjax.core.errors import InputError, MpoxjaxError, unknown_name
from mpoxjax.core.model import Model
from mpoxjax.core.parameters import scalar_values, take_apart
from mpoxjax.core.scenario import Scenario, require_model
from mpoxjax.ensemble.batches import every_column, in_batches
from mpoxjax.ensemble.grid import with_values

NAMED = ("r0", "branching", "endemic", "peak", "final_size")
_LARGEST_BATCH = 1024


@dataclass(frozen=True)
class Quantity:
    name: str
    function: Callable[[Any], Any]
    takes_scenario: bool
    scenario: Scenario  # for a bare model, an empty stand-in
    subject: Model | Scenario

    def __call__(self, values: dict[str, Any]) -> jax.Array:
        return _evaluate(self.function, self.takes_scenario, self.scenario, values)

    @property
    def parameters(self) -> dict[str, Any]:
        return scalar_values(self.scenario.model)

    def over(self, columns: dict[str, np.ndarray], gradient: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """The value in each cell, and if asked its derivatives by (cell, parameter), from one reverse pass."""
        require_underived(self.scenario.model, self.parameters if gradient else (), "ranked")
        # Untraced, so that a mistake can raise, and so that either end of the grid can warn.
        self({name: column[0] for name, column in columns.items()})
        if columns:
            with contextlib.suppress(MpoxjaxError):
                self({name: column[-1] for name, column in columns.items()})
        count = max(map(len, columns.values()), default=1)
        skeleton, numbers = take_apart(self.scenario)
        # A single cell is not compiled, so its quantity may use Python's own `if` and `max`.
        evaluate = functools.partial(
            _compiled if columns else _over_cells, self.function, self.takes_scenario, gradient
        )
        size = min(_LARGEST_BATCH, 1 << (count - 1).bit_length())
        return in_batches(functools.partial(evaluate, skeleton, numbers), every_column(columns, self.parameters), size)


def _evaluate(function: Any, takes_scenario: bool, scenario: Scenario, values: dict[str, Any]) -> jax.Array:
    changed = with_values(scenario, values)
    value = function(changed if takes_scenario else changed.model)
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int) or np.ndim(value):
        raise InputError(f"The quantity returned {value!r}. It must return one number, computed with JAX.")
    return jnp.asarray(value, float)


def _over_cells(function: Any, takes_scenario: bool, gradient: bool, skeleton: Any, numbers: Any, columns: Any) -> Any:
    scenario = skeleton.build(numbers)

    def one(swept: dict[str, Any]) -> tuple[jax.Array, Any]:
        def at(parameters: dict[str, Any]) -> jax.Array:
            return _evaluate(function, takes_scenario, scenario, swept | parameters)

        if not gradient:
            return at({}), None
        parameters = {name: swept.get(name, value) for name, value in scalar_values(scenario.model).items()}
        value, slopes = jax.value_and_grad(at)(parameters)
        return value, jnp.array([slopes[name] for name in parameters])

    try:
        return jax.vmap(one)(columns) if columns else jax.tree.map(lambda leaf: leaf[None], one({}))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The quantity uses a parameter as a plain Python or NumPy number, so it cannot be differentiated or "
            f"vectorised. Write it with jax.numpy. JAX said: {str(error).splitlines()[0]}"
        ) from error


_compiled = jax.jit(_over_cells, static_argnums=(0, 1, 2, 3))


def formula_names(model: Model) -> list[str]:
    """The model's own methods that need no argument."""
    methods = inspect.getmembers(type(model), inspect.isfunction)
    own = [name for name, _ in methods if not name.startswith("_") and not hasattr(Model, name)]
    arguments = {name: inspect.signature(getattr(model, name)).parameters.values() for name in own}
    return [name for name in own if all(argument.default is not argument.empty for argument in arguments[name])]


def read_quantity(quantity: Any, subject: Any) -> Quantity:
    """A function is given what `subject` is, a model or a scenario. A name is a pure verb or a model's formula."""
    given = isinstance(subject, Scenario)
    skeleton, values = take_apart(subject if given else Scenario(require_model(subject), {}, 1))
    scenario = skeleton.build(values)  # with every number as a float64
    if callable(quantity):
        name, function, takes_scenario = getattr(quantity, "__name__", "quantity"), quantity, given
    elif quantity in NAMED:
        name, function, takes_scenario = quantity, getattr(mpoxjax, quantity), given
    elif quantity in formula_names(scenario.model):
        name, function, takes_scenario = quantity, getattr(type(scenario.model), quantity), False
    else:
        raise unknown_name("quantity", quantity, [*NAMED, *formula_names(scenario.model)])
    return Quantity(name, function, takes_scenario, scenario, subject)
