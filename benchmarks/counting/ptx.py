"""Reading a path kernel's PTX: its registers, and the instructions of one step."""

import functools
import importlib.util
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from benchmarks.counting import cuda


class Assembled(NamedTuple):
    registers: int
    spilled: int  # bytes that a thread stores because its registers are full
    seconds: float


def kernels_in(hlo: str) -> list[str]:
    """Return the PTX of each of our own kernels in a compiled program."""
    return [
        re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), escaped)
        for escaped in re.findall(r'kernel_data = "([^"]*)"', hlo)
    ]


@functools.cache
def assemble(ptx: str, architecture: str) -> Assembled:
    """Have ptxas make machine code, as the driver does at a kernel's first launch."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [_ptxas(), "-v", f"-arch={architecture}", "kernel.ptx"]
        start = cuda.processor_seconds()
        printed = subprocess.check_output(
            command, cwd=folder, stderr=subprocess.STDOUT, text=True
        )
    seconds = cuda.processor_seconds() - start
    (registers,) = re.findall(r"Used (\d+) registers", printed)
    # The kernel has a figure, and so has each function that it calls.
    spills = map(int, re.findall(r"(\d+) bytes spill stores", printed))
    return Assembled(int(registers), max(spills), seconds)


def _ptxas() -> Path:
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    return next(path for each in folders for path in Path(each).glob("*/bin/ptxas"))


def step_instructions(ptx: str) -> list[str]:
    """Return the names, such as `fma.rn.f64`, of those in the loop over steps.

    That is taken to be the largest loop inside the largest, which is over segments.
    """
    names, leads_to = _flow(ptx[ptx.index(".entry") :])
    segments = _largest_loop(leads_to)
    # Without the ways back to its head, only the loops inside it are left.
    is_head = segments & leads_to[~segments].any(axis=0)
    is_inside = segments & ~is_head
    steps = _largest_loop(leads_to & is_inside & is_inside[:, None])
    return [name for name, is_in_step in zip(names, steps) if is_in_step]


def _flow(ptx: str) -> tuple[list[str], np.ndarray]:
    """Return each instruction's name, and whether each can be followed by each."""
    statements = re.findall(
        r"^(\$\w+):|^\s+(@\S+ )?([a-z][\w.]*)\s*(\$\w+)?", ptx, re.MULTILINE
    )
    places = {}
    instructions = []
    for label, guard, name, target in statements:
        if label:
            places[label] = len(instructions)
        else:
            instructions.append((guard, name, target))

    leads_to = np.eye(len(instructions), k=1, dtype=bool)
    for place, (guard, name, target) in enumerate(instructions):
        if name.startswith(("bra", "ret")) and not guard:
            leads_to[place] = False
        if name.startswith("bra"):
            leads_to[place, places[target]] = True
    return [name for _, name, _ in instructions], leads_to


def _largest_loop(leads_to: np.ndarray) -> np.ndarray:
    """A loop is a set of instructions that can all be reached from each other."""
    _, component = connected_components(leads_to, connection="strong")
    is_member = component == np.bincount(component).argmax()
    if is_member.sum() == 1:
        raise RuntimeError("The kernel has no loop over steps.")
    return is_member
