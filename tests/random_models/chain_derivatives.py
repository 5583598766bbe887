"""Derivatives of small chains, against those of their matrix exponentials.

The chains are drawn at the edges where an estimator can fail: R0 near 1, a rate of 0,
and a time near the horizon or another event.

    python -m random_models.chain_derivatives 0 200 [KIND]
"""

import collections
import sys
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.linalg import expm

import mpoxjax as mx

MOST = 120  # infected. The chains that could pass this have no weight near it.


class SIS(mx.Model):
    size: float
    beta: float
    gamma: float
    spillover: float = 0.0
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, y):
        force = self.beta * y.I / self.size + self.spillover
        return [
            mx.Flow("S", "I", force * y.S, infection=True),
            mx.Flow("I", "S", self.gamma * y.I),
        ]


class Reservoir(SIS):
    def flows(self, t, y):
        return [
            mx.Flow("S", "I", self.beta * y.I / self.size * y.S, infection=True),
            mx.Flow("S", "I", self.spillover * y.S, infection=True),
            mx.Flow("I", "S", self.gamma * y.I),
        ]


class Treated(SIS):
    share: float = 0.3
    first: float = 1.0
    every: float = 1.0

    def events(self):
        return [mx.Transfer("I", "S", self.share, at=self.first, every=self.every)]


class Crowded(SIS):
    """Its beds run out at three cases, and only then do relatives nurse the rest."""

    nursing: float = 0.0

    def flows(self, t, y):
        infections, _ = super().flows(t, y)
        cared_for = jnp.where(y.I > 3, self.nursing, self.gamma)
        return [infections, mx.Flow("I", "S", cared_for * y.I)]


class Spreading(mx.Model):
    r: float
    k: float
    compartments = infected = ("I",)

    def flows(self, t, y):
        batch = mx.Superspreading(self.r, self.k)
        return [
            mx.Flow(None, "I", self.r * y.I, infection=True, batch=batch),
            mx.Flow("I", None, y.I),
        ]


# The exact laws. Each takes the numbers as a dict.


def as_generator(rates):
    return rates - np.diag(rates.sum(1))


def sis_rates(p, beta, stops_at_zero):
    i = np.arange(min(p["size"], MOST) + 1)
    up = (beta * i / p["size"] + p.get("spillover", 0)) * (p["size"] - i)
    down = np.where(i > 3, p.get("nursing", p["gamma"]), p["gamma"]) * i
    if stops_at_zero:
        up[0] = 0
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1)


def sis_law(p, horizon, stops_at_zero):
    """Return the law of I, through any switch of beta and any rounds of treatment."""
    switch = p.get("beta.start", np.inf)
    rounds = np.arange(p["first"], horizon, p["every"]) if "first" in p else []
    law = np.eye(len(sis_rates(p, 0, False)))[p["I"]]
    i = np.arange(len(law))
    now = 0
    for time in sorted({*rounds, min(switch, horizon), horizon}):
        beta = p.get("beta", p.get("beta.before" if now < switch else "beta.after"))
        law = law @ expm(as_generator(sis_rates(p, beta, stops_at_zero)) * (time - now))
        if time in rounds:
            law = law @ stats.binom.pmf(i, i[:, None], 1 - p["share"])
        now = time
    return law


def locked_law(p, horizon, stops_at_zero):
    """Return the law of I under a lockdown from over 4 cases until under 2."""
    off, on = (sis_rates(p, p[f"beta.{k}"], stops_at_zero) for k in ("before", "after"))
    i = np.arange(len(off))
    rates = np.block([[off * (i <= 4), off * (i > 4)], [on * (i < 2), on * (i >= 2)]])
    return expm(as_generator(rates) * horizon)[p["I"]].reshape(2, -1).sum(0)


def spreading_law(p, horizon, established):
    """Return the law of I, whose batches give negative binomial offspring.

    Batches that come at the rate c during an exponential period give offspring with
    the generating function 1 / (1 + c - c g(s)), which is solved for c g(s).
    """
    r, k = p["r"], p["k"]
    sizes = np.arange(1, established)
    terms = np.cumprod((sizes - 1 - k) / sizes * r / (r + k))  # of (1 - theta s) ^ k
    batch_rates = -((1 + r / k) ** k) * terms
    all_batches = (1 + r / k) ** k - 1

    rates = np.zeros((established + 1,) * 2)
    for i in range(1, established):
        rates[i, i - 1] = i
        rates[i, i + 1 : established] = i * batch_rates[: established - i - 1]
        rates[i, established] = i * all_batches - rates[i, i + 1 :].sum()
    return expm(as_generator(rates) * horizon)[p["I"]]


class Case(NamedTuple):
    scenario: mx.Scenario
    numbers: dict
    names: list
    law: object  # of the infected at the horizon, given the numbers
    options: dict  # of `extinction`, or None for the mean of `simulate`


def sis_case(rng, model, names, law=sis_law, horizon=None, **changes):
    horizon = horizon or rng.uniform(2, 5)
    p = {"size": int(rng.integers(8, 30)), "I": int(rng.integers(1, 4))}
    p |= {"beta": rng.uniform(0.8, 2), "gamma": 1.0} | changes
    keywords = {name: p[name] for name in p if "." not in name and name != "I"}
    if "beta.before" in p:
        del p["beta"]
        start = p.get("beta.start", mx.When("I", above=4, until=2))
        keywords["beta"] = mx.Piecewise(p["beta.before"], p["beta.after"], start)
    initial = {"S": p["size"] - p["I"], "I": p["I"]}
    scenario = mx.Scenario(model(**keywords), initial, horizon)
    options = {} if rng.random() < 0.5 else None
    return Case(
        scenario, p, names, lambda p: law(p, horizon, options is not None), options
    )


