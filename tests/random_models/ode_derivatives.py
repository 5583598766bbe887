"""The ODE's derivatives in random outbreaks, against differences of SciPy's solutions.

Each is an SIR model with some switches of its own code, a `Piecewise`, a `Transfer` or
a `When`. The numbers are aimed at the edges: R0 near 1, a rate of 0, and times at or
near the horizon or one another. Models of one kind share their compiled code.

`python -m random_models.ode_derivatives FIRST LAST`, in tests/, runs a range of seeds.
"""

import collections
import functools
import itertools
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import mpoxjax as mx

HORIZON = 100.0
PEOPLE = 1e4
KINDS = (
    ("day", "beds"),
    ("day", "Piecewise", "Transfer"),
    ("Piecewise", "Transfer"),
    ("When", "Transfer"),
    ("week", "level"),
    ("When", "day", "level"),
    ("Piecewise", "beds", "Transfer"),
)
STEP = 1e-6  # of a difference, as a share of the parameter's scale
TOLERANCE = 1e-4  # of a derivative
# An elasticity that counts as 0. A smooth peak's is taken at the nearest output time,
# which may be 5e-6 of the horizon away.
FLOOR = {"final_size": 1e-6, "peak": 1e-4}


def random_numbers(kind, rng):
    """Return the parameters of a model, by the names that `sensitivity` gives them."""
    times = []

    def time():
        gap = rng.choice([0, 0.01, 0.3])
        anchors = [rng.uniform(5, 60), HORIZON, *times, *times]
        times.append(anchors[rng.integers(len(anchors))] - gap)
        return times[-1]

    def factor():
        return rng.choice([0, 1, *rng.uniform(0.1, 1, 4)])

    gamma = rng.uniform(0.1, 0.25)
    beta = gamma * rng.choice([0.999, 1, 1.02, *rng.uniform(1.5, 4, 5)])
    level = 10 ** rng.uniform(1.2, 3)
    numbers = {"gamma": gamma, "waning": rng.choice([0, 0.02])}
    if "Piecewise" in kind or "When" in kind:
        numbers |= {"beta.before": beta, "beta.after": beta * factor()}
    else:
        numbers["beta"] = beta
    if "Piecewise" in kind:
        numbers["beta.start"] = time()
    if "When" in kind:
        numbers |= {"beta.start.above": level, "beta.start.until": level / 2}
    if "Transfer" in kind:
        numbers |= {"at": time(), "share": rng.choice([0, *rng.uniform(0.1, 0.9, 3)])}
    if "day" in kind:
        numbers |= {"day": time(), "cut": factor(), "doses": rng.choice([0, 0.02])}
    if "week" in kind:
        numbers |= {"week": rng.uniform(6, 30), "open": 5, "weekend": factor()}
    if "level" in kind:
        numbers |= {"level": 10 ** rng.uniform(1, 3.5), "caution": factor()}
    if "beds" in kind:
        numbers |= {"beds": level, "strain": rng.choice([1, *rng.uniform(0.5, 1, 3)])}
    return {name: float(value) for name, value in numbers.items()}


@functools.cache
def model_class(kind, fields):
    def flows(self, t, y):
        beta, gamma, doses = self.beta, self.gamma, 0.0
        if "day" in kind:
            beta *= jnp.where(t < self.day, 1, self.cut)
            doses = self.doses * (t >= self.day)
        if "week" in kind:
            beta *= jnp.where(t % self.week < self.open, 1, self.weekend)
        if "level" in kind:
            beta *= jnp.where(self.level < y.C, self.caution, 1)
        if "beds" in kind:
            gamma *= jnp.where(self.beds < y.I, self.strain, 1)
        infections = beta * y.S * y.I / PEOPLE
        return [
            mx.Flow("S", "I", infections, infection=True),
            mx.Flow(None, "C", infections),
            mx.Flow("I", "R", gamma * y.I),
            mx.Flow("R", "S", self.waning * y.R),
            mx.Flow("S", "R", doses * y.S),
        ]

    def events(self):
        if "Transfer" not in kind:
            return []
        return [mx.Transfer("S", "R", self.share, at=self.at)]

    namespace = {
        "__annotations__": dict.fromkeys(fields, float),
        "compartments": ("S", "I", "R", "C"),
        "infected": ("I",),
        "flows": flows,
        "events": events,
    }
    return type(mx.Model)("Switched", (mx.Model,), namespace)


def scenario_of(kind, p):
    fields = {name: value for name, value in p.items() if "." not in name}
    if "beta.before" in p:
        start = p.get("beta.start")
        if start is None:
            start = mx.When(
                "I", above=p["beta.start.above"], until=p["beta.start.until"]
            )
        fields["beta"] = mx.Piecewise(p["beta.before"], p["beta.after"], start)
    model = model_class(kind, tuple(fields))(**fields)
    return mx.Scenario(model, {"S": PEOPLE - 10, "I": 10}, HORIZON)


