"""A small study for each kind of kernel, whose answer is known exactly."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import pandas as pd
import xarray as xr

import mpoxjax as mx
from mpoxjax.core.events.base import NamedState
from mpoxjax.core.support.arrays import Numbers

PATHS_PER_DEVICE = 8192
_STANDARD_ERRORS = 5  # that a right kernel exceeds once in a million checks


class Finding(NamedTuple):
    estimate: float
    exact: float
    standard_error: float
    kernels: str  # the kind that ran

    @property
    def agrees(self) -> bool:
        return abs(self.estimate - self.exact) <= _STANDARD_ERRORS * self.standard_error


class Population(mx.Model):
    """Individuals arrive, give birth and die, under noise and jumps."""

    arrival: float = 0.0
    birth: float = 0.0
    death: float = 0.0
    volatility: float = 0.0

    compartments = ("X",)
    infected = ("X",)

    def flows(self, t: Numbers, y: NamedState) -> list[mx.Flow]:
        return [
            mx.Flow(None, "X", self.arrival, name="arrivals"),
            mx.Flow(None, "X", self.birth * y.X, infection=True),
            mx.Flow("X", None, self.death * y.X),
        ]

    def noise(self, t: Numbers, y: NamedState) -> list[dict[str, Numbers]]:
        return [{"X": self.volatility * y.X}]

    def observe(
        self, t: Numbers, y: NamedState, incidence: dict[str, Numbers]
    ) -> dict[str, mx.Binomial]:
        return {"cases": mx.Binomial(incidence["arrivals"], 0.5)}


class Jumping(Population):
    def jumps(self) -> dict[str, mx.Hawkes]:
        return {"X": mx.Hawkes(1.0, mean_size=0.1)}


def _final_mean(
    scenario: mx.Scenario, method: str, paths: int, exact: float
) -> Finding:
    result = mx.simulate(scenario, method=method, paths=paths, times=[scenario.horizon])
    standard_error = result.state_std.item() / math.sqrt(paths)
    return Finding(result.state_mean.item(), exact, standard_error, result.kernels)


def _probability(result: xr.Dataset, paths: int, exact: float) -> Finding:
    standard_error = math.sqrt(exact * (1 - exact) / paths)
    return Finding(result.probability.item(), exact, standard_error, result.kernels)


def _geometric_mean(method: str, paths: int) -> Finding:
    """The mean of a geometric Brownian motion grows exponentially."""
    model = Population(birth=0.1, volatility=0.3)
    scenario = mx.Scenario(model, {"X": 10}, horizon=1, dt=1 / 64)
    return _final_mean(scenario, method, paths, 10 * math.exp(0.1))


def _first_passage(paths: int) -> Finding:
    """With no drift in its logarithm, the reflection principle gives the answer."""
    model = Population(birth=0.5, volatility=1.0)
    scenario = mx.Scenario(model, {"X": math.e}, horizon=1, dt=1 / 16)
    result = mx.extinction(scenario, method="positive", paths=paths)
    return _probability(result, paths, 2 * NormalDist().cdf(-1))


def _jumps(paths: int) -> Finding:
    """Poisson jumps add their rate times their mean size to the growth rate."""
    scenario = mx.Scenario(Jumping(), {"X": 10}, horizon=2, dt=1 / 8)
    return _final_mean(scenario, "euler", paths, 10 * math.exp(0.2))


def _birth_and_death(paths: int) -> Finding:
    """At equal rates b, one individual's line is extinct with probability bt/(1+bt)."""
    scenario = mx.Scenario(Population(birth=1.0, death=1.0), {"X": 1}, horizon=3)
    result = mx.extinction(scenario, method="ssa", paths=paths)
    return _probability(result, paths, 0.75)


def _deaths(paths: int) -> Finding:
    """Leaps are exact for deaths. The counts fall from large ones to small ones."""
    scenario = mx.Scenario(Population(death=1.0), {"X": 2000}, horizon=6, dt=0.5)
    return _final_mean(scenario, "leap", paths, 2000 * math.exp(-6))


def _filter(paths: int) -> Finding:
    """Half of Poisson arrivals are reported, so the reports are Poisson too."""
    counts = [3, 7, 5, 2]
    data = pd.DataFrame({"cases": counts}, index=[1, 2, 3, 4])
    scenario = mx.Scenario(Population(arrival=10.0), {"X": 0}, horizon=4, dt=1)
    result = mx.likelihood(
        scenario, data, method="leap", particles=512, replicates=paths // 256
    )
    exact = sum(k * math.log(5) - 5 - math.lgamma(k + 1) for k in counts)
    estimate, error = result.log_likelihood.item(), result.standard_error.item()
    return Finding(estimate, exact, error, result.kernels)


# Each takes the number of paths.
CHECKS: dict[str, Callable[[int], Finding]] = {
    "euler": functools.partial(_geometric_mean, "euler"),
    "conservative": functools.partial(_geometric_mean, "conservative"),
    "positive, extinction": _first_passage,
    "jumps": _jumps,
    "ssa": _birth_and_death,
    "leap": _deaths,
    "particle filter": _filter,
}
