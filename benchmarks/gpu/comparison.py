"""Running each workload on the GPU and on the CPU, and printing how they compare."""

import contextlib
import functools
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import xarray as xr

from benchmarks.gpu import peers, workloads
from benchmarks.gpu.process import Process
from benchmarks.gpu.workloads import WORKLOADS, Outcome
from benchmarks.marks import Target

# Our speed, as a multiple of theirs.
AGAINST_CPU = Target(1, is_least=True)
# Work without paths stays on the CPU, where two runs can differ by a tenth.
AGAINST_ITSELF = Target(0.9, is_least=True)
AGAINST_DIFFRAX = Target(10, 50, is_least=True)
AGAINST_CUDA_C = Target(0.5, 0.9, is_least=True)
# The largest difference between two results, in standard errors.
WITH_SHARED_NOISE = Target(0.25)
WITH_OTHER_NOISE = Target(5)

_REPEATS = 3  # of a timed call, as far as they fit in a second
_LONG_CALL = 10  # seconds
_COLD = {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # so that a first call compiles
_CPU = _COLD | {"JAX_PLATFORMS": "cpu", "MPOXJAX_KERNELS": "cpu"}
_HEADINGS = f"""
  First calls compile. Later calls take turns, so that each has the machine to itself,
  but a call of over {_LONG_CALL} s on the CPU is made once, during the GPU's first.
  Off is the largest difference between two results, in standard errors.

{"Paths":>27}  First s   Later s     CPU s  x CPU           Off        Kernels"""


class Plan(NamedTuple):
    on_gpu: bool
    paths: tuple[int, int]
    seconds: float  # for all of it


REAL = Plan(True, (10_000, 2**22), 460)
REHEARSAL = Plan(False, (1024, 8192), 1800)


def compare(plan: Plan) -> None:
    """Print every row. Exit with 1 if any fails, is wrong, or on a GPU is too slow."""
    kernels = {} if plan.on_gpu else {"JAX_PLATFORMS": "cpu", "MPOXJAX_KERNELS": "gpu"}
    with (
        contextlib.closing(Process(_COLD | kernels)) as gpu,
        contextlib.closing(Process(_CPU)) as cpu,
    ):
        problems = _Comparison(plan, gpu, cpu).run()
    if problems:
        sys.exit(f"These rows failed or missed: {', '.join(dict.fromkeys(problems))}.")


def _devices() -> tuple[str, str]:
    devices = jax.local_devices()
    return devices[0].platform, f"{len(devices)} x {devices[0].device_kind}"


class _Comparison:
    def __init__(self, plan: Plan, gpu: Process, cpu: Process) -> None:
        self._plan = plan
        self._gpu = gpu
        self._cpu = cpu
        self._ours: dict[tuple[str, int], Outcome] = {}  # by workload and paths
        self._problems: list[str] = []
        self._name = ""  # of the row that is under way
        self._end = self._deadline = time.monotonic() + plan.seconds

    def run(self) -> list[str]:
        """Return the names of the rows that failed or missed."""
        self._cpu.start(_devices)
        platform, devices = self._gpu.call(self._deadline, _devices)
        self._cpu.result(self._deadline)
        if self._plan.on_gpu and platform == "cpu":
            sys.exit(
                "JAX sees no GPU. `python -m benchmarks gpu-rehearsal` needs none."
            )
        print(f"  On {devices}.{_HEADINGS}", flush=True)

        rows = list(self._rows())
        for done, (name, row) in enumerate(rows):
            # A row may take three times its share of the time that is left.
            left = self._end - time.monotonic()
            self._deadline = time.monotonic() + left * min(1, 3 / (len(rows) - done))
            self._name = name
            try:
                row()
            except Exception as error:
                self._problems.append(name)
                details = textwrap.indent(str(error) or repr(error), " " * 6)
                print(f"  {name:16}FAILED\n{details}", flush=True)
                self._gpu.close_if_busy()
                self._cpu.close_if_busy()
        print(f"  It took {time.monotonic() - self._end + self._plan.seconds:.0f} s.")
        return self._problems

    def _rows(self) -> Iterator[tuple[str, Callable[[], None]]]:
        for name in WORKLOADS:
            yield name, functools.partial(self._verb, name)
            if name in peers.KERNELS:
                yield f"{name}, CUDA C", functools.partial(self._cuda_c, name)
            if name == "euler":
                yield "euler, diffrax", self._diffrax

    def _verb(self, name: str) -> None:
        workload = WORKLOADS[name]
        sizes = self._plan.paths if workload.has_paths else (0,)
        agreement = WITH_OTHER_NOISE if workload.is_filter else WITH_SHARED_NOISE
        speed = AGAINST_CPU if workload.has_paths else AGAINST_ITSELF
        for paths in sizes:
            self._cpu.start(workloads.run, name, paths)
            first = self._gpu.call(self._deadline, workloads.run, name, paths)
            theirs = self._cpu.result(self._deadline)
            ours = self._ours[name, paths] = self._quickest(self._gpu, name, paths)
            has_compiled = paths == sizes[0] or workload.is_filter
            if has_compiled or theirs.seconds < _LONG_CALL:
                theirs = self._quickest(self._cpu, name, paths)

            estimates = workload.estimates(ours.result)
            distance = estimates.distance(workload.estimates(theirs.result))
            print(
                f"  {name:16}{paths:9,}{first.seconds:9.1f}{ours.seconds:10.3f}"
                f"{theirs.seconds:10.3f}"
                f"{self._speed(theirs.seconds / ours.seconds, speed)}"
                f"{self._judged(distance, agreement)}  {self._kernels(ours.result)}",
                flush=True,
            )

    def _quickest(self, process: Process, name: str, paths: int) -> Outcome:
        calls: list[Outcome] = []
        while len(calls) < _REPEATS and sum(call.seconds for call in calls) < 1:
            calls.append(process.call(self._deadline, workloads.run, name, paths))
        return min(calls, key=lambda call: call.seconds)

    def _diffrax(self) -> None:
        for paths in self._plan.paths:
            seconds = self._gpu.call(self._deadline, peers.diffrax_seconds, paths)
            self._print_peer("euler", "diffrax", paths, seconds, AGAINST_DIFFRAX)

    def _cuda_c(self, name: str) -> None:
        for paths in self._plan.paths:
            arguments = (name, paths, self._plan.on_gpu)
            seconds, means = self._gpu.call(self._deadline, peers.cuda_c, *arguments)
            self._print_peer(name, "CUDA C", paths, seconds, AGAINST_CUDA_C, means)

    def _print_peer(
        self,
        name: str,
        peer: str,
        paths: int,
        seconds: float,
        target: Target,
        means: workloads.Estimates | None = None,
    ) -> None:
        """Our whole verb is set against their kernel. Only the larger run is judged."""
        row = f"    {peer:14}{paths:9,}{'':9}{seconds:10.4f}"
        if ours := self._ours.get((name, paths)):
            ratio = seconds / ours.seconds
            is_judged = paths == max(self._plan.paths)
            row += "   ours is"
            row += self._speed(ratio, target) if is_judged else f"{ratio:7.3g}{'':5}"
            if means is not None:
                distance = means.distance(workloads.means(ours.result))
                row += self._judged(distance, WITH_OTHER_NOISE)
            if is_judged:
                row += f"  must {target.must} x, goal {target.goal} x"
        print(row, flush=True)

    def _speed(self, ratio: float, target: Target) -> str:
        if self._plan.on_gpu and not target.is_met(ratio):
            self._problems.append(self._name)
        return f"{ratio:7.3g} {target.mark(ratio):4}"

    def _judged(self, distance: float, target: Target) -> str:
        if not target.is_met(distance):
            self._problems.append(self._name)
        return f"{distance:9.2g} {'ok' if target.is_met(distance) else 'WRONG':5}"

    def _kernels(self, result: xr.Dataset) -> str:
        kernels = result.attrs.get("kernels", "-")
        if kernels == "gpu-xla":  # the threads failed their trial, or did not compile
            self._problems.append(self._name)
            return f"{kernels} MISS"
        return kernels
