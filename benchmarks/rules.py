"""Seconds for a first call, which compiles, against the number of rules."""

import functools
import warnings

import mpoxjax as mx
from benchmarks.timing import report, seconds


class Campaigns(mx.Model):
    """An SIR model in which each rule sets off a round of vaccination."""

    rules: tuple[mx.When, ...]

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", 0.3 * y.S * y.I / 1000, infection=True),
            mx.Flow("I", "R", 0.1 * y.I),
        ]

    def events(self):
        return [mx.Transfer("S", "R", 0.02, at=rule) for rule in self.rules]


def first_call(count: int, method: str) -> float:
    rules = tuple(mx.When("I", above=20.0 + 10 * k, once=True) for k in range(count))
    scenario = mx.Scenario(Campaigns(rules), {"S": 990, "I": 10}, horizon=60, dt=0.5)
    return seconds(functools.partial(mx.simulate, scenario, method=method, paths=100))


def main() -> None:
    warnings.filterwarnings("ignore", "dt = ")
    first_call(0, "euler")  # which pays for the imports
    for count in (1, 3, 10):
        methods = ("euler", "ssa", "leap")
        times = [f"{method} {first_call(count, method):.1f}" for method in methods]
        report(f"{count} of them", ", ".join(times))
