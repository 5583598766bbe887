"""Reading what a model may or may not declare, without hiding its author's errors."""

import inspect
from collections.abc import Callable, Iterator, ValuesView

from mpoxjax.core.support.errors import ModelError


def declared(model: object, name: str) -> object:
    """Return the attribute, or None. What a generator yields comes as a tuple.

    `getattr` with a default would take a misspelling inside a property for the lack of
    that property.
    """
    if not declares(model, name):
        return getattr(model, name, None)

    value = getattr(model, name)
    if isinstance(value, Iterator) and value is inspect.getattr_static(model, name):
        raise ModelError(
            f"{type(model).__name__}.{name} is a generator, which can be read only "
            "once. Give a tuple."
        )
    return gathered(value)


def declares(model: object, name: str) -> bool:
    """Test whether the model has this attribute, without running a property."""
    return name in vars(model) or hasattr(type(model), name)


def gathered(value: object) -> object:
    """Return an iterator or a set of names as a tuple, and anything else as it is."""
    if isinstance(value, Iterator | ValuesView):
        return tuple(value)
    if isinstance(value, set | frozenset) and all(isinstance(v, str) for v in value):
        return tuple(sorted(value))
    return value


def is_method(model: object, name: str) -> bool:
    """Test for a method. A field that holds a function is a parameter instead."""
    return name not in vars(model) and callable(getattr(type(model), name, None))


def takes_arguments(function: Callable[..., object], count: int) -> bool:
    """Test whether it can be called with this many, as far as its signature shows."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in function may have none
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def required_arguments(method: Callable[..., object]) -> list[str]:
    """Return the names of the arguments that have no default."""
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [
        name
        for name, argument in inspect.signature(method).parameters.items()
        if argument.default is argument.empty and argument.kind not in variadic
    ]
