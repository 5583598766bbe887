"""An exponential predictor-corrector scheme that cannot turn negative. Itô; weak order 2.

Each compartment is read as dX = (inflow + growth X) dt + X sum_k volatility_k dW_k with inflow >= 0, and stepped by

    X' = exp(x) X + h inflow (exp(x) - 1) / x,        x = h growth + sum_k (volatility_k dW_k - h volatility_k^2 / 2),

with the coefficients averaged over the step. Both terms are non-negative, geometric Brownian motion is exact, and
without noise a state where inflow + growth X = 0 stays put. The strong order is 1 where the noise commutes, and 1/2
where it does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from mpoxjax.core.equations import Equations, State
from mpoxjax.core.graph import Point, finite_slope_sqrt
from mpoxjax.kernels.elementary import at_least, at_most, exp_and_mean
from mpoxjax.kernels.schemes.base import Scheme, Step
from mpoxjax.kernels.tuning import once

_LARGEST_VOLATILITY = 1e8  # where a compartment is as good as empty; keeps fourth powers finite in float32
SAFE_DISTANCE = 4  # standard deviations of a step


@dataclass(frozen=True)
class Positive(Scheme):
    name = "positive"
    relative_cost = 2

    def advance(self, equations: Equations, step: Step, y: State) -> State:
        # Each stage is stored before the next: short loops run faster than one long chain of dependent operations.
        h, everyone = step.size, range(len(y))
        start = Point(step.start, y)
        early = once(lambda: [_coefficients(equations, Point(step.start, y), i) for i in everyone])
        variance = [h * _sum_of_squares(terms.volatility) for terms in early]
        shock = once(
            lambda: [sum(g * step.dw[k] for k, g in early[i].volatility.items()) - variance[i] / 2 for i in everyone]
        )
        guess = once(lambda: [_predict(y[i], h, early[i].inflow, h * early[i].growth + shock[i]) for i in everyone])
        refined = once(lambda: _refined_noise(equations, step, Point(step.start, y)))
        late = once(lambda: [_coefficients(equations, Point(step.end, guess), i) for i in everyone])

        def averaged(i: int) -> tuple[Any, Any]:
            drift, noise, spread = h / 2 * (early[i].growth + late[i].growth), shock[i], variance[i]
            if refined[i]:
                spread = (variance[i] + h * _sum_of_squares(late[i].volatility)) / 2
                gain = sum(term - early[i].volatility[k] * step.dw[k] for k, term in refined[i].items())
                # The expansion fails where one step holds much noise. There it fades out, which leaves a
                # first-order step that keeps the mean and so cannot blow up.
                noise = noise + (gain - (spread - variance[i]) / 2) / (1 + spread * spread)
            if early[i].inflow is None:
                return drift + noise, None
            # These weights make the mean of the inflow term, and its covariance with the noise, right to order 2.
            late_share = at_most(at_least(1 / 2 - drift * (1 / 12) - noise / 4, 0), 1)
            inflow = (1 - late_share) * early[i].inflow + late_share * late[i].inflow
            return drift + noise, h * inflow * (1 + variance[i] * (1 / 12))

        new = []
        for i, (exponent, gained) in enumerate(once(lambda: [averaged(i) for i in everyone])):
            factor, mean_factor = exp_and_mean(exponent)
            value = factor * y[i] if gained is None else factor * y[i] + gained * mean_factor
            new.append(_fail_near_zero(equations, start, i, h, value))
        return tuple(new)


class _Coefficients(NamedTuple):
    inflow: Any  # None if it is surely 0
    growth: Any
    volatility: dict[int, Any]


def _coefficients(equations: Equations, point: Point, i: int) -> _Coefficients:
    return _Coefficients(*inflow_and_growth(equations, point, i), _volatilities(equations, point, i))


def _per_head(amount: Any, count: Any) -> Any:
    return amount / jnp.where(count == 0, jnp.inf, count)


def inflow_and_growth(equations: Equations, point: Point, i: int) -> tuple[Any, Any]:
    inflow, growth = point.split(equations.drift[i], i)
    growth = 0 if growth is None else growth
    if inflow is None:
        return None, growth
    # A loss that is not written as a multiple of the compartment is still a loss for each head.
    return at_least(inflow, 0), growth + _per_head(at_most(inflow, 0), point.y[i])


def _volatility(equations: Equations, point: Point, k: int, i: int) -> Any:
    rest, factor = point.split(equations.noise[k][i], i)
    if rest is None:
        return factor
    volatility = _per_head(rest, point.y[i]) + (0 if factor is None else factor)
    return at_most(at_least(volatility, -_LARGEST_VOLATILITY), _LARGEST_VOLATILITY)


def _volatilities(equations: Equations, point: Point, i: int) -> dict[int, Any]:
    return {k: _volatility(equations, point, k, i) for k, column in enumerate(equations.noise) if i in column}


def _sum_of_squares(row: dict[int, Any]) -> Any:
    return sum(value * value for value in row.values())


def _predict(value: Any, h: Any, inflow: Any, x: Any) -> Any:
    """The step with its coefficients held, and a positive rational function in place of the exponential."""
    size = jnp.abs(x)
    mean_factor = 1 + size * (1 / 2 + size * (1 / 6))
    factor = 1 + size * mean_factor
    gained = 0 if inflow is None else h * inflow * mean_factor
    return (jnp.where(x < 0, 1, factor) * value + gained) / jnp.where(x < 0, factor, 1)


def _refined_noise(equations: Equations, step: Step, start: Point) -> list[dict[int, Any]]:
    """The integral of each volatility that is not constant against its Brownian motion, to weak order 2.

    Motion k meets a state already moved by the motions before it. Reversing their order from step to step stands
    in for the Lévy areas. Two points either side of that state give the motion's effect on itself.
    """
    refined: list[dict[int, Any]] = [{} for _ in start.y]
    h, noise = step.size, equations.noise_at(start)
    reach = finite_slope_sqrt(h / 2)
    for k, column in enumerate(equations.noise):
        varying = [i for i, node in column.items() if not node.is_proportional_to(i)]
        if not varying:
            continue
        centre = [value + h / 2 * rate for value, rate in zip(start.y, equations.drift_at(start))]
        for j, other in enumerate(noise):
            for i, coefficient in other.items() if j != k else ():
                centre[i] = centre[i] + coefficient * jnp.where(step.odd == (j < k), step.dw[j], 0)
        above, below = (_support(step, start.y, centre, noise[k], side * reach) for side in (1, -1))
        dw = step.dw[k]
        for i in varying:
            high, low = _volatility(equations, above, k, i), _volatility(equations, below, k, i)
            refined[i][k] = (high + low) / 2 * dw + (high - low) * (dw * dw - h) * _per_head(0.25, reach)
    return refined


def _support(step: Step, y: Sequence[Any], centre: list[Any], column: dict[int, Any], distance: Any) -> Point:
    moved = (value + column[i] * distance if i in column else value for i, value in enumerate(centre))
    # The model is never asked about a negative state.
    return Point((step.start + step.end) / 2, [at_least(value, old / 4) for value, old in zip(moved, y)])


def noise_when_empty(equations: Equations, point: Point, i: int) -> Any:
    """The variance rate that compartment i would have if it were empty, or None if that is surely 0."""
    nodes = [column[i] for column in equations.noise if i in column and point.split(column[i], i)[0] is not None]
    emptied = Point(point.t, [jnp.zeros_like(value) if j == i else value for j, value in enumerate(point.y)])
    return sum(emptied.value(node) ** 2 for node in nodes) if nodes else None


def _fail_near_zero(equations: Equations, start: Point, i: int, h: Any, value: Any) -> Any:
    """Noise that goes on at 0 takes the true solution below 0. Staying positive there would change the model."""
    variance = noise_when_empty(equations, start, i)
    if variance is None:
        return value
    return jnp.where(SAFE_DISTANCE**2 * h * variance > start.y[i] ** 2, jnp.nan, value)
