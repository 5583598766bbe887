"""Finding and changing the operations of a traced function, at any depth."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import PyTree

# It returns the very same equation if there is nothing to change.
Change = Callable[[JaxprEqn], JaxprEqn]


def operations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield all the operations of a jaxpr, in nested calls too."""
    for equation in jaxpr.eqns:
        yield equation
        yield from operations_within(equation)


def operations_within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield all the operations inside a call, a loop or a conditional."""
    for inner in jaxprs_in_params(equation.params):
        yield from operations_in(inner)


def operation_names(jaxpr: Jaxpr) -> frozenset[str]:
    """Return the names of all the primitives in a jaxpr, in nested calls too."""
    return frozenset(equation.primitive.name for equation in operations_in(jaxpr))


def is_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("while", "scan")


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's operands are fixed, and how many more are carried.

    Versions of JAX record that differently. In all of them, the body sees the arrays
    that are scanned or stacked with one axis less.
    """
    body = equation.params["jaxpr"]

    def unchanged(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == kind.ndim for atom, kind in zip(outside, inside))

    carried = unchanged(equation.outvars, body.out_avals)
    return unchanged(equation.invars, body.in_avals) - carried, carried


def rewritten(function: Callable[..., PyTree], change: Change) -> Callable[..., PyTree]:
    """Return the function, with `change` made to each operation of its trace."""

    def call(*arguments: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        changed = jaxpr_as_fun(_changed_jaxpr(closed, change))
        outputs = changed(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def changed_within(equation: JaxprEqn, change: Change) -> JaxprEqn:
    """Make the change to the operations inside a call, a loop or a conditional."""
    settings = {}
    for name, setting in equation.params.items():
        if isinstance(setting, ClosedJaxpr):
            setting = _changed_jaxpr(setting, change)
        elif name == "branches":
            setting = tuple(_changed_jaxpr(branch, change) for branch in setting)
        settings[name] = setting

    if all(map(operator.is_, settings.values(), equation.params.values())):
        return equation
    return equation.replace(params=settings)


def _changed_jaxpr(closed: ClosedJaxpr, change: Change) -> ClosedJaxpr:
    equations = list(map(change, closed.eqns))
    # JAX lowers a jaxpr once, however often it is called, unless it has been copied.
    if all(map(operator.is_, equations, closed.eqns)):
        return closed
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)
