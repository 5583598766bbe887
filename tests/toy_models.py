"""Small models with known laws, and the laws."""

import math

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import mpoxjax as mx


def assert_within(estimate, truth, error, sigmas=4, *, at_most=None):
    """Four standard errors: a right estimator is outside once in 16,000 comparisons.

    Any estimate is within a large enough error, so `error` may be `at_most` this large.
    The default is 5% of the largest truth. For an error that a verb reports, give about
    twice what the number of paths should leave.
    """
    estimate, truth, error = np.broadcast_arrays(estimate, truth, error)
    if at_most is None:
        at_most = 0.05 * np.abs(truth).max()
    assert np.all(error <= at_most), f"The error {error} is not at most {at_most}."
    assert np.all(np.abs(estimate - truth) <= sigmas * error), (
        f"{estimate} is not {truth} +- {sigmas} x {error}"
    )


def assert_coverage(lower, truth, upper, at_most=0.95):
    """95% intervals, one for each run along the first axis, cover as often as they say.

    The margin is three standard errors, or 0.02 if that is more, since most formulas
    hold only as the sample grows. So from 400 runs on, a coverage of 85% or of 99.5%
    fails at least 99 times in 100. An interval that adds an allowance for a bias covers
    more by design, and gives `at_most`.
    """
    covers = np.asarray((lower <= truth) & (truth <= upper))
    assert len(covers) >= 400, "So few runs cannot tell a wrong interval from a right."
    margin = max(0.02, 3 * np.sqrt(0.95 * 0.05 / len(covers)))
    share = covers.mean(0)
    assert np.all((0.95 - margin <= share) & (share <= at_most + margin)), (
        f"The intervals cover {share} of {len(covers)} runs."
    )


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


class Geometric(mx.Model):
    r: float
    s: float

    compartments = ("X",)
    infected = ("X",)

    def flows(self, t, y):
        return [mx.Flow(None, "X", self.r * y.X, infection=True)]

    def noise(self, t, y):
        return [{"X": self.s * y.X}]


def first_passage(r, s, start, t):
    """Return the probability that geometric Brownian motion falls to 1 by time t.

    The time of that first passage from `start` has an inverse Gaussian distribution.
    """
    drift, distance, spread = r - s**2 / 2, math.log(start), s * np.sqrt(t)
    mirror = math.exp(-2 * drift * distance / s**2)
    return norm.cdf((-distance - drift * t) / spread) + mirror * norm.cdf(
        (-distance + drift * t) / spread
    )


class Jumping(mx.Model):
    """X is geometric with jumps, and Y is its time integral."""

    r: float = 0.0
    s: float = 0.0
    baseline: float = 1.0
    excitation: float = 0.0
    decay: float = 1.0
    size: float = 0.5

    compartments = ("X", "Y")
    infected = ("X",)

    def flows(self, t, y):
        return [mx.Flow(None, "X", self.r * y.X), mx.Flow(None, "Y", y.X)]

    def noise(self, t, y):
        return [{"X": self.s * y.X}]

    def jumps(self):
        return {
            "X": mx.Hawkes(self.baseline, self.excitation, self.decay, self.size, 3.0)
        }


class SIS(mx.Model):
    beta: float
    gamma: float
    sigma: float = 0.0

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", self.beta * y.S * y.I / (y.S + y.I), infection=True),
            mx.Flow("I", "S", self.gamma * y.I),
        ]

    def noise(self, t, y):
        return [{"I": self.sigma * y.I}]


class BirthDeath(mx.Model):
    birth: float
    death: float
    immigration: float = 0.0

    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, y):
        return [
            mx.Flow(None, "I", self.birth * y.I, infection=True),
            mx.Flow("I", None, self.death * y.I),
            mx.Flow(None, "I", self.immigration),
        ]


class SEIR(mx.Model):
    beta: float = 0.6
    sigma: float = 0.3
    gamma: float = 0.25
    mu: float = 0.01
    size: float = 1e6

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def flows(self, t, y):
        return [
            mx.Flow(None, "S", self.mu * self.size),
            mx.Flow("S", "E", self.beta * y.S * y.I / sum(y), infection=True),
            mx.Flow("E", "I", self.sigma * y.E),
            mx.Flow("I", "R", self.gamma * y.I),
            *(
                mx.Flow(name, None, self.mu * count)
                for name, count in zip(self.compartments, y)
            ),
        ]


class Reverting(mx.Model):
    """Ornstein-Uhlenbeck and square-root noise, as only a drift and a diffusion."""

    speed: float
    level: float
    additive: float = 0.0
    root: float = 0.0

    compartments = ("X",)
    infected = ("X",)

    def drift(self, t, y):
        return self.speed * (self.level - y)

    def diffusion(self, t, y):
        return jnp.array([[self.additive, self.root * jnp.sqrt(jnp.abs(y[0]))]])


class SIR(mx.Model):
    """With noise on the contact rate, if sigma is not 0."""

    beta: float = 0.5
    gamma: float = 0.25
    sigma: float = 0.0

    compartments = ("S", "I", "R")
    infected = ("I",)
    time_unit = "day"

    def flows(self, t, y):
        return [
            mx.Flow("S", "I", self.beta * y.S * y.I / sum(y), infection=True),
            mx.Flow("I", "R", self.gamma * y.I, name="recoveries"),
        ]

    def noise(self, t, y):
        shaken = self.sigma * y.S * y.I / sum(y)
        return [{"S": -shaken, "I": shaken}]
