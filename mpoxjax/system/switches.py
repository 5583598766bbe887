"""The switches in a model's own code: the operations at which its equations can jump.

A switch turns a number that moves smoothly, its margin, into one that moves in steps,
its mode. In `where(y.I > level, a, b)` the margin is `y.I - level`, and the mode is
true or false. In `floor(t / 7)` they are `t / 7` and the week.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from mpoxjax.core.tracing.graph import Node, apply_equation, array_type
from mpoxjax.core.tracing.rewriting import operations_within, scan_counts

_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
_ROUNDINGS = ("floor", "ceil", "round", "sign", "convert_element_type")
# These choose among several numbers, so no one margin says when they switch.
_CHOICES = ("argmax", "argmin", "sort", "top_k")
# Loops that were not unrolled. The switches within them cannot be seen.
_LOOPS = ("while", "scan")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_LONGEST_UNROLLED = 64  # passes of a loop, which is more than any binary search takes

# A function with none of these has no switch, apart from a cast to a whole number.
SWITCHING = frozenset({*_COMPARISONS, *_ROUNDINGS, *_CHOICES, "rem"})


def switches_in(roots: Iterable[Node]) -> list[Node]:
    """Return the switches that move with time or state, each after those it reads.

    The roots must come from the trace of a `laid_open` function.
    """
    switches = []
    seen = set()
    pending = [(root, False) for root in roots]
    while pending:
        node, is_expanded = pending.pop()
        if is_expanded and _is_switch(node):
            switches.append(node)
        elif node.depends and node not in seen:
            seen.add(node)
            pending.append((node, True))
            # What is left of `jnp.interp` is continuous, although it searches a table.
            pending += [(each, False) for each in node.table or node.arguments]
    return switches


def has_margin(switch: Node) -> bool:
    """Whether it is known at what value the switch changes its mode."""
    return switch.operation in (*_COMPARISONS, *_ROUNDINGS)


def is_hidden(switch: Node) -> bool:
    """Whether this is the result of a loop, which may move smoothly too."""
    return switch.operation in _LOOPS


def margin_of(switch: Node, arguments: Sequence[Array]) -> Array:
    """Return the switch's margin, or if it has none, a number with the same inputs."""
    if switch.operation in _COMPARISONS:
        return arguments[0] - arguments[1]
    if has_margin(switch):
        return arguments[0]
    total = sum(jnp.sum(each, dtype=float) for each in arguments)
    return jnp.broadcast_to(total, mode_type(switch).shape)


def mode_type(switch: Node) -> jax.ShapeDtypeStruct:
    return array_type(switch.equation.outvars[switch.index])


def _is_switch(node: Node) -> bool:
    if not node.equation or node.table:
        return False
    if node.operation in _LOOPS:
        return holds_switch(node.equation)
    if node.operation in _CHOICES and _is_real(mode_type(node)):
        return False  # sorted numbers move continuously, unlike their order
    return can_jump(node.equation)


def _is_real(array: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def can_jump(equation: JaxprEqn) -> bool:
    """Whether the operation's result jumps as its arguments change."""
    name = equation.primitive.name
    if name not in SWITCHING or not _is_real(array_type(equation.invars[0])):
        return False
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    return True


def holds_switch(equation: JaxprEqn) -> bool:
    """Whether a call, a loop or a conditional holds an operation that can jump."""
    return any(map(can_jump, operations_within(equation)))


def laid_open(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return the same function, written so that its graph shows every switch.

    Calls, conditionals and short loops are written out. A remainder becomes a rounded
    quotient, and a step in a table of `jnp.interp` becomes a comparison.
    """

    def call(*arguments: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _run(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _run(closed: ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs]))

    def read(variable: PyTree) -> Array:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    name = equation.primitive.name
    settings = equation.params
    if name == "rem" and can_jump(equation):
        dividend, divisor = inputs
        # The quotient is rounded towards 0.
        quotient = lax.convert_element_type(lax.div(dividend, divisor), jnp.int32)
        return [dividend - divisor * quotient.astype(jnp.result_type(dividend))]
    if name == "abs":  # which is continuous, but makes a jump in abs(x) / x
        (x,) = inputs
        return [jnp.where(x >= 0, x, -x)]
    if not holds_switch(equation):
        return apply_equation(equation, inputs)

    if settings.get("name") == "_interp" and len(inputs) == 3:
        return [_interpolated(*inputs)]
    if name in _CALLS:
        return _run(_called(equation), inputs)
    if name == "cond":
        index, *operands = inputs
        by_branch = [_run(branch, operands) for branch in settings["branches"]]
        return [lax.select_n(index, *cases) for cases in zip(*by_branch)]
    if name == "scan" and 0 < settings["length"] <= _LONGEST_UNROLLED:
        return _unrolled(equation, inputs)
    return apply_equation(equation, inputs)


def _called(equation: JaxprEqn) -> ClosedJaxpr:
    inner = equation.params.get("call_jaxpr") or equation.params["jaxpr"]
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, ())


def _unrolled(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    settings = equation.params
    fixed, carried = scan_counts(equation)
    constants, rest = inputs[:fixed], inputs[fixed:]
    carry, columns = rest[:carried], rest[carried:]

    order = slice(None, None, -1 if settings["reverse"] else 1)
    rows = []
    for i in range(settings["length"])[order]:
        row = [column[i] for column in columns]
        outputs = _run(settings["jaxpr"], [*constants, *carry, *row])
        carry = outputs[:carried]
        rows.append(outputs[carried:])
    return [*carry, *map(jnp.stack, zip(*rows[order]))]


def _interpolated(x: Array, knots: Array, values: Array) -> Array:
    """Return `jnp.interp` as a continuous part, and a step at each repeated knot."""
    if not isinstance(knots, jax.core.Tracer) and np.diff(knots).all():
        return jnp.interp(x, knots, values)
    is_step = jnp.diff(knots) == 0
    steps = jnp.where(is_step, jnp.diff(values), 0)
    continuous = jnp.interp(x, knots, values - jnp.cumsum(jnp.append(0, steps)))

    beside_x = functools.partial(jnp.expand_dims, axis=range(jnp.ndim(x)))
    places = jnp.where(is_step, knots[1:], jnp.inf)
    is_passed = jnp.expand_dims(x, -1) >= beside_x(places)
    return continuous + jnp.where(is_passed, beside_x(steps), 0).sum(-1)
