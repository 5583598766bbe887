"""Parameters that have the name of a model's method, such as `noise` or `drift`.

Such a parameter hides the method. That does no harm while the method is never called.
"""

import dataclasses
import inspect
from collections.abc import Iterable

import equinox as eqx

from mpoxjax.core.parameters import declarations
from mpoxjax.core.support.errors import ModelError, warn

_EQUATIONS = ("flows", "noise", "jumps", "drift", "diffusion")
# A model need not have these, so one that is hidden would be passed over in silence.
_OPTIONAL = ("events", "observe")


def require_values(cls: type) -> None:
    """Keep a new class's field from taking an inherited method as its default.

    The dataclass would then refuse the next field that has no default, and blame that.
    """
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for name in inspect.get_annotations(cls):
        if name in vars(cls):
            fields[name] = vars(cls)[name]
        elif name in _EQUATIONS and not any(map(_gives_default, fields.values())):
            setattr(cls, name, eqx.field())


def _gives_default(declared: object) -> bool:
    if not isinstance(declared, dataclasses.Field):
        return True
    defaults = (declared.default, declared.default_factory)
    return any(default is not dataclasses.MISSING for default in defaults)


def check_method_names(model: eqx.Module, in_use: Iterable[str]) -> None:
    """Refuse a parameter, or any other value, that hides one of the methods in use."""
    title = type(model).__name__
    parameters = declarations(model)
    for name in in_use:
        if name in parameters or not callable(getattr(model, name)):
            raise ModelError(
                f"{title}.{name} is the name of a method that gives a model's "
                f"equations, so it cannot hold a value. Rename it, as in {name}_rate."
            )

    for name in parameters.keys() & {*_EQUATIONS, *_OPTIONAL}:
        methods = [vars(base).get(name) for base in type(model).__mro__]
        methods = [inspect.unwrap(each) for each in methods if callable(each)]
        if name in _OPTIONAL and methods:
            warn(
                f"The parameter {title}.{name} hides the method of that name, which is "
                "left out. Rename the parameter."
            )
        value = vars(model)[name]
        if callable(value) and inspect.unwrap(value) in methods:
            raise ModelError(
                f"The parameter {title}.{name} has the name of a method, and took that "
                "as its default. Give it a value, or rename it."
            )
