"""A function of one lane as a thread's program, and where it finds its arguments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.extend.core import ClosedJaxpr

from mpoxjax.kernels.threads.code import Code, Unsupported, llvm_type
from mpoxjax.kernels.threads.common import SLOT_BYTES, TABLE, with_common_table
from mpoxjax.kernels.threads.memory import Buffer, Stored, assign
from mpoxjax.kernels.threads.translation import translate

# CUDA passes a kernel up to 4,096 bytes, and each array takes 8 of them.
_MOST_ARRAYS = 500


@dataclass(frozen=True)
class Argument:
    """An array that the kernel is given a pointer to."""

    shape: tuple[int, ...]  # as one lane sees it
    dtype: np.dtype
    lanes: int | None  # the length of its last axis, unless all lanes share it

    @property
    def stored_type(self) -> str:
        return llvm_type(Buffer(self.dtype).stored_dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (self.lanes or 1)


@dataclass(frozen=True, eq=False)
class Program:
    """LLVM's text for the function `lane`, which has a pointer for each argument.

    The first argument is the number of lanes that are to run. The results come last.
    The first `updated` of them share their memory with as many of the last inputs.
    """

    text: str
    lanes: int
    inputs: Sequence[Argument]
    results: Sequence[Argument]
    updated: int
    common_bytes: int  # of the table that `common.py` explains

    def __repr__(self) -> str:
        return f"Program({self.lanes} lanes)"

    @property
    def aliases(self) -> dict[int, int]:
        """For each input that is updated, the position of its result."""
        first = len(self.inputs) - self.updated
        return {first + position: position for position in range(self.updated)}

    def with_entry(self, batched: Sequence[bool]) -> str:
        """Return the text with a function `thread(lane, member, table, *pointers)` added.

        Several members, such as particle filters, can run side by side. They are the
        first axis of the results, and of the inputs that are `batched`.
        """
        arguments = [*self.inputs, *self.results]
        has_members = [*batched, *[any(batched)] * len(self.results)]
        lines = []
        for i, (argument, is_batched) in enumerate(zip(arguments, has_members)):
            lines += [
                f"%before{i} = mul i64 %member, {argument.size if is_batched else 0}",
                f"%own{i} = getelementptr {argument.stored_type}, ptr %array{i}, "
                f"i64 %before{i}",
            ]
        count = len(arguments)
        return "\n".join(
            [
                self.text,
                f"define internal void @thread(i32 %number, i64 %member, ptr {TABLE}, "
                f"{pointers('array', count)}) alwaysinline {{",
                "%lane = zext i32 %number to i64",
                *lines,
                "%wanted = load i32, ptr %own0",
                "%is_wanted = icmp slt i32 %number, %wanted",
                f"%exists = icmp ult i32 %number, {self.lanes}",
                "%runs = and i1 %is_wanted, %exists",
                "br i1 %runs, label %run, label %end",
                f"run: call void @lane(i64 %lane, ptr {TABLE}, {pointers('own', count)})",
                "br label %end",
                "end: ret void }",
            ]
        )


def pointers(name: str, count: int, attribute: str = "") -> str:
    """Return a list of pointers, for a function's head or for a call."""
    return ", ".join(f"ptr {attribute} %{name}{i}" for i in range(count))


def make_program(
    function: ClosedJaxpr, lanes: int, shared: int, updated: int
) -> Program:
    """Translate a function of one lane, or raise `Unsupported`.

    All lanes share its first `shared` inputs. Its first `updated` results replace as
    many of its last inputs.
    """
    inputs = [Argument((), np.dtype(np.int32), None)] + [
        Argument(kind.shape, kind.dtype, None if position < shared else lanes)
        for position, kind in enumerate(function.in_avals)
    ]
    results = [Argument(kind.shape, kind.dtype, lanes) for kind in function.out_avals]
    arguments = [*inputs, *results]
    if len(arguments) > _MOST_ARRAYS:
        raise Unsupported(f"over {_MOST_ARRAYS} arrays")
    for argument in arguments:
        llvm_type(argument.dtype)

    code = Code()

    def seen_by(lane: str, position: int) -> Stored:
        argument = arguments[position]
        pointer = f"%array{position}"
        if argument.lanes:
            step = f"getelementptr {argument.stored_type}, ptr {pointer}, i64 {lane}"
            pointer = code.compute(step, np.intp).name
        buffer = Buffer(argument.dtype, argument.lanes or 1)
        return Stored.whole(buffer, pointer, argument.shape)

    # An input that is updated is read through its result's pointer. So no memory that
    # is written has two pointers, and LLVM may reorder freely.
    fixed = [seen_by("%lane", i) for i in range(1, len(inputs) - updated)]
    state = [seen_by("%lane", len(inputs) + i) for i in range(updated)]
    values = translate(code, function, [*fixed, *state], writable=state)

    # A compiler that knew this for the same lane would hold every address in registers.
    lane = code.compute('call i64 asm sideeffect "", "=r,0"(i64 %lane)', np.int64).name
    targets = [seen_by(lane, i) for i in range(len(inputs), len(arguments))]
    for position, array in enumerate(state):
        if values[position] is array:  # it was written in place, or not at all
            targets[position] = array
    assign(code, targets, values)

    body, slots = with_common_table(code, {array.pointer for array in fixed[:shared]})
    head = f"@lane(i64 %lane, ptr {TABLE}, {pointers('array', len(arguments))})"
    function_lines = [
        f"define internal void {head} alwaysinline {{",
        *body,
        "ret void }",
    ]
    text = "\n".join([*code.declarations.values(), *function_lines])
    return Program(text, lanes, inputs, results, updated, SLOT_BYTES * max(1, slots))
