"""The first call of `sensitivity` by the ODE, each in a new process.

A start is the time to import JAX and compile one addition. Times are the processor's.
"""

import os
import subprocess
import sys

from benchmarks.marks import Target

START = "import jax; jax.jit(lambda x: x + 1)(1.0)"
SENSITIVITY = """
import mpoxjax as mx

class SIR(mx.Model):
    beta: float = 0.4
    gamma: float = 0.1
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        infection = mx.Flow("S", "I", self.beta * y.S * y.I / sum(y), infection=True)
        return [infection, mx.Flow("I", "R", self.gamma * y.I)]

mx.sensitivity({quantity!r}, mx.Scenario(SIR({beta}), {{"S": 990, "I": 10}}, 100))
"""
WITH_RULE = 'mx.Piecewise(0.4, 0.08, start=mx.When("I", above=100, until=50))'
CASES = {"an SIR model": ("0.4", Target(6, 3)), "a When": (WITH_RULE, Target(10, 5))}


def seconds(program: str) -> float:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    before = sum(os.times()[2:4])
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
    return sum(os.times()[2:4]) - before


def main() -> None:
    start = min(seconds(START) for _ in range(3))
    print(f"  A start takes {start:.2f} s.")
    for name, (beta, target) in CASES.items():
        for quantity in ("final_size", "peak"):
            starts = seconds(SENSITIVITY.format(quantity=quantity, beta=beta)) / start
            print(
                f"  {quantity:12}{name:14}{starts:6.1f} starts  {target.mark(starts)}",
                flush=True,
            )
