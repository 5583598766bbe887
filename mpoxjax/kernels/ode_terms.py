"""The right-hand side that the ODE solver sees, and the way back from its state to counts.

They differ from the model's drift in two places. A flow stops when its source is empty. And an infection that falls
far below anything that could matter is carried at a compressed size, so that no trough is too deep to come back from.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mpoxjax.core.equations import Equations
from mpoxjax.core.graph import Point, vanishes


def negligible(dtype: np.dtype) -> float:
    """Counts below this have too few digits left, and are taken as 0."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps) * 10


class OdeTerms:
    def __init__(self, equations: Equations, start: Array, relaxation: Array) -> None:
        """`relaxation` is a time no shorter than any step of the solver."""
        self._equations, self._relaxation = equations, relaxation
        depth = 1e-18 if equations.dtype == jnp.float32 else 1e-60
        self.strains = _strains(equations)
        self._levels = {
            strain: lax.stop_gradient(depth * jnp.clip(sum(start[i] for i in strain), 1e-9, 1))
            for strain in self.strains
        }

    @property
    def regrowing(self) -> tuple[bool, ...]:
        """Which compartments are infected, or change only in proportion to themselves."""
        equations, model = self._equations, self._equations.model
        return tuple(
            (name in model.infected or vanishes(equations.drift[i], {i})) and i not in equations.exhaustible
            for i, name in enumerate(model.compartments)
        )

    def rates(self, t: Array, state: Array) -> Array:
        """Of the compartments, and then of the cumulative infections."""
        equations = self._equations
        small = (jnp.abs(state) < negligible(state.dtype)) & (state != 0)
        y = list(jnp.where(small, 0, state)[:-1])
        if equations.exhaustible:
            drift, infections = self._stopping(t, y)
        else:
            point = Point(t, y)
            drift, infections = list(equations.drift_at(point)), equations.infection_rate_at(point)
        for strain, level in self._levels.items():
            total, share = self._compression(y, strain, level)
            held = (1 - share) * sum(drift[i] for i in strain)
            for i in strain:
                drift[i] = drift[i] - held * _ratio(y[i], total)
        return jnp.array([*drift, infections], state.dtype)

    def counts(self, t: Array, state: Array) -> Array:
        y = self._repaid(t, list(state[:-1]))[0] if self._equations.exhaustible else list(state[:-1])
        for strain, level in self._levels.items():
            share = jnp.maximum(self._compression(y, strain, level)[1], 1e-6)
            for i in strain:
                y[i] = y[i] * (jnp.exp(1 - 1 / share) / share)
        return jnp.array([*y, state[-1]], state.dtype)

    @staticmethod
    def _compression(y: list[Array], strain: tuple[int, ...], level: Array) -> tuple[Array, Array]:
        """A carried total T below `level` stands for level exp(1 - level / T). The equations are linear there."""
        total = sum((y[i] for i in strain[1:]), y[strain[0]])
        deep = (total > 0) & (total < level)
        return jnp.where(deep, total, 0), jnp.where(deep, _ratio(jnp.where(deep, total, 0), level), 1)

    def _flows(self, t: Array, y: list[Array], empty: dict[int, Array]) -> tuple[list[Array], list[Array]]:
        """Each flow's rate as written, and once those out of an empty source are cut to what enters it."""
        equations, trace = self._equations, negligible(self._equations.dtype)
        # A rate written as where(S > 0, ...) is read just above 0.
        wanted = equations.rates_at(
            Point(t, [jnp.where(empty[i], v + trace, v) if i in empty else v for i, v in enumerate(y)])
        )
        # From below, so that a circle of empty compartments cannot feed itself.
        sources = {f: i for i, outflows in equations.exhaustible.items() for f in outflows}
        rates = [jnp.where(empty[sources[f]], 0, rate) if f in sources else rate for f, rate in enumerate(wanted)]
        for _ in equations.exhaustible:
            for i, outflows in equations.exhaustible.items():
                inflow = sum((rate for rate, (_, end) in zip(rates, equations.flow_ends) if end == i), 0 * y[i])
                asked = sum(wanted[f] for f in outflows)
                short = empty[i] & (asked > inflow)
                for f in outflows:
                    rates[f] = jnp.where(short, _ratio(wanted[f], asked) * jnp.maximum(inflow, 0), wanted[f])
        return wanted, rates

    def _repaid(self, t: Array, y: list[Array]) -> tuple[list[Array], dict[int, Array]]:
        """The state with each overdraft taken back from where it went, and which sources are empty.

        An overdraft is rounding, but its derivative is not: it carries the shift in the time of running dry.
        """
        equations, y = self._equations, list(y)
        empty = {i: y[i] <= 0 for i in equations.exhaustible}
        wanted, rates = self._flows(t, [jnp.where(empty[i], 0, v) if i in empty else v for i, v in enumerate(y)], empty)
        for _ in equations.exhaustible:
            for i, outflows in equations.exhaustible.items():
                cut = sum(wanted[f] - rates[f] for f in outflows)
                debt = jnp.where(cut > 0, y[i], 0)
                y[i] = y[i] - debt
                for f in outflows:
                    if (target := equations.flow_ends[f][1]) is not None:
                        y[target] = y[target] + debt * lax.stop_gradient(_ratio(wanted[f] - rates[f], cut))
        return y, empty

    def _stopping(self, t: Array, y: list[Array]) -> tuple[list[Array], Array]:
        equations = self._equations
        repaid, empty = self._repaid(t, y)
        wanted, rates = self._flows(t, repaid, empty)
        drift = [0 * value for value in y]
        for rate, (source, target) in zip(rates, equations.flow_ends):
            for end, sign in ((source, -1), (target, 1)):
                if end is not None:
                    drift[end] = drift[end] + sign * rate
        for i, outflows in equations.exhaustible.items():
            rounding = 8 * jnp.finfo(equations.dtype).eps * sum(wanted[f] for f in outflows)
            drift[i] = jnp.where(empty[i] & (jnp.abs(drift[i]) < rounding), 0, drift[i])
        infections = sum((rate for rate, flow in zip(rates, equations.flows) if flow.infection), 0 * y[0])
        return [rate + (new - old) / self._relaxation for rate, new, old in zip(drift, repaid, y)], infections


def _ratio(part: Array, whole: Array | int) -> Array:
    """In a form whose derivative does not square a tiny `whole`."""
    scale = lax.stop_gradient(1 / jnp.where(whole == 0, 1, whole))
    return jnp.where(whole == 0, 0, part * scale / jnp.where(whole == 0, 1, whole * scale))


def _strains(equations: Equations) -> tuple[tuple[int, ...], ...]:
    """The groups of infected compartments that feed one another, and that nothing else feeds."""
    model = equations.model
    closed = {model.compartments.index(name) for name in model.infected}
    while fed := {i for i in closed if i in equations.exhaustible or not vanishes(equations.drift[i], closed)}:
        closed -= fed
    groups = [{i} for i in closed]
    for j in closed:
        linked = {j} | {i for i in closed if not vanishes(equations.drift[i], closed - {j})}
        joined = functools.reduce(set.union, (group for group in groups if group & linked))
        groups = [group for group in groups if not group & linked] + [joined]
    return tuple(sorted(tuple(sorted(g)) for g in groups if all(vanishes(equations.drift[i], g) for i in g)))
