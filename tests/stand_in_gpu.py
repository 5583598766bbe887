"""A process in which some of the CPU's devices play GPUs, and what ran on each.

They come first, so JAX's default device is a "GPU", as it is where there is a real one.
"""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax

from mpoxjax.core.support import devices
from mpoxjax.ensemble.execution.job import Job
from mpoxjax.ensemble.execution.shipping import pack

GPU, OTHER_GPU, CPU = 0, 1, 2


class Watched(NamedTuple):
    result: object
    programs: list  # (name, device, whether within a task of paths) for each call
    tasks: set  # of (statistic, device, whether with a GPU's kernels)

    @property
    def devices(self):
        return {device for _, device, _ in self.programs}

    def outside_tasks(self, device):
        """Return the names of the programs on a device that no task of paths ran."""
        return {name for name, *where in self.programs if where == [device, False]}


class StandIn(ProcessPoolExecutor):
    def __init__(self):
        super().__init__(1, multiprocessing.get_context("spawn"), _start)

    def watch(self, function, gpus=(GPU,), cpus=(CPU,), kernels="gpu"):
        """Call a function on a machine with these devices."""
        return self.submit(_watch, pack(function), gpus, cpus, kernels).result()


def _start():
    jax.config.update("jax_num_cpu_devices", 3)
    # JAX has no public listener for calls. These send each through its Python code.
    mock.patch("jax._src.pjit._get_fastpath_data", return_value=None).start()
    mock.patch(
        "jax._src.interpreters.pxla.MeshExecutable.create_cpp_call", return_value=None
    ).start()


def _watch(packed, gpus, cpus, kernels):
    from jax._src.interpreters.pxla import ExecuteReplicated

    programs, tasks, threads_in_tasks = [], set(), set()
    execute, run = ExecuteReplicated.__call__, Job.run

    def noting_program(program, *arguments):
        (device,) = program.xla_executable.local_devices()
        in_task = threading.get_ident() in threads_in_tasks
        programs.append((program.name, device.id, in_task))
        return execute(program, *arguments)

    def noting_task(job, task, device, stop, gpu):
        tasks.add((type(job.statistic).__name__, device.id, gpu))
        threads_in_tasks.add(threading.get_ident())
        try:
            return run(job, task, device, stop, gpu)
        finally:
            threads_in_tasks.discard(threading.get_ident())

    function, every = pickle.loads(packed), jax.local_devices()
    machine = devices.Machine([every[i] for i in cpus], [every[i] for i in gpus])
    with (
        mock.patch.dict(os.environ, MPOXJAX_KERNELS=kernels),
        mock.patch.object(devices, "machine", lambda: machine),
        mock.patch.object(ExecuteReplicated, "__call__", noting_program),
        mock.patch.object(Job, "run", noting_task),
    ):
        return Watched(function(), programs, tasks)
