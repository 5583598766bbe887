"""The studies in formats/0.3.0, which holds what that release made of each.

It wrote format 2, with verbs and features that formats/2 lacks.
"""

import numpy as np
from stored_studies_2 import TOWN, Town  # noqa: F401 (a command names Town by this file)

import mpoxjax as mx


class Clinic(mx.Model):
    beta: float
    doses: float

    groups = (mx.Groups("risk", ("low", "high")),)
    compartments = ("S", "V", "I")
    infected = ("I",)

    def flows(self, t, y):
        force = self.beta * np.array([0.5, 1.5]) * y.I.sum() / 1000
        return [
            mx.Flow("S", "I", force * y.S, infection=True),
            mx.Flow("I", None, 0.2 * y.I),
        ]

    def events(self):
        alarm = mx.When("infected", above=20, lasting=5, delay=2)
        return [mx.Transfer("S", "V", count=self.doses, at=alarm, priority=["high"])]


class Endemic(mx.Model):
    beta: float

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", self.beta * y.S * y.I / 20, infection=True),
            mx.Flow("I", "S", y.I),
        ]


class Drifting(mx.Model):
    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow(None, "I", 1.0)]

    def noise(self, t, y):
        return [{"I": 1.0}]


CLINIC = mx.Scenario(Clinic(0.5, 100.0), {"S": [500, 495], "I": [0, 5]}, 30)
ENDEMIC = mx.Scenario(Endemic(1.5), {"S": 19, "I": 1}, 5)
DRIFTING = mx.Scenario(Drifting(), {"I": 100}, 1, dt=1)
LOCKDOWN = TOWN.replace(
    beta=mx.Piecewise(0.5, 0.1, start=mx.When("I", above=30, lasting=5))
)
CLOSURE = TOWN.replace(beta=mx.Piecewise(0.5, 0.1, start=10.0))
BLOCK = 256 * 4096

# The verb, its positional arguments, and the others. Each has a checkpoint.
STUDIES = {
    "optimize": (
        mx.optimize,
        [TOWN, {"beta": (0.1, 0.6)}],
        {"cost": {"beta": -3000.0}, "starts": 2},
    ),
    "optimize_leap": (
        mx.optimize,
        [TOWN, {"gamma": (0.1, 0.8)}],
        {"cost": {"gamma": 1000.0}, "method": "leap", "paths": 128, "starts": 1},
    ),
    "persistence": (mx.persistence, [ENDEMIC], {"method": "ssa", "duration": 20}),
    "chain_gradient": (
        mx.extinction,
        [ENDEMIC],
        {"paths": 5000, "method": "ssa", "gradient": ["beta"], "times": [5]},
    ),
    "chain_differences": (
        mx.simulate,
        [CLOSURE],
        {"paths": 500, "method": "ssa", "gradient": ["beta.start"], "quantiles": []},
    ),
    "doses": (
        mx.simulate,
        [CLINIC],
        {"paths": 500, "method": "ssa", "times": [30], "quantiles": []},
    ),
    "lockdown": (
        mx.simulate,
        [LOCKDOWN],
        {"paths": 500, "method": "leap", "times": [10, 30]},
    ),
    "blocks": (
        mx.simulate,
        [DRIFTING],
        {"paths": 2 * BLOCK + 5000, "method": "euler", "times": [1]},
    ),
}
