"""A fit by the ODE, beside the same likelihood written by hand in JAX.

The model has two activity groups, a change of behaviour and vaccination. The other side
makes a fixed number of solves, in Runge-Kutta steps of a day, and does no search. Times
are the processor's.
"""

import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import nbinom

import mpoxjax as mx
from benchmarks.marks import Target
from benchmarks.timing import Work, report, seconds

ACTIVITY = np.array([0.05, 1.0])
SIZES = np.array([1_800_000.0, 150_000.0])
BOUNDS = {
    "beta": (0.15, 1.0),
    "care": (0.01, 0.9),
    "when": (50, 120),
    "I[high]": (1, 100),
    "size": (5, 500),
}
TRUTH = {"beta": 0.6, "care": 0.6, "when": 73.0, "I[high]": 2.0, "size": 300.0}
DAYS = np.arange(21, 106, 7)
REPORTED = 0.6
SIDE_BY_SIDE = 64
SOLVES, SOLVES_WITH_GRADIENTS = 16_000, 2560


def rates(beta, care, when, t, S, V, E, I):
    contact = beta * (1 - care * jax.nn.sigmoid((t - when) / 10))
    force = contact * ACTIVITY * (ACTIVITY @ I) / (ACTIVITY @ SIZES)
    doses = 0.005 * jax.nn.sigmoid((t - 85) / 7) * S
    return force * S, 0.3 * force * V, doses, E / 5.6, I / 7


class Mpox(mx.Model):
    beta: float = 0.3
    care: float = 0.4
    when: float = 75.0
    size: float = 50.0
    groups = (mx.Groups("activity", ("low", "high")),)
    compartments = ("S", "V", "E", "I")
    infected = ("E", "I")

    def flows(self, t, y):
        of_s, of_v, doses, onsets, ends = rates(self.beta, self.care, self.when, t, *y)
        return [
            mx.Flow("S", "E", of_s, infection=True),
            mx.Flow("V", "E", of_v, infection=True),
            mx.Flow("S", "V", doses),
            mx.Flow("E", "I", onsets, name="onsets"),
            mx.Flow("I", None, ends),
        ]

    def observe(self, t, y, incidence):
        mean = REPORTED * incidence["onsets"].sum()
        return {"cases": mx.NegativeBinomial(mean, self.size)}


def weekly_means(beta, care, when, seeds, weeks):
    def slope(t, y):
        of_s, of_v, doses, onsets, ends = rates(beta, care, when, t, *y[:4])
        infections = of_s + of_v
        return jnp.stack(
            [-of_s - doses, doses - of_v, infections - onsets, onsets - ends, onsets]
        )

    def step(y, t):
        a = slope(t, y)
        b = slope(t + 0.5, y + a / 2)
        c = slope(t + 0.5, y + b / 2)
        y = y + (a + 2 * b + 2 * c + slope(t + 1, y + c)) / 6
        return y, y[4].sum()

    start = jnp.zeros((5, 2)).at[0].set(SIZES).at[3, 1].set(seeds)
    _, onsets = jax.lax.scan(step, start, jnp.arange(float(DAYS[weeks - 1])))
    return REPORTED * jnp.diff(onsets[DAYS[0] - 8 :: 7])


def by_hand(counts: np.ndarray) -> Work:
    low, high = np.transpose(list(BOUNDS.values()))

    def log_likelihood(shares):
        *parameters, size = low + (high - low) * shares
        mean = weekly_means(*parameters, len(counts))
        return nbinom.logpmf(counts, size, size / (size + mean)).sum()

    values = jax.jit(jax.vmap(log_likelihood))
    gradients = jax.jit(jax.vmap(jax.jacfwd(log_likelihood)))
    rng = np.random.default_rng(0)

    def work() -> None:
        for function, solves in ((gradients, SOLVES_WITH_GRADIENTS), (values, SOLVES)):
            for _ in range(solves // SIDE_BY_SIDE):
                np.asarray(function(rng.random((SIDE_BY_SIDE, len(BOUNDS)))))

    return work


def main() -> None:
    warnings.filterwarnings("ignore", ".*(at a bound|not identified)")
    timed = partial(seconds, clock=time.process_time)
    with jax.enable_x64(True):
        *parameters, size = TRUTH.values()
        mean = np.asarray(weekly_means(*parameters, len(DAYS)))
        counts = np.random.default_rng(0).negative_binomial(size, size / (size + mean))
        data = pd.DataFrame({"cases": counts}, DAYS)
        scenario = mx.Scenario(Mpox(), {"S": SIZES, "I": [0, 10]}, horizon=200)

        theirs = by_hand(counts[:-1])
        ours = partial(mx.fit, scenario, data[:-1], BOUNDS)
        first = timed(ours), timed(theirs)
        later = np.min([(timed(ours), timed(theirs)) for _ in range(3)], axis=0)
        longer = timed(partial(mx.fit, scenario, data, BOUNDS)), later[0]

    for name, (time_taken, other), target in (
        ("first calls, against the solves by hand", first, Target(2, 1)),
        ("later calls", later, Target(3, 1)),
        ("one more row, against a later call", longer, Target(1.2)),
    ):
        ratio = time_taken / other
        times = f"{time_taken:.2f} s and {other:.2f} s"
        report(name, f"{ratio:5.2f} {target.mark(ratio):4}  {times}")
