"""Seconds for R0 with its full index table, for 100,000 parameter sets of Rahman's model."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import mpoxjax as mx
from benchmarks.timing import best_times, report

SETS, PEER_SETS = 100_000, 1000


def numpy_r0(values: dict[str, float]) -> float:
    c = SimpleNamespace(**values)
    F = np.array([[(1 - c.p) * c.eta_2, 0, (1 - c.p) * c.eta_1], [0, 0, 0], [0, 0, c.eta_3]])
    isolated = c.mu_h + c.gamma_h + (1 - c.theta) * c.delta_h
    V = np.array([[c.mu_h + c.delta_h + c.zeta, 0, 0], [-c.zeta, isolated, 0], [0, 0, c.mu_r + c.delta_r]])
    return np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max()


def numpy_indices(values: dict[str, float]) -> list[float]:
    """By central differences."""
    r0 = numpy_r0(values)
    return [
        (numpy_r0(values | {k: v * (1 + 1e-6)}) - numpy_r0(values | {k: v * (1 - 1e-6)})) / 2e-6 / r0
        for k, v in values.items()
    ]


def main() -> None:
    model, rng = mx.preset("rahman-4.3").model, np.random.default_rng(0)
    sets = pd.DataFrame({name: value * rng.uniform(0.5, 1.5, SETS) for name, value in vars(model).items()})
    rows = sets[:PEER_SETS].to_dict("records")

    def ours() -> np.ndarray:
        return mx.sweep(mx.r0, model, grid=sets, gradient=True)["index"].values

    times = best_times({"ours": ours, "peer": lambda: [numpy_indices(row) for row in rows]}, rounds=3)
    peer = times["peer"] * SETS / PEER_SETS
    report("mpoxjax", f"{times['ours']:7.2f}")
    report(
        f"NumPy loop, one core, scaled from {PEER_SETS:,} sets",
        f"{peer:7.1f}   mpoxjax is {peer / times['ours']:.0f} x",
    )
    report(
        "largest difference of an index", f"{np.abs(ours()[:50] - [numpy_indices(row) for row in rows[:50]]).max():.1e}"
    )
