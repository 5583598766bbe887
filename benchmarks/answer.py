"""Seconds to an extinction probability within 0.005, with bias under 0.002: rahman-4.3, eta_3 = 0.021.

Each numba loop takes the longest step 2^-k whose bias is under 0.002. That bias is Euler's own, from `check_step`,
less the crossings that a loop without a bridge misses between its steps.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

import mpoxjax as mx
from benchmarks.peers import START, compiled_step, fast_generator
from benchmarks.timing import best_times, on_all_cores, report

SCENARIO = mx.preset("rahman-4.3").replace(eta_3=0.021)
PRECISION, BIAS, CALIBRATION_PATHS = 0.005, 0.002, 200_000
PATHS = math.ceil(1.96**2 * 0.56 * 0.44 / PRECISION**2)


@numba.njit(nogil=True, fastmath=True)
def _loop(rng: Any, paths: int, dt: float, bridge: bool) -> tuple[float, float]:
    """The share of paths seen below 1, and the further share that a Brownian bridge takes there."""
    seen, missed, w = 0.0, 0.0, np.empty(8)
    for _ in range(paths):
        y, total, survival = START, 140.0, 1.0
        for _ in range(round(800 / dt)):
            for k in range(8):
                w[k] = rng.standard_normal() * math.sqrt(dt)
            before, rodents, y = total, y[5], compiled_step(y, w, dt, 0.021)
            total = y[1] + y[2] + y[5]
            if total < 1:
                seen, survival = seen + 1, 1.0
                break
            if bridge and total < 1.5:
                survival *= 1 - math.exp(
                    -2 * math.log(before) * math.log(total) / ((0.04 * rodents / before) ** 2 * dt)
                )
        missed += 1 - survival
    return seen / paths, missed / paths


def run_loop(paths: int, dt: float, bridge: bool) -> np.ndarray:
    return np.mean(on_all_cores(lambda thread, share: _loop(fast_generator(thread), share, dt, bridge), paths), 0)


@functools.cache
def euler_bias(dt: float) -> tuple[float, float]:
    check = mx.check_step(SCENARIO.replace(dt=dt), method="euler", paths=CALIBRATION_PATHS)
    return -2 * check.change.item(), 2 * check.standard_error.item()


def longest_step(bridge: bool) -> float:
    for dt in 2.0 ** -np.arange(-1, 8):
        bias, error = euler_bias(dt)
        bias -= 0 if bridge else run_loop(CALIBRATION_PATHS // 4, dt, True)[1]
        report(f"bias of numba {'with' if bridge else 'without'} a bridge, dt = {dt:g}", f"{bias:+.4f} +- {error:.4f}")
        if abs(bias) < BIAS:
            return dt
    raise RuntimeError("no step meets the bound")


def main() -> None:
    check = mx.check_step(SCENARIO, paths=CALIBRATION_PATHS)
    bias, error = -4 / 3 * check.change.item(), 4 / 3 * check.standard_error.item()
    report(f"bias of mpoxjax, default dt = {check.dt:g}", f"{bias:+.4f} +- {error:.4f}")
    ways: dict[str, Any] = {"mpoxjax": lambda: mx.extinction(SCENARIO, paths=PATHS)}
    for name, bridge in (("numba Euler", False), ("numba Euler with a bridge", True)):
        ways[name] = functools.partial(run_loop, PATHS, longest_step(bridge), bridge)
    times = best_times(ways, rounds=3)
    for name, time in times.items():
        report(name, f"{time:7.2f}   mpoxjax is {time / times['mpoxjax']:.1f} x")
