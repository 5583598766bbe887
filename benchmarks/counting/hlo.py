"""Reading the launches, waits and bytes of a program that was compiled for a GPU."""

import dataclasses
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpoxjax.kernels.threads.launch import PTX_CALL

# Any operation but these launches something. A copy on the device counts as a launch.
_FREE = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element"}
_FREE |= {"after-all", "add-dependency", "opt-barrier"}
_CONTROL = {"while", "conditional", "call"}
_CONTROL_THUNKS = {"kWhile", "kConditional", "kSequential", "kDynamicSliceFusion"}

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) \(.*\{\n((?:.*\n)*?)\}", re.MULTILINE)
_INSTRUCTION = re.compile(
    r"%?([\w.-]+) = (.*?[\]})]) ([a-z][a-z-]*)\(([^)]*)\)(.*)",
)


@dataclass(frozen=True)
class Cost:
    launches: int = 0
    waits: int = 0  # for the host to read the condition of a loop or a branch
    bytes: int = 0  # that the launches read and write, but for the path kernel's
    path_launches: int = 0  # those of the launches that are the path kernel's
    path_bytes: int = 0
    # Loops whose turns are not known when compiling. Each is counted as turning once.
    open_loops: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*map(sum, zip(*map(dataclasses.astuple, (self, other)))))

    def __mul__(self, times: int) -> "Cost":
        return Cost(*(times * count for count in dataclasses.astuple(self)))


class _Instruction(NamedTuple):
    name: str
    bytes: int  # of its result
    operation: str
    operands: list[str]
    attributes: str

    def called(self, *keys: str) -> list[str]:
        """Return the computations that are named under any of these attributes."""
        pattern = rf"\b(?:{'|'.join(keys)})=(\{{[^}}]*\}}|\S+)"
        return re.findall(r"[\w.-]+", " ".join(re.findall(pattern, self.attributes)))


def cost_of(hlo: str, thunks: str, branch: Callable = max) -> Cost:
    """Return the cost of one run. `thunks` is XLA's own list of its launches.

    `branch` is `max` or `min`, and picks the branch that each conditional takes.
    """
    reader = _Reader(hlo, thunks, branch)
    cost = reader.cost(reader.entry)
    kinds = re.findall(r"^\s*\d+: (k\w+)", thunks, re.MULTILINE)
    listed = sum(kind not in _CONTROL_THUNKS for kind in kinds)
    if listed > reader.launches_seen or (cost.launches and not listed):
        raise RuntimeError(
            f"XLA lists {listed} launches, but {reader.launches_seen} were read."
        )
    return cost


class _Reader:
    def __init__(self, hlo: str, thunks: str, branch: Callable) -> None:
        found = _COMPUTATION.findall(re.sub(r"/\*.*?\*/", "", hlo))
        self._bodies = {name: _instructions(body) for _, name, body in found}
        self._thunks = thunks
        self._branch = branch
        (self.entry,) = [name for is_entry, name, _ in found if is_entry]
        self.launches_seen = 0  # with each counted once, wherever it is

    def cost(self, computation: str) -> Cost:
        body = self._bodies[computation]
        sizes = {each.name: each.bytes for each in body}
        total = Cost()
        for each in body:
            if each.operation in _CONTROL:
                total += self._control(each)
            elif each.operation not in _FREE:
                launch = self._launch(each, sizes)
                self.launches_seen += launch.launches
                total += launch
        return total

    def _control(self, instruction: _Instruction) -> Cost:
        if instruction.operation == "call":
            return self.cost(*instruction.called("to_apply"))
        if instruction.operation == "conditional":
            keys = ("true_computation", "false_computation", "branch_computations")
            branches = map(self.cost, instruction.called(*keys))
            return self._branch(branches, key=dataclasses.astuple) + Cost(waits=1)

        turn = self.cost(*instruction.called("body"))
        question = self.cost(*instruction.called("condition")) + Cost(waits=1)
        known = re.search(r'known_trip_count":\{"n":"(\d+)"', instruction.attributes)
        if known:
            return turn * int(known[1])
        return turn + question * 2 + Cost(open_loops=1)

    def _launch(self, instruction: _Instruction, sizes: dict[str, int]) -> Cost:
        inner = [instruction]
        moved = instruction.bytes + sum(map(sizes.get, set(instruction.operands)))
        if PTX_CALL in instruction.attributes:
            return Cost(launches=1, path_launches=1, path_bytes=moved)
        if instruction.operation == "fusion":
            inner = self._bodies[instruction.called("calls")[0]]
            moved = _bytes_of_fusion(inner)

        for each in inner:
            if each.operation == "sort":
                # A bitonic sort goes over all its numbers in each of many launches.
                name = re.sub(r"\W", "_", each.name)
                stages = len(re.findall(rf" {name}(?:__\d+)? ", self._thunks))
                # One that is not fused may first copy each operand to its result.
                copies = len(each.operands) if each is instruction else 0
                return Cost(launches=stages + copies, bytes=stages * 2 * each.bytes)
        return Cost(launches=1, bytes=moved)


def _bytes_of_fusion(body: list[_Instruction]) -> int:
    """Of an array that is only sliced, or updated in place, only that part moves."""
    sizes = {each.name: each.bytes for each in body}
    moved = body[-1].bytes
    for parameter in (each for each in body if each.operation == "parameter"):
        users = [each for each in body if parameter.name in each.operands]
        first_of = {
            each.operation if each.operands[0] == parameter.name else ""
            for each in users
        }
        if first_of <= {"slice", "dynamic-slice", "gather"}:
            moved += min(parameter.bytes, sum(each.bytes for each in users))
        elif first_of == {"dynamic-update-slice"} and users == body[-1:]:
            moved += sizes[users[0].operands[1]] - parameter.bytes
        else:
            moved += parameter.bytes
    return moved


def _instructions(body: str) -> list[_Instruction]:
    instructions = []
    for line in body.splitlines():
        name, type_, operation, operands, rest = _INSTRUCTION.search(line).groups()
        operands = re.findall(r"%([\w.-]+)", operands)
        instructions.append(_Instruction(name, _size(type_), operation, operands, rest))
    return instructions


def _size(type_text: str) -> int:
    """Return the bytes of an array, or of a tuple of arrays, such as f64[4,256]."""
    total = 0
    for bits, shape in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", type_text):
        entries = math.prod(int(length) for length in shape.split(",") if length)
        total += entries * int(bits or 8) // 8
    return total
