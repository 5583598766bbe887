"""Whole verbs, compiled for an A100: their launches, waits and bytes.

It needs `jax[cuda13]` but no GPU.
"""

import numpy as np

import mpoxjax as mx
from benchmarks.counting import sample
from benchmarks.counting.verbs import count_verb

PATHS = 2**20


def main() -> None:
    print(f"  {sample.EXPLANATION}")
    rahman = mx.preset("rahman-4.3")
    grid = {"eta_3": np.linspace(0.015, 0.027, 7)}
    print(count_verb(lambda: mx.simulate(rahman, paths=PATHS)).table())
    print(count_verb(lambda: mx.extinction(rahman, grid=grid, paths=PATHS)).table())
