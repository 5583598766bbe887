"""One of two CPU devices stands in for a GPU, and all that is asked of it is noted.

JAX has no public hook for this, so this module replaces some of its private functions
for the rest of the process. `_check_hooks` fails if a new JAX gets round any of them.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax._src import array, pjit, stages
from jax._src.interpreters import pxla
from jax.extend.core import ClosedJaxpr

from mpoxjax.ensemble.execution import workers
from mpoxjax.kernels.threads.trial import threads_work_on


class Program(NamedTuple):
    """What XLA is given to compile."""

    name: str
    jaxpr: ClosedJaxpr
    donated: tuple[bool, ...]  # for each argument, whether it may be overwritten

    @classmethod
    def of(cls, parameters: dict) -> "Program":
        """Return the program of the parameters of JAX's primitive `jit`."""
        return cls(*(parameters[key] for key in ("name", "jaxpr", "donated_invars")))

    @property
    def seconds_to_trace(self) -> float:
        return _seconds_to_trace[self.jaxpr]


@dataclass
class Log:
    """All that happened while it was open, on any thread."""

    on_gpu: Counter[Program] = field(default_factory=Counter)
    on_host: Counter[Program] = field(default_factory=Counter)
    waits: int = 0  # reads that came after a program, and so had to wait for it
    bytes_read: int = 0
    bytes_sent: int = 0
    lane_steps: int = 0  # that the path kernel was asked to take
    stand_in_seconds: float = 0  # of processor time, in doing the GPU's work
    is_busy: bool = False  # whether a program has started since the last wait

    def run(self, program: Program) -> None:
        self.on_gpu[program] += 1
        self.is_busy = True

    def wait(self) -> None:
        self.waits += self.is_busy
        self.is_busy = False


_logs: list[Log] = []
_seconds_to_trace: dict[ClosedJaxpr, float] = {}
_this_thread = threading.local()


@contextlib.contextmanager
def watching() -> Iterator[Log]:
    """A scope that notes what the stand-in for a GPU is asked to do."""
    gpu()
    with _logging() as log:
        yield log


@contextlib.contextmanager
def _logging() -> Iterator[Log]:
    _logs.append(Log())
    try:
        yield _logs[-1]
    finally:
        _logs.pop()


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """A scope in which this thread does the GPU's work. Only its time is noted."""
    log = current_log()
    start = time.process_time()
    before = getattr(_this_thread, "is_unwatched", False)
    _this_thread.is_unwatched = True
    try:
        yield
    finally:
        _this_thread.is_unwatched = before
        log.stand_in_seconds += time.process_time() - start


def current_log() -> Log:
    """Return the open log, or one that no one will read."""
    if _logs and not getattr(_this_thread, "is_unwatched", False):
        return _logs[-1]
    return Log()


@functools.cache
def gpu() -> jax.Device:
    """Make the stand-in, and have JAX treat it as it would a machine's only GPU."""
    os.environ.pop("MPOXJAX_KERNELS", None)  # so that the real CPU keeps its own
    jax.extend.backend.clear_backends()
    jax.config.update("jax_num_cpu_devices", 2)
    # A stored program has no jaxpr, and would spoil the times to compile.
    jax.config.update("jax_enable_compilation_cache", False)
    device, host = jax.devices()

    def devices(backend: str | None = None) -> list[jax.Device]:
        return [host if backend == "cpu" else device]

    jax.devices = jax.local_devices = devices
    jax.local_device_count = lambda: 1
    _call_it_a_gpu(device)

    _watch_programs(device)
    _watch_transfers(device)
    _time_tracing()
    _check_hooks()

    # With one task at a time, it is clear what each wait and each second is spent on.
    assert workers.TASKS_PER_GPU
    workers.TASKS_PER_GPU = 1
    # The trial is made once in a process, so it belongs to no verb.
    if not threads_work_on(device):
        raise RuntimeError("The host cannot run the threads' code.")
    return device


def _call_it_a_gpu(device: jax.Device) -> None:
    """Tell mpoxjax that its platform is a GPU's. JAX itself must know the truth."""
    true_platform = jax.Device.platform.__get__

    def platform(asked: jax.Device) -> str:
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("mpoxjax.")
        return "gpu" if is_ours and asked == device else true_platform(asked)

    jax.Device.platform = property(platform)
    jax.default_backend = lambda: "gpu"


def _wrap(owner: object, name: str) -> Callable[[Callable], None]:
    """Replace a function by one that takes it as a first argument."""
    original = getattr(owner, name)

    def replace(wrapper: Callable) -> None:
        def wrapped(*arguments, **keywords):
            return wrapper(original, *arguments, **keywords)

        setattr(owner, name, wrapped)

    return replace