def small_gap(rng):
    return 10 ** rng.uniform(-3, -0.7)


def two_betas(rng):
    return {"beta.before": rng.uniform(1.5, 3), "beta.after": rng.uniform(0.1, 0.6)}


def plain(rng):
    return sis_case(rng, SIS, ["beta", "gamma"], spillover=rng.uniform(0.01, 0.05))


def zero_rate(rng, model=Reservoir):
    size = int(10 ** rng.uniform(1, 7))
    spillover = rng.choice([0, 0, 1e-6 / size])
    numbers = {"size": size, "beta": rng.uniform(0.3, 0.9), "spillover": spillover}
    return sis_case(rng, model, ["spillover"], **numbers)


def zero_term(rng):
    return zero_rate(rng, SIS)


def zero_in_some_states(rng):
    return sis_case(rng, Crowded, ["nursing", "beta"], nursing=0.0)


def switch_near_horizon(rng):
    horizon = rng.uniform(1, 3)
    numbers = two_betas(rng) | {"beta.start": horizon - small_gap(rng)}
    return sis_case(rng, SIS, ["beta.start"], horizon=horizon, **numbers)


def round_near_horizon(rng):
    first, every = rng.uniform(0.3, 1, 2)
    horizon = first + rng.integers(1, 5) * every + rng.choice([-1, 1]) * small_gap(rng)
    numbers = {"first": first, "every": every, "share": rng.uniform(0.2, 0.6)}
    return sis_case(rng, Treated, ["first", "every"], horizon=horizon, **numbers)


def round_near_switch(rng):
    first = rng.uniform(0.5, 1.5)
    numbers = two_betas(rng) | {"first": first, "every": 9.0, "share": 0.7}
    numbers["beta.start"] = first + rng.choice([-1, 1]) * small_gap(rng)
    return sis_case(rng, Treated, ["first", "beta.start", "share"], **numbers)


def lockdown(rng):
    names = ["beta.before", "gamma"]
    return sis_case(rng, SIS, names, law=locked_law, **two_betas(rng))


def spreading_case(p, names, horizon, established):
    scenario = mx.Scenario(Spreading(p["r"], p["k"]), {"I": p["I"]}, horizon)
    options = {"established": established}
    return Case(
        scenario, p, names, lambda p: spreading_law(p, horizon, established), options
    )


def near_critical(rng):
    p = {"r": 1 + rng.uniform(-0.01, 0.04), "k": rng.choice([1, 0.5])}
    p["I"] = int(rng.choice([1, 3, 10]))
    return spreading_case(p, ["r"], 3000, int(rng.choice([50, 100, 200])))


def superspreading(rng):
    p = {"r": rng.uniform(1.2, 3), "k": rng.uniform(0.1, 0.8), "I": 1}
    return spreading_case(p, ["r", "k"], 30, 40)


KINDS = [
    plain,
    zero_rate,
    zero_term,
    zero_in_some_states,
    switch_near_horizon,
    round_near_horizon,
    round_near_switch,
    lockdown,
    near_critical,
    superspreading,
]


def exact_derivative(case, name):
    def value(shift):
        law = case.law(case.numbers | {name: case.numbers[name] + shift})
        return law @ np.arange(len(law)) if case.options is None else law[0]

    h = 1e-5 / (case.numbers["size"] if name == "spillover" else 1)
    return (4 * value(h) - value(2 * h) - 3 * value(0)) / (2 * h)


def check(seed, kind=None, paths=10_000):
    """Return each derivative's kind, name, value, stated error and exact value."""
    kind = kind or KINDS[seed % len(KINDS)]
    case = kind(np.random.default_rng(seed))
    options = {"method": "ssa", "gradient": case.names, "seed": seed, "paths": paths}
    options["times"] = [case.scenario.horizon]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if case.options is None:
            result = mx.simulate(case.scenario, quantiles=[], **options)
            result = result.sel(compartment="I")
        else:
            result = mx.extinction(case.scenario, **options, **case.options)

    rows = []
    for name, value, error in zip(
        case.names, result.derivative.values, result.derivative_error.values
    ):
        if np.isnan(value):
            assert any(name in str(each.message) for each in caught), (seed, name)
        rows.append((kind.__name__, name, value, error, exact_derivative(case, name)))
    return rows


def main(first, last, kind=None):
    chosen = {each.__name__: each for each in KINDS}[kind] if kind else None
    by_kind = collections.defaultdict(list)
    for seed in range(int(first), int(last)):
        for kind, name, value, error, exact in check(seed, chosen):
            miss = (value - exact) / error
            by_kind[kind].append((miss, error / abs(exact)))
            if not abs(miss) < 3:
                print(
                    f"{seed} {kind} {name}: {value:.4g} +- {error:.2g}, not {exact:.4g}"
                )

    by_kind["all"] = [row for rows in by_kind.values() for row in rows]
    print("kind                  count  NaN  covered  worst miss  median error")
    for kind, rows in by_kind.items():
        misses, errors = np.abs(rows).T
        given = misses[~np.isnan(misses)]
        print(
            f"{kind:21} {len(rows):5} {len(rows) - len(given):4} "
            f"{np.mean(given < 1.96):8.1%} {given.max():11.1f} "
            f"{np.nanmedian(errors):13.1%}"
        )
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(given))
    return int(np.mean(given < 1.96) < least or given.max() > 4.5)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
