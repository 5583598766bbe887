"""Million path-steps a second of Rahman's Example 4.3, beside several peers.

Each path takes 1,000 steps of 0.1 day in float64, with all six compartments.
"""

import functools

import numpy as np
import xarray as xr

import mpoxjax as mx
from benchmarks import peers
from benchmarks.timing import Workload, best_speeds, on_all_cores, report

PATHS = 65_536
HORIZON = peers.STEPS * peers.DT
SCENARIO = mx.preset("rahman-4.3").replace(horizon=HORIZON, dt=peers.DT)
CEILING = "C, vectorised for this one model"


def simulate(scenario: mx.Scenario = SCENARIO, **changes) -> xr.Dataset:
    """Run Euler paths with one output time, unless `changes` says otherwise."""
    options = {"method": "euler", "paths": PATHS, "times": [HORIZON]}
    return mx.simulate(scenario, **(options | changes))


def with_hawkes_jumps() -> mx.Scenario:
    """Return the scenario with the jumps of DiNunno's model, which extends Rahman's."""
    jumping = mx.preset("dinunno-baseline").model
    parameters = vars(jumping) | vars(SCENARIO.model)
    return SCENARIO.replace(model=type(jumping)(**parameters))


def our_workloads() -> dict[str, Workload]:
    def workload(total_paths: int = PATHS, **changes) -> Workload:
        run = functools.partial(simulate, **changes)
        return Workload(run, total_paths * peers.STEPS)

    rates = np.linspace(0.015, 0.027, 1000)
    return {
        "euler": workload(),
        "euler, default times": workload(times=None),
        "euler, default times, no quantiles": workload(times=None, quantiles=None),
        "euler, 64 cells of 1,024 paths": workload(
            total_paths=64 * 1024, paths=1024, grid={"eta_3": rates[:64]}
        ),
        "positive": workload(method="positive"),
        "euler, 1,000 cells of 32 paths": workload(
            total_paths=1000 * 32, paths=32, grid={"eta_3": rates}
        ),
        "euler, four Hawkes channels": workload(scenario=with_hawkes_jumps()),
        "euler, float32": workload(dtype="float32"),
    }


def peer_workloads() -> dict[str, Workload]:
    workloads = {}
    for name, peer in peers.PEERS.items():
        run = functools.partial(on_all_cores, peer.simulate, peer.paths)
        workloads[name] = Workload(run, peer.paths * peers.STEPS)
    return workloads


def main() -> None:
    ours = our_workloads()
    workloads = peer_workloads() | ours

    # The C program takes its turn with the others, but it measures its own speed.
    ceilings: list[float] = []
    with peers.ceiling() as run_ceiling:
        workloads[CEILING] = Workload(lambda: ceilings.append(run_ceiling()), size=0)
        speeds = best_speeds(workloads, rounds=3)
    speeds[CEILING] = max(ceilings)
    if speeds[CEILING] == 0:  # there is no compiler
        del speeds[CEILING]

    for name, speed in speeds.items():
        if name in ours:
            ratio = f"{speed / speeds['euler']:.0%} of euler"
        else:
            ratio = f"euler is {speeds['euler'] / speed:.2f} x"
        report(name, f"{speed:7.1f}   {ratio}")

    # These show that the peers simulate the same model.
    our_mean = simulate().state_mean.values[0]
    peer_mean = peers.with_numba(0, 16_384).mean(axis=0)
    report("mean final state, mpoxjax", str(our_mean.round(1)))
    report("mean final state, numba", str(peer_mean.round(1)))
