"""Compiling the functions that solve the ODE, so that they are quick and are stored."""

import functools
import importlib.metadata
from collections.abc import Callable, Hashable

import jax
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from mpoxjax.core.support.devices import default_platform
from mpoxjax.core.tracing.rewriting import (
    changed_within,
    is_loop,
    operations_in,
    operations_within,
    rewritten,
)
from mpoxjax.kernels.backends.cpu import (
    is_tuned,
    options_for_many_operations,
)
from mpoxjax.kernels.backends.cpu_loops import (
    has_emittable_loops,
    with_loops_as_functions,
)
from mpoxjax.kernels.store import StoredFunction
from mpoxjax.system.structure import Structure

# Their code is compiled too, so another version of any makes a stored function stale.
_LIBRARIES = ("diffrax", "equinox", "optimistix", "lineax", "blackjax")
_VERSIONS = tuple(map(importlib.metadata.version, _LIBRARIES))


def compiled_solves(
    function: Callable[..., PyTree], made_from: Hashable | None = None
) -> StoredFunction:
    """Compile a function that may solve the ODE. The result takes no traced values.

    It is tuned for this thread's platform, so a cache of it needs that in its key. It
    is stored if `made_from` is given, as for a `StoredFunction`.
    """
    platform = default_platform()
    if is_tuned(platform):
        function = rewritten(function, _with_solves_as_functions)
    return StoredFunction(function, made_from, options_for_many_operations(platform))


def stored_solves(
    function: Callable[..., PyTree], structure: Structure, *static: Hashable
) -> StoredFunction:
    """Compile and store a function of this package, whose first arguments are `static`.

    `structure` is that of the model which it solves.
    """
    return _stored_solves(function, structure, static, default_platform())


@functools.lru_cache(maxsize=64)
def _stored_solves(
    function: Callable[..., PyTree],
    structure: Structure,
    static: tuple[Hashable, ...],
    platform: str,
) -> StoredFunction:
    made_from = (function, structure, static, _VERSIONS)
    return compiled_solves(functools.partial(function, *static), made_from)


def map_solves(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Return `jax.vmap(function)(rows)`, within a function for `compiled_solves`.

    A solver that is one machine function is quickest on one row after another. Any
    other shares the cost of XLA's runtime by taking the rows side by side.
    """
    jitted = jax.jit(function)
    if is_tuned(default_platform()):
        first_row = jax.tree.map(lambda column: column[0], rows)
        operations = operations_in(jitted.trace(first_row).jaxpr.jaxpr)
        solves = list(filter(_is_solve, operations))
        if solves and all(map(has_emittable_loops, solves)):
            return lax.map(jitted, rows)
    return jax.vmap(jitted)(rows)


def _is_solve(equation: JaxprEqn) -> bool:
    return equation.params.get("name") == "integrate"  # of ode.py


def _with_solves_as_functions(equation: JaxprEqn) -> JaxprEqn:
    """Make machine functions of the loops in a solve, and of those around one."""
    is_around = is_loop(equation) and any(map(_is_solve, operations_within(equation)))
    if is_around or _is_solve(equation):
        return with_loops_as_functions(equation)
    return changed_within(equation, _with_solves_as_functions)
