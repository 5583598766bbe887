"""Checks on numbers, and the limits on a request.

They use NumPy alone, so nothing is compiled.
"""

import contextlib
import math
import numbers
from collections.abc import Iterator
from contextvars import ContextVar
from typing import SupportsInt, TypeGuard

import jax
import numpy as np

from mpoxjax.core.support.errors import InputError, LimitError

MAX_SEED = 2**63 - 1
# The random number generator's counter has two 32-bit words. One is the path's number.
# The other has 23 bits for the step or Hawkes event, and 8 for the pair of normals.
MAX_PATHS = 4_000_000_000
MAX_STEPS = 8_000_000
MAX_NORMALS = 512
MAX_CELLS = 1_000_000
MAX_TIMES = 1_000_000
MAX_BYTES = 4 * 2**30

_GIB = 2**30
_BYTES_PER_VALUE = 8
_LONGEST_QUOTE = 60  # characters of a user's value, in a message
_CLAIMED: ContextVar[dict[str, float]] = ContextVar("bytes for each part of a request")


def is_traced(tree: object) -> bool:
    """Test whether any leaf is a JAX tracer, whose value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_being_traced(arguments: object) -> bool:
    """Whether a call with these arguments lies inside one of JAX's transformations."""
    # Inside `jit` even a new constant is traced, though the arguments may not be.
    return is_traced((arguments, jax.device_put(0)))


def as_numbers(name: str, value: object) -> np.ndarray:
    """Return `value` as float64, refusing text, truth values and complex numbers."""
    array = _as_array(value)
    if array is None or array.dtype.kind not in "iuf":
        raise InputError(
            f"{name} = {_quoted(value)} is not a number. Give real numbers only."
        )
    return array.astype(float)


def is_numeric(value: object) -> bool:
    """Test for real numbers or truth values, of any shape. They may be traced."""
    if isinstance(value, list | tuple) and is_traced(value):
        return all(map(is_numeric, value))
    array = value if isinstance(value, jax.Array) else _as_array(value)
    return array is not None and array.dtype.kind not in "cOSUmM"


def _as_array(value: object) -> np.ndarray | None:
    try:
        array = np.asarray(value)
        # NumPy keeps fractions and very large integers as objects.
        holds_objects = array.dtype.kind == "O"
        if holds_objects and all(isinstance(item, numbers.Real) for item in array.flat):
            return array.astype(float)
        return array
    except (ValueError, TypeError, OverflowError):
        return None


def check_range(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
) -> None:
    """Require every entry to be finite and in [low, high], or (low, high] if `above`.

    Traced values pass.
    """
    if is_traced(value):
        return

    array = as_numbers(name, value)
    high_enough = array > low if above else array >= low
    valid = np.isfinite(array) & high_enough & (array <= high)
    if not valid.all():
        first_invalid = array[~valid].flat[0]
        wanted = _describe_range(low, high, above)
        raise InputError(f"{name} = {first_invalid:.10g} is not valid. Give {wanted}.")


def _describe_range(low: float, high: float, above: bool) -> str:
    if math.isfinite(high):
        opening = "(" if above else "["
        return f"a number in {opening}{low:g}, {high:g}]"
    if math.isfinite(low):
        relation = ">" if above else ">="
        return f"a finite number {relation} {low:g}"
    return "a finite number"


def check_single(name: str, value: object) -> None:
    """Require one number, and not an array."""
    if is_traced(value):
        is_single = getattr(value, "ndim", None) == 0
    else:
        is_single = as_numbers(name, value).ndim == 0
    if not is_single:
        raise InputError(
            f"{name} = {_quoted(value)} is not a single number. To try several values, "
            "use a grid."
        )


def true_or_false(name: str, value: object) -> bool:
    """Return a truth value. Text such as "no" is refused, since it would be true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} = {_quoted(value)} is not valid. Give True or False.")
    return bool(value)


def positive_number(name: str, value: object) -> float:
    """Return a length of time as a float. It must be above 0, and not traced."""
    if is_traced(value):
        raise InputError(
            f"{name} is traced by JAX, but it sets the number of steps. Give a plain "
            "number."
        )
    check_single(name, value)
    check_range(name, value, 0, above=True)
    return float(as_numbers(name, value))


def whole_number(name: str, value: object, low: int, limit: int | None = None) -> int:
    """Return `value` as an int from `low` to `limit`. A float such as 1e6 will do."""
    if isinstance(value, jax.Array | np.ndarray) and not is_traced(value):
        value = value.item() if value.ndim == 0 else value

    if not _is_integer(value) or int(value) < low:
        raise InputError(
            f"{name} = {_quoted(value)} is not valid. Give a whole number >= {low}."
        )
    number = int(value)
    if limit is not None and number > limit:
        raise LimitError(
            f"{name} = {number:,} is past the limit of {limit:,}. Give a smaller "
            "number."
        )
    return number


def _is_integer(value: object) -> TypeGuard[SupportsInt]:
    if isinstance(value, float | np.floating):
        return value.is_integer()
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


@contextlib.contextmanager
def memory_budget() -> Iterator[None]:
    """Open one request, whose parts share the limit. A verb in a verb adds to it."""
    claimed_outside = _CLAIMED.get({})
    token = _CLAIMED.set(dict(claimed_outside))
    try:
        yield
    finally:
        _CLAIMED.reset(token)


def check_memory(what: str, values: float, remedy: str) -> None:
    """Refuse float64 values that pass the limit, alone or with the request's others.

    A part that is checked again under the same name replaces its earlier size.
    """
    size = _BYTES_PER_VALUE * values
    limit = f"{MAX_BYTES / _GIB:g} GiB"
    if size > MAX_BYTES:
        raise LimitError(
            f"{what} would need {_in_gib(size)} of memory, past the limit of {limit}. "
            f"{remedy}"
        )

    claimed = _CLAIMED.get({})
    claimed[what] = size
    total = sum(claimed.values())
    if total > MAX_BYTES:
        parts = [f"{part.lower()}, {_in_gib(claimed[part])}" for part in claimed]
        raise LimitError(
            f"The request would need {_in_gib(total)} of memory in all, past the limit "
            f"of {limit} ({'; '.join(parts)}). {remedy}"
        )


def _in_gib(size: float) -> str:
    return f"{size / _GIB:,.1f} GiB"


def _quoted(value: object) -> str:
    """Return a value as a message shows it: without NumPy's type, and cut short."""
    if isinstance(value, np.generic):
        value = value.item()
    text = repr(value)
    if len(text) <= _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - 3] + "..."
