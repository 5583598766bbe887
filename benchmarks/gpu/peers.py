"""Timing the peers: vmapped diffrax, and the CUDA C of peers.cu."""

import ctypes
import functools
import math
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mpoxjax as mx
from benchmarks.gpu.workloads import Estimates, outbreak
from benchmarks.timing import best_times
from mpoxjax.cli.diagnosis import speed

SOURCE = Path(__file__).with_name("peers.cu")
# For each workload, the name of its kernel and its scenario.
KERNELS = {"euler": ("rahman", speed.workload), "leap": ("sir", outbreak)}
_BLOCKS = (64, 128, 256)  # threads. The peer is given the best of these
_TYPES = {"unsigned": np.uint32, "double": np.float64}


def diffrax_seconds(paths: int) -> float:
    """It may take the paths in parts, which can stay in the GPU's cache."""
    fastest = max(map(speed.diffrax_speed, {paths, min(paths, 2**18)}))
    return paths * _steps(speed.workload()) / fastest


def cuda_c(workload: str, paths: int, on_gpu: bool) -> tuple[float, Estimates]:
    """Return the seconds of the kernel alone, and the means of its final states."""
    name, make_scenario = KERNELS[workload]
    scenario = make_scenario()
    shape = (len(scenario.model.compartments), paths)
    launcher = _on_gpu if on_gpu else _on_host
    ways, read = launcher(name, shape, _arguments(name, scenario, paths))
    seconds = min(best_times(ways, rounds=2).values())
    final = read()
    return seconds, Estimates(final.mean(axis=1), final.std(axis=1) / math.sqrt(paths))


def _steps(scenario: mx.Scenario) -> int:
    return round(scenario.horizon / scenario.dt)


def _arguments(name: str, scenario: mx.Scenario, paths: int) -> list[np.generic]:
    """Return the kernel's numbers, with the order and the types of its signature."""
    values = {"paths": paths, "steps": _steps(scenario), "seed": 1, "dt": scenario.dt}
    values |= vars(scenario.model) | dict(scenario.initial)
    signature = re.search(rf"KERNEL {name}\(([^)]*)\)", SOURCE.read_text())[1]
    _, *declarations = map(str.split, signature.split(","))
    return [_TYPES[type_](values[argument]) for type_, argument in declarations]


def _on_gpu(name: str, shape: tuple, arguments: list) -> tuple[dict, Callable]:
    """Return ways to run the kernel to its end, and a function to read its output."""
    import cupy

    kernel = cupy.RawKernel(SOURCE.read_text(), name)
    final = cupy.zeros(shape, np.float64)

    def launch(block: int) -> None:
        kernel((math.ceil(shape[1] / block),), (block,), (final, *arguments))
        cupy.cuda.Device().synchronize()

    return {block: functools.partial(launch, block) for block in _BLOCKS}, final.get


def _on_host(name: str, shape: tuple, arguments: list) -> tuple[dict, Callable]:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peers.so")
        command = ["c++", "-O2", "-shared", "-fPIC", "-x", "c++", SOURCE, "-o", library]
        subprocess.run(command, check=True)
        kernel = ctypes.CDLL(str(library))[name]
    final = np.zeros(shape)
    numbers = [np.ctypeslib.as_ctypes_type(x.dtype)(x.item()) for x in arguments]
    return {"host": functools.partial(kernel, final.ctypes, *numbers)}, final.copy
