"""Where a thread keeps its arrays: in registers, or in memory.

An array in registers is a NumPy array of `Number`s. An operation on it becomes one
instruction for each entry, and rearranging it becomes none. Memory is for the kernel's
arguments, for what loops carry, and for looking up an entry by a computed index.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from mpoxjax.core.support.arrays import Shape
from mpoxjax.kernels.threads.arithmetic import add, convert, maximum, minimum, multiply
from mpoxjax.kernels.threads.code import (
    MOST_INSTRUCTIONS,
    Code,
    Number,
    Unsupported,
    constant,
    llvm_type,
)


@dataclass(eq=False)
class Buffer:
    """A piece of memory."""

    dtype: np.dtype
    # From one entry to the next. The lanes of a kernel's argument lie in between.
    spacing: int = 1
    # What it would take of the thread's own memory, and has not yet been counted.
    local_bytes: int = 0

    @property
    def stored_dtype(self) -> np.dtype:
        return np.dtype(np.uint8) if self.dtype == bool else self.dtype


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in a buffer, which is read only when its numbers are needed."""

    buffer: Buffer
    pointer: str
    # The entries' places after the pointer, as a NumPy view with even strides.
    places: np.ndarray = field(repr=False)

    @classmethod
    def whole(cls, buffer: Buffer, pointer: str, shape: Shape) -> "Stored":
        size = math.prod(shape)
        places = np.arange(size, dtype=np.min_scalar_type(size))
        return cls(buffer, pointer, places.reshape(shape))

    @property
    def shape(self) -> Shape:
        return self.places.shape

    def is_same_as(self, other: "Value") -> bool:
        """Whether both are the same memory in the same order, in whatever shapes."""
        if not isinstance(other, Stored) or other.pointer != self.pointer:
            return False
        return np.array_equal(self.places.ravel(), other.places.ravel())


Value = np.ndarray | Stored


def each(function: Callable[..., Number], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to each entry of some arrays, which are broadcast together."""
    result = np.empty(np.broadcast_shapes(*(array.shape for array in arrays)), object)
    return np.frompyfunc(function, len(arrays), 1)(*arrays, out=result)


def part_of(array: np.ndarray, *index: int | slice) -> np.ndarray:
    """Return `array[index]` as a view, even if that is a single entry."""
    return array[cast(Any, (*index, ...))]


def single(number: Number) -> np.ndarray:
    """Return an array with no axes."""
    return np.array(number, object)


def constants(code: Code, array: np.ndarray) -> Value:
    """Return constants. An array of them becomes a table that all threads share."""
    if array.size <= 1:
        return each(lambda value: constant(value, array.dtype), array)
    buffer = Buffer(array.dtype)
    entries = (constant(value, buffer.stored_dtype) for value in array.flat)
    name = code.new_name()
    kind = f"[{array.size} x {llvm_type(buffer.stored_dtype)}]"
    listed = ", ".join(map(str, entries))
    code.declarations[name] = f"@{name} = private constant {kind} [{listed}]"
    return Stored.whole(buffer, f"@{name}", array.shape)


def new_array(code: Code, dtype: np.dtype, shape: Shape) -> Stored:
    """Return room for an array in the thread's own memory."""
    size = math.prod(shape)
    buffer = Buffer(dtype, local_bytes=size * dtype.itemsize)
    return Stored.whole(buffer, code.allocate(buffer.stored_dtype, size), shape)


def _offset(array: Stored, places: int | str) -> str:
    """Return the instruction that moves the array's pointer on."""
    kind = llvm_type(array.buffer.stored_dtype)
    return f"getelementptr {kind}, ptr {array.pointer}, i64 {places}"


def _address(code: Code, array: Stored, place: int) -> str:
    if not place:
        return array.pointer
    return code.compute(_offset(array, int(place) * array.buffer.spacing), np.intp).name


def load(code: Code, array: Value) -> np.ndarray:
    """Return the array in registers."""
    if math.prod(array.shape) > MOST_INSTRUCTIONS:
        raise Unsupported(f"work on a whole array of the shape {array.shape}")
    if not isinstance(array, Stored):
        return array
    stored_dtype = array.buffer.stored_dtype

    @functools.cache  # a broadcast array has many entries in one place
    def read(place: int) -> Number:
        address = _address(code, array, place)
        loaded = code.compute(
            f"load {llvm_type(stored_dtype)}, ptr {address}", stored_dtype
        )
        return convert(code, loaded, array.buffer.dtype)

    return each(read, array.places)


def assign(code: Code, targets: Sequence[Stored], values: Sequence[Value]) -> None:
    """Write each value to its target. All are read first, so they may overlap."""
    changes = [
        (target, load(code, value))
        for target, value in zip(targets, values, strict=True)
        if not target.is_same_as(value)
    ]
    for target, numbers in changes:
        for place, number in zip(target.places.flat, numbers.flat, strict=True):
            stored = convert(code, number, target.buffer.stored_dtype)
            code.add(f"store {stored}, ptr {_address(code, target, place)}")


def copied(code: Code, array: Value, dtype: np.dtype) -> Stored:
    """Return a copy in the thread's own memory, which may be written to."""
    copy = new_array(code, dtype, array.shape)
    assign(code, [copy], [array])
    return copy


def in_memory(code: Code, array: Value) -> Stored:
    """Return the array in memory, for reading only.

    Each number is stored where it is computed. So a loop that looks up a table from
    outside it does not store the table again in every turn.
    """
    if isinstance(array, Stored):
        return array
    stored = new_array(code, array.flat[0].dtype, array.shape)
    for place, number in enumerate(array.flat):
        address = f"%{code.new_name()}"
        code.add_after(number, f"{address} = {_offset(stored, place)}")
        text = str(number)
        if number.dtype == bool:
            byte = f"%{code.new_name()}"
            code.add_after(number, f"{byte} = zext {number} to i8")
            text = f"i8 {byte}"
        code.add_after(number, f"store {text}, ptr {address}")
    return stored


def rearranged(
    code: Code, array: Value, change: Callable[[np.ndarray], np.ndarray]
) -> Value:
    """Apply a NumPy function that only moves entries. Memory stays unread if it can."""
    if isinstance(array, Stored):
        places = change(array.places)
        if np.may_share_memory(places, array.places):
            return Stored(array.buffer, array.pointer, places)
    return change(load(code, array))


def window(code: Code, array: Stored, starts: Sequence[Number], shape: Shape) -> Stored:
    """Return the part of this shape at `starts`, moved back inside if it sticks out.

    Every computed address comes from here, so no thread can stray out of its arrays.
    """
    offset = constant(0, np.int64)
    for axis, start in enumerate(starts):
        last_start = array.shape[axis] - shape[axis]
        if not last_start:
            continue
        index = maximum(code, as_index(code, start), constant(0, np.int64))
        index = minimum(code, index, constant(last_start, np.int64))
        stride = array.places.strides[axis] // array.places.itemsize
        step = constant(stride * array.buffer.spacing, np.int64)
        offset = add(code, offset, multiply(code, index, step))
        code.count_local_memory(array.buffer.local_bytes)
        array.buffer.local_bytes = 0

    pointer = code.compute(_offset(array, offset.name), np.intp).name
    return Stored(array.buffer, pointer, part_of(array.places, *map(slice, shape)))


def as_index(code: Code, number: Number) -> Number:
    """Return an integer as an int64, without wrapping round."""
    if number.dtype == np.uint64:
        number = minimum(code, number, constant(np.iinfo(np.int64).max, np.uint64))
    return convert(code, number, np.int64)
