"""Compiling for an NVIDIA A100 on a machine that has no GPU.

It is XLA's own CUDA compiler, down to machine code. Only running is impossible.
"""

import functools
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun

from benchmarks.counting.pretend import Program
from mpoxjax.core.support.precision import float64

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000  l2_cache_size: 41943040
  device_memory_size: 79050250240
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 10 }
device_description_str: "A100 80GB"
"""


class Compiled(NamedTuple):
    hlo: str  # the optimised program
    thunks: str  # XLA's own list of what its runtime starts
    seconds: float  # of processor time, to lower and compile it


@functools.cache
def compile_for_a100(program: Program) -> Compiled:
    on_device = jax.sharding.SingleDeviceSharding(_a100())
    shapes = [
        jax.ShapeDtypeStruct(
            x.shape, x.dtype, sharding=on_device, weak_type=x.weak_type
        )
        for x in program.jaxpr.in_avals
    ]
    donated = np.flatnonzero(program.donated).tolist()
    function = jax.jit(jaxpr_as_fun(program.jaxpr), donate_argnums=donated)

    with tempfile.TemporaryDirectory() as folder, float64():
        start = processor_seconds()
        compiled = function.lower(*shapes).compile({"xla_dump_to": folder})
        seconds = processor_seconds() - start
        (thunks,) = Path(folder).glob("*.thunk_sequence.txt")
        return Compiled(compiled.as_text(), thunks.read_text(), seconds)


def processor_seconds() -> float:
    """Return the time of this process and of those that it has run, such as ptxas."""
    return sum(os.times()[:4])


@functools.cache
def _a100() -> jax.Device:
    topology = topologies.get_topology_desc(
        "a100", "cuda", topology="1x1x1", target_config=A100
    )
    return topology.devices[0]