def _watch_programs(device: jax.Device) -> None:
    """Follow each jaxpr to its executable, and note each call of that."""
    programs = weakref.WeakKeyDictionary()

    # These keep a call from going straight from C++ to its executable.
    _wrap(pjit, "_get_fastpath_data")(lambda *_, **__: None)
    _wrap(pxla.MeshExecutable, "create_cpp_call")(lambda *_, **__: None)

    @_wrap(pjit, "_resolve_and_lower")
    def lower(original, arguments, **parameters):
        computation = original(arguments, **parameters)
        programs[computation] = Program.of(parameters)
        return computation

    @_wrap(pxla.MeshComputation, "compile")
    def compile_(original, computation, *arguments, **keywords):
        executable = original(computation, *arguments, **keywords)
        if computation._platforms[0] == "cpu":
            programs[executable.unsafe_call] = programs[computation]
        return executable

    @_wrap(pxla.ExecuteReplicated, "__call__")
    def execute(original, executable, *arguments):
        if executable not in programs:
            raise RuntimeError(f"{executable.name} ran, but its jaxpr is not known.")
        log = current_log()
        if list(executable._local_devices) != [device]:
            log.on_host[programs[executable]] += 1
            return original(executable, *arguments)
        log.run(programs[executable])
        log.bytes_sent += bytes_on_host(arguments)
        with standing_in():
            return jax.block_until_ready(original(executable, *arguments))

    # A function that was compiled and called before now remembers its way from C++.
    @_wrap(stages.Compiled, "__call__")
    def call(_, compiled, *arguments, **keywords):
        return stages.Compiled.call(compiled._params, *arguments, **keywords)[0]


def bytes_on_host(arguments: object) -> int:
    """Return the bytes that a call with these arguments must first send to the GPU."""
    return sum(
        np.asarray(leaf).nbytes
        for leaf in jax.tree.leaves(arguments)
        if not is_on_gpu(leaf)
    )


def is_on_gpu(values: object) -> bool:
    return isinstance(values, jax.Array) and values.devices() == set(jax.devices())


def _time_tracing() -> None:
    @_wrap(pjit, "_infer_params")
    def trace(original, *arguments):
        start = time.thread_time()
        traced, leaves = original(*arguments)
        seconds = time.thread_time() - start
        _seconds_to_trace.setdefault(traced.params["jaxpr"], seconds)
        return traced, leaves


def _watch_transfers(device: jax.Device) -> None:
    _hide_memory_from_numpy()

    @_wrap(array.ArrayImpl, "_single_device_array_to_np_array_did_copy")
    def read(original, values):
        if not is_on_gpu(values):
            return original(values)
        current_log().wait()
        current_log().bytes_read += values.nbytes
        # As on a GPU, the array keeps the copy, so that a second read is free.
        return np.array(original(values)[0]), True

    @_wrap(array.ArrayImpl, "block_until_ready")
    def block(original, values):
        if is_on_gpu(values):
            current_log().wait()
        return original(values)

    @_wrap(jax, "block_until_ready")
    def block_all(original, tree):
        jax.tree.map(original, tree)
        return tree

    @_wrap(pxla, "batched_device_put")
    def send(original, aval, sharding, shards, devices, *arguments, **keywords):
        if list(devices) == [device] and not is_on_gpu(shards[0]):
            current_log().bytes_sent += aval.size * aval.dtype.itemsize
        return original(aval, sharding, shards, devices, *arguments, **keywords)


def _hide_memory_from_numpy() -> None:
    """Make NumPy ask JAX for an array's values, as it must for those of a GPU.

    It reads a CPU's by the buffer protocol, which Python gives no way to watch.
    """
    get_slot = ctypes.pythonapi.PyType_GetSlot
    get_slot.restype = ctypes.c_void_p
    get_slot.argtypes = (ctypes.py_object, ctypes.c_int)
    bf_getbuffer, tp_as_buffer = 1, 20  # a slot's number; a pointer's place in a type
    pointers = ctypes.POINTER(ctypes.c_void_p)
    buffer_functions = ctypes.cast(id(array.ArrayImpl), pointers)[tp_as_buffer]
    get_buffer = ctypes.cast(buffer_functions, pointers)
    if get_buffer[0] != get_slot(array.ArrayImpl, bf_getbuffer):
        raise RuntimeError("This Python lays out its types in another way.")
    get_buffer[0] = None


def _check_hooks() -> None:
    """Do a known amount of each kind of work, twice, since JAX caches a first call."""
    double = jax.jit(lambda x: 2 * x)
    numbers = np.ones(8, np.float32)
    compiled = double.lower(numbers).compile()
    reads = (np.asarray, np.abs, jax.device_get, lambda x: x.tolist())
    with _logging() as log:
        for _ in range(2):
            for read in reads:
                read(jnp.negative(compiled(double(numbers))))
            jax.block_until_ready([double(jax.device_put(numbers))] * 2)
            with jax.default_device(jax.devices("cpu")[0]):
                np.asarray(double(numbers))

    found = (log.on_gpu.total(), log.on_host.total(), log.waits)
    found += (log.bytes_read // numbers.nbytes, log.bytes_sent // numbers.nbytes)
    expected = (26, 2, 10, 8, 10)
    if found != expected:
        raise RuntimeError(
            f"JAX {jax.__version__} gets round the hooks of {__name__}. It ran, "
            f"waited, read and sent {found} times, and not {expected}."
        )
