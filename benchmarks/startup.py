"""Seconds for the README's command, as a whole process."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import report, seconds

COMMAND = "extinction rahman-4.3 --grid eta_3=0.015:0.027:7 --paths"


def process(arguments: str, cache: str) -> float:
    command, environment = [sys.executable, "-m", "mpoxjax", *arguments.split()], os.environ | {"MPOXJAX_CACHE": cache}
    return seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))


def main() -> None:
    names = "whole command, cold cache", "imports and compilation, cold (1 path)", "the same, cached", "--help"
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            runs = (f"{COMMAND} 20000", first), (f"{COMMAND} 1", second), (f"{COMMAND} 1", second), ("--help", "")
            rounds.append([process(*run) for run in runs])
    for name, times in zip(names, zip(*rounds)):
        report(name, f"{min(times):7.2f}")