def solved(p):
    """Return the final size and the peak. Each smooth piece is solved by itself."""
    edges = [p[name] for name in ("beta.start", "at", "day") if name in p]
    if "week" in p:
        weeks = np.arange(0, HORIZON, p["week"])
        edges += [*weeks, *(weeks + p["open"])]
    edges = sorted({0, HORIZON, *(edge for edge in edges if edge < HORIZON)})

    y = np.array([PEOPLE - 10, 10, 0, 0])
    is_on = {"level": False, "beds": False, "rule": False}
    highest = y[1]
    for t, last in itertools.pairwise(edges):
        if t == p.get("at"):
            y = y + p["share"] * y[0] * np.array([-1, 0, 1, 0])
        middle = (t + last) / 2
        while t < last:
            drift = _drift(p, middle, is_on)
            crossings = _crossings(p, is_on)
            piece = solve_ivp(
                drift,
                (t, last),
                y,
                "DOP853",
                events=[*crossings.values(), lambda t, y, f=drift: f(t, y)[1]],
                rtol=3e-14,
                atol=1e-30,
                first_step=min(1e-3, last - t),
                max_step=1,
            )
            t, y = piece.t[-1], piece.y[:, -1]
            highest = max(highest, y[1], *(turn[1] for turn in piece.y_events[-1]))
            for name, found in zip(crossings, piece.t_events):
                is_on[name] ^= len(found) > 0
    return {"final_size": y[3], "peak": highest}


def _drift(p, t, is_on):
    is_after = is_on["rule"] or t >= p.get("beta.start", np.inf)
    beta = p["beta.after"] if is_after else p.get("beta.before", p.get("beta"))
    gamma = p["gamma"] * (p["strain"] if is_on["beds"] else 1)
    doses = 0
    if t >= p.get("day", np.inf):
        beta *= p["cut"]
        doses = p["doses"]
    if "week" in p and t % p["week"] >= p["open"]:
        beta *= p["weekend"]
    if is_on["level"]:
        beta *= p["caution"]

    def drift(_, y):
        new = beta * y[0] * y[1] / PEOPLE
        back = p["waning"] * y[2] - doses * y[0]
        return [back - new, new - gamma * y[1], gamma * y[1] - back, new]

    return drift


def _crossings(p, is_on):
    """Return, for each switch on the state, the event that would throw it."""
    rule_level = "beta.start.until" if is_on["rule"] else "beta.start.above"
    watched = {"level": (3, "level"), "beds": (1, "beds"), "rule": (1, rule_level)}
    if is_on["level"]:
        del watched["level"]  # the count of all cases never falls

    events = {}
    for name, (entry, level) in watched.items():
        if level in p:
            events[name] = lambda t, y, entry=entry, level=level: y[entry] - p[level]
            events[name].terminal = True
            events[name].direction = -1 if is_on[name] else 1
    return events


def one_sided(p, name, quantity, value):
    """Return the derivatives from above and from below, or from 0 only the first."""
    step = STEP * (p[name] or 0.01)

    def difference(h):
        near, far = (solved(p | {name: p[name] + n * h})[quantity] for n in (1, 2))
        return (4 * near - far - 3 * value) / (2 * h)

    return [difference(h) for h in ((step, -step) if p[name] else (step,))]


def check(seed):
    """Return each parameter's verdict: right, kink, warned or wrong."""
    kind = KINDS[seed % len(KINDS)]
    quantity = ("final_size", "peak")[seed // len(KINDS) % 2]
    p = random_numbers(kind, np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mx.MpoxjaxWarning)
        found = mx.sensitivity(quantity, scenario_of(kind, p))["derivative"]
    said = " ".join(str(warning.message) for warning in caught)

    value = solved(p)[quantity]
    verdicts = {}
    for name in p:
        sides = np.array(one_sided(p, name, quantity, value))
        allowed = TOLERANCE * np.abs(sides).max()
        allowed += FLOOR[quantity] * value / (p[name] or 0.01)
        if np.isnan(found[name]) and name in said:
            verdicts[name] = "warned"
        elif (np.abs(found[name] - sides) <= allowed).all():
            verdicts[name] = "right"
        elif sides.min() - allowed <= found[name] <= sides.max() + allowed:
            verdicts[name] = "kink"  # such as a tie of two times, with no derivative
        else:
            verdicts[name] = "wrong"
            print(f"{seed}: d {quantity} / d {name} is {found[name]}, not {sides}: {p}")
    return verdicts


if __name__ == "__main__":
    totals = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        counts = collections.Counter(check(seed).values())
        print(seed, dict(counts), flush=True)
        totals += counts
    print("derivatives:", dict(totals))
    sys.exit(totals["wrong"] > 0)
