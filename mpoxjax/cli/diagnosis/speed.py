"""Path-steps a second: on the devices, on the CPU, and by diffrax on one device."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array

import mpoxjax as mx
from mpoxjax.core.support.precision import float64
from mpoxjax.kernels.backends.gpu import uses_gpu_kernels

_STEPS = 512
_DT = 0.1
_CPU_PATHS = 2**15
_GPU_PATHS = 2**20  # for each GPU
_FEWER_FOR_DIFFRAX = 8


def speeds() -> Iterator[tuple[str, float]]:
    """Yield each name with its speed. Compilation is left out."""
    platform = jax.default_backend()
    yield f"mpoxjax on {platform}", own_speed()
    if uses_gpu_kernels(platform):
        yield "mpoxjax, cpu kernels", _speed_on_cpu()
    paths = _paths_per_device() // _FEWER_FOR_DIFFRAX
    yield f"diffrax on {platform}", diffrax_speed(paths)


def workload() -> mx.Scenario:
    """Return the scenario whose steps are timed."""
    return mx.preset("rahman-4.3").replace(horizon=_STEPS * _DT, dt=_DT)


def _paths_per_device() -> int:
    return _CPU_PATHS if jax.default_backend() == "cpu" else _GPU_PATHS


def _speed(run: Callable[[], object], paths: int) -> float:
    run()
    start = time.perf_counter()
    run()
    return paths * _STEPS / (time.perf_counter() - start)


def own_speed() -> float:
    scenario = workload()
    paths = _paths_per_device() * jax.local_device_count()

    def run() -> object:
        end = [scenario.horizon]
        return mx.simulate(scenario, method="euler", paths=paths, times=end)

    return _speed(run, paths)


def _speed_on_cpu() -> float:
    """A process keeps the platform that it starts with, so this takes another."""
    program = f"from {__name__} import own_speed; print(own_speed())"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "MPOXJAX_KERNELS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment)
    return float(printed)


def diffrax_speed(paths: int) -> float:
    """Return the speed of diffrax's Euler scheme, vmapped over this many paths."""
    import diffrax

    scenario = workload()
    model = scenario.model

    def solve(key: Array) -> Array:
        start = jnp.array(
            [scenario.initial[name] for name in model.compartments], float
        )
        _, motions = model.diffusion(0.0, start).shape
        increments = jax.ShapeDtypeStruct((motions,), jnp.float32)
        noise = diffrax.UnsafeBrownianPath(increments, key)
        terms: diffrax.MultiTerm = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: model.drift(t, y)),
            diffrax.ControlTerm(lambda t, y, _: model.diffusion(t, y), noise),
        )
        solution = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            t0=0,
            t1=scenario.horizon,
            dt0=_DT,
            y0=start,
            adjoint=diffrax.ForwardMode(),  # the default refuses an UnsafeBrownianPath
        )
        return jnp.asarray(solution.ys)

    with float64():
        solve_all = jax.jit(jax.vmap(solve))
        keys = jax.random.split(jax.random.key(0), paths)
        return _speed(lambda: solve_all(keys).block_until_ready(), paths)
