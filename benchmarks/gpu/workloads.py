"""The calls that are timed, and the numbers by which their results are compared."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import mpoxjax as mx
from mpoxjax.cli.diagnosis import speed

FILTERS = 16
# The weekly reports of one simulated path of `outbreak`.
CASES = pd.DataFrame(
    {"cases": [216, 690, 1854, 3832, 14693, 38170, 86458, 76985]}, range(7, 57, 7)
)


class SIR(mx.Model):
    beta: float = 0.3
    gamma: float = 0.15

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", self.beta * y.S * y.I / sum(y), infection=True),
            mx.Flow("I", "R", self.gamma * y.I),
        ]

    def observe(self, t, y, incidence):
        return {"cases": mx.NegativeBinomial(0.5 * incidence["infections"], 30)}


def outbreak() -> mx.Scenario:
    """Its binomial numbers have means from under 1 to several thousand."""
    return mx.Scenario(SIR(), {"S": 999_870, "I": 130}, horizon=192, dt=0.5)


class Estimates(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # standard errors

    def distance(self, other: "Estimates") -> float:
        """Return the largest difference in standard errors, or NaN if any is NaN."""
        rounding = 1e-9 * (1 + np.abs(other.values))
        errors = np.hypot(self.errors, other.errors) + rounding
        return float(np.max(np.abs(self.values - other.values) / errors))


def means(result: xr.Dataset) -> Estimates:
    errors = result.state_std / math.sqrt(result.paths)
    return Estimates(result.state_mean.values.ravel(), errors.values.ravel())


def _states(result: xr.Dataset) -> Estimates:
    mean = means(result)
    deviations = result.state_std.values.ravel()
    quantiles = result.state_quantiles.values.ravel()
    # Quantiles come from a sketch, and those of counts move in whole steps. So they
    # are judged on a scale that does not shrink with more paths.
    coarse = np.resize(deviations, quantiles.size) / 5
    return Estimates(
        np.concatenate([mean.values, deviations, quantiles]),
        np.concatenate([mean.errors, mean.errors, coarse]),
    )


def _probability(result: xr.Dataset) -> Estimates:
    return Estimates(
        result.probability.values, (result.upper - result.lower).values / 4
    )


def _derivatives(result: xr.Dataset) -> Estimates:
    return Estimates(result.derivative.values, result.derivative_error.values)


def _log_likelihood(result: xr.Dataset) -> Estimates:
    return Estimates(result.log_likelihood.values, result.standard_error.values)


def _fitted(result: xr.Dataset) -> Estimates:
    return Estimates(result.estimate.values, (result.upper - result.lower).values / 4)


def _to_the_end(scenario: mx.Scenario, method: str, **options) -> xr.Dataset:
    return mx.simulate(scenario, method=method, times=[scenario.horizon], **options)


def _euler(paths: int) -> xr.Dataset:
    return _to_the_end(speed.workload(), "euler", paths=paths)


def _default(paths: int) -> xr.Dataset:
    return mx.simulate(mx.preset("rahman-4.3"), paths=paths)


def _hawkes(paths: int) -> xr.Dataset:
    steps = speed.workload()
    scenario = mx.preset("dinunno-baseline").replace(horizon=steps.horizon, dt=steps.dt)
    return _to_the_end(scenario, "euler", paths=paths)


def _ssa(paths: int) -> xr.Dataset:
    village = mx.Scenario(SIR(), {"S": 499, "I": 1}, horizon=60)
    return mx.extinction(village, method="ssa", paths=paths)


def _leap(paths: int) -> xr.Dataset:
    return _to_the_end(outbreak(), "leap", paths=paths)


def _gradient(paths: int) -> xr.Dataset:
    names = ["eta_3", "zeta"]
    return _to_the_end(speed.workload(), "euler", paths=paths, gradient=names)


def _filter(paths: int) -> xr.Dataset:
    sizes = {"particles": paths // FILTERS, "replicates": FILTERS}
    return mx.likelihood(outbreak(), CASES, method="leap", **sizes)


def _fit(_: int) -> xr.Dataset:
    return mx.fit(outbreak(), CASES, {"beta": (0.1, 1), "I": (10, 1000)})


class Workload(NamedTuple):
    call: Callable[[int], xr.Dataset]  # it takes the number of paths
    estimates: Callable[[xr.Dataset], Estimates]
    has_paths: bool = True
    # A filter compiles for each number of particles. It also rounds them up to the
    # device's tiles, so that its random numbers differ between devices.
    is_filter: bool = False


WORKLOADS = {
    "euler": Workload(_euler, _states),
    "leap": Workload(_leap, _states),
    "default method": Workload(_default, _states),
    "Hawkes jumps": Workload(_hawkes, _states),
    "ssa": Workload(_ssa, _probability),
    "gradient": Workload(_gradient, _derivatives),
    "filter": Workload(_filter, _log_likelihood, is_filter=True),
    "ODE fit": Workload(_fit, _fitted, has_paths=False),
}


class Outcome(NamedTuple):
    seconds: float
    result: xr.Dataset


def run(name: str, paths: int) -> Outcome:
    start = time.perf_counter()
    result = WORKLOADS[name].call(paths)
    return Outcome(time.perf_counter() - start, result)
