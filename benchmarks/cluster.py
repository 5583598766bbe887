"""Dask workers on this machine against its own threads, on a run of about a minute."""

import functools
import time

import mpoxjax as mx
from benchmarks.timing import report, seconds
from mpoxjax.ensemble.execution.cluster import SECONDS_PER_WORKER, connect
from mpoxjax.ensemble.execution.tiles import full_lanes
from mpoxjax.ensemble.execution.workers import cores

SCENARIO = mx.preset("rahman-4.3").replace(eta_3=0.021)
TARGET_SECONDS = 60
PILOT_TASKS = 8  # timed to find how many tasks fill the target
SHORT_TASKS = 500  # of as few steps as can be, to measure the cost of scheduling


def run_tasks(tasks: int, scenario: mx.Scenario = SCENARIO, client=None) -> None:
    """Run as many paths as fill so many tasks."""
    paths = tasks * full_lanes(gpu=False)
    mx.extinction(scenario, paths=paths, client=client)


def scheduling_cost(client) -> float:
    """Return the processor seconds that a task costs the scheduler and the client."""
    # Those two share this process, and the workers have processes of their own.
    coarse = SCENARIO.replace(dt=SCENARIO.horizon)
    work = functools.partial(run_tasks, SHORT_TASKS, coarse, client)
    return seconds(work, time.process_time) / SHORT_TASKS


def main() -> None:
    with connect("local") as client:
        # Compile in this process, and then in every worker.
        run_tasks(4 * cores())
        run_tasks(4 * cores(), client=client)

        pilot_seconds = seconds(lambda: run_tasks(PILOT_TASKS))
        tasks = round(TARGET_SECONDS * PILOT_TASKS / pilot_seconds)
        thread_times = []
        worker_times = []
        for _ in range(2):
            thread_times.append(seconds(lambda: run_tasks(tasks)))
            worker_times.append(seconds(lambda: run_tasks(tasks, client=client)))
        local = min(thread_times)
        remote = min(worker_times)
        report("threads", f"{local:7.1f} s")
        report(
            f"{cores()} workers",
            f"{remote:7.1f} s, {local / remote:.0%} of the threads' speed",
        )
        cost = scheduling_cost(client)

    report("scheduler and client, for each task", f"{1000 * cost:7.1f} ms")
    # Tasks grow longer with the number of workers, so that this share does not.
    report("their load, on a large cluster", f"{cost / SECONDS_PER_WORKER:7.0%}")
