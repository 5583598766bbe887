"""A closed SEIRS with noise on transmission: `conservative`, `euler` and numba.

The error is that of the mean of I on day 40, against `conservative` at a short step.
The loop in numba finds that mean alone, so `simulate` is also timed without quantiles.
"""

import functools
import math
import warnings

import numba
import numpy as np

import mpoxjax as mx
from benchmarks.peers import fast_generator
from benchmarks.seirs import SEIRS
from benchmarks.timing import best_times, on_all_cores, report

PATHS = 2**15
HORIZON = 40
ALLOWED_ERROR = 0.005  # relative


@numba.njit(nogil=True, fastmath=True)
def _euler_mean(rng, paths, dt):
    total = 0.0
    for _ in range(paths):
        S, E, I, R = 9900.0, 0.0, 100.0, 0.0
        for _ in range(round(HORIZON / dt)):
            contact = 0.4 * dt + 0.1 * math.sqrt(dt) * rng.standard_normal()
            infections = contact * S * I / 10_000
            onsets, recoveries, waned = E / 5 * dt, I / 7 * dt, R / 90 * dt
            S += waned - infections
            E += infections - onsets
            I += onsets - recoveries
            R += recoveries - waned
        total += I
    return total / paths


def with_numba(dt: float) -> float:
    def share(thread: int, paths: int) -> float:
        return _euler_mean(fast_generator(thread), paths, dt)

    return np.mean(on_all_cores(share, PATHS))


def with_mpoxjax(
    method: str, dt: float, horizon: float = HORIZON, **options: object
) -> float:
    scenario = SEIRS.replace(horizon=horizon, dt=dt)
    result = mx.simulate(
        scenario, method=method, paths=PATHS, times=[horizon], **options
    )
    return result.state_mean.sel(compartment="I").item()


def main() -> None:
    warnings.filterwarnings("ignore", "dt = ")
    methods = {
        name: functools.partial(with_mpoxjax, name)
        for name in ("euler", "conservative")
    }
    times = best_times(
        {name: functools.partial(run, 0.25, 250) for name, run in methods.items()}
    )
    share = times["euler"] / times["conservative"]
    report("conservative, at the same step", f"{share:.0%} of euler's speed")

    reference = with_mpoxjax("conservative", 1 / 16)
    methods["conservative without quantiles"] = functools.partial(
        methods["conservative"], quantiles=None
    )
    works = {}
    for name, run in (methods | {"numba": with_numba}).items():
        dt = 4.0
        while abs(run(dt) / reference - 1) > ALLOWED_ERROR:
            dt /= 2
        works[f"{name}, at dt = {dt:g}"] = functools.partial(run, dt)
    times = best_times(works, rounds=20)
    *_, by_numba = times.values()
    for name, seconds in times.items():
        report(name, f"{seconds:.3f} s, {seconds / by_numba:.1f} x numba's")
