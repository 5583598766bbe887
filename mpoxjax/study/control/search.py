"""Searching for the least objective within the ranges and the budget.

A space-filling design is tried first, and SciPy then searches from its best points. A
few values are searched without derivatives, by COBYQA, which copes with kinks and with
the small jumps of a Monte Carlo mean (Ragonneau, "Model-based derivative-free
optimization methods and software"). Many are searched with gradients, by SLSQP (Kraft,
"A software package for sequential quadratic programming").

Among many values, random points are all much alike, and a search from them can settle
far from the best. So an array is also searched as a constant, and then with more and
more knots, each time from the result before.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from mpoxjax.core.support.errors import InputError
from mpoxjax.study.control.objectives import Objective
from mpoxjax.study.control.space import Point, Points, Space, differences

MOST_WITHOUT_DERIVATIVES = 6  # values that vary
_FIRST_RADIUS = 0.15  # of a range, for the first steps
# An objective is flat if it varies by less than this share of its size.
_FLAT = 1e-8


class _Effort(NamedTuple):
    design_points: int  # for each value that varies, up to MOST_WITHOUT_DERIVATIVES
    last_radius: float  # of a range, at which the search stops
    evaluations: int  # for each value, without derivatives
    iterations: int  # with derivatives
    probe: float  # how far to look around the result, as a share of a range
    gain: float  # a share of the objective, below which a probe has found nothing


_DETERMINISTIC = _Effort(16, 1e-7, 100, 500, probe=1e-3, gain=1e-6)
_RANDOM = _Effort(4, 1e-2, 8, 25, probe=0.05, gain=0)


class Found(NamedTuple):
    point: Point
    value: float


class Search:
    """The steps of a search. Points are in the unit cube."""

    def __init__(self, space: Space, objective: Objective) -> None:
        self.space = space
        self._objective = objective
        self._effort = _RANDOM if objective.is_random else _DETERMINISTIC

    @property
    def is_exact(self) -> bool:
        """Whether the objective has no random paths."""
        return not self._objective.is_random

    def values(self, points: Points) -> np.ndarray:
        """Return the objective with any cost, or infinity where it has no value."""
        means = self._objective.at(self.space.values(points)).mean
        totals = means + [self.space.penalty(point) for point in points]
        return np.where(np.isfinite(totals), totals, np.inf)

    def from_start(self, start: Found, cheapest: Point, scale: float) -> Found:
        """Search from one point. `scale` is the spread of the objective's values."""
        space = self.space
        best = start

        def scaled(point: Point) -> float:
            nonlocal best
            point = point.clip(0, 1)
            (value,) = self.values(point[None])
            if value < best.value and space.is_affordable(point):
                best = Found(point, value)
            # The searches need a finite value to back away from.
            return min((value - start.value) / scale, 1e3)

        settings: dict[str, object]
        if space.size <= MOST_WITHOUT_DERIVATIVES:
            options = {
                "initial_tr_radius": _FIRST_RADIUS,
                "final_tr_radius": self._effort.last_radius,
                "maxfev": self._effort.evaluations * (space.size + 1),
            }
            settings = {"method": "COBYQA", "options": options}
        else:
            options = {"maxiter": self._effort.iterations, "ftol": 1e-10}
            settings = {"method": "SLSQP", "options": options}
            settings["jac"] = lambda point: self._gradient(point) / scale

        bounds = optimize.Bounds(np.zeros(space.size), np.ones(space.size))
        constraints = _budget_constraint(space)
        result = optimize.minimize(
            scaled, start.point, bounds=bounds, constraints=constraints, **settings
        )
        # The last point may be over the budget by the search's own tolerance.
        scaled(space.affordable(result.x, cheapest))
        return best

    def in_coarser(self, coarse: Space, guess: Point, seed: int) -> Found | None:
        """Search a coarser space, from the best of a design that holds the guess.

        Both points are of this space. There is none if no point there will do.
        """
        search = Search(coarse, self._objective)
        given = coarse.point(self.space.values(guess))
        try:
            points, cheapest = design(coarse, given, self._objective.is_random, seed)
        except InputError:  # none is within the budget
            return None
        values = search.values(points)
        found = Found(points[values.argmin()], values.min())
        if not np.isfinite(found.value):
            return None
        if scale := spread(values):
            found = search.from_start(found, cheapest, scale)
        return Found(found.point @ coarse.basis, found.value)

    def _gradient(self, point: Point) -> Point:
        space = self.space
        gradient = self._objective.gradient(space.values(point))
        if not np.isfinite(gradient).all():
            return differences(lambda near: self.values(near[None]).item(), point)
        gradient = space.basis @ (gradient * (space.high - space.low))
        if space.budget is None:
            return gradient + space.cost_gradient(point)
        return gradient

    def why_not_converged(
        self, found: Found, cheapest: Point, missing: Points
    ) -> str | None:
        """Look around a point, and say why it is not a clear minimum if it is not.

        At the `missing` points the objective had no value.
        """
        if cause := self._objective.why_missing(self.space.values(missing)):
            return cause

        probes = self._probes(found.point, cheapest)
        measured = self._objective.at(self.space.values(probes))
        values = measured.mean + [self.space.penalty(point) for point in probes]
        size = abs(found.value)

        # Sampling error can put a neighbour a little lower.
        allowed = np.maximum(self._effort.gain * size, 2 * measured.standard_error)
        if (values < found.value - allowed).any():
            return (
                "a point close to its result is better. The objective may have a kink "
                "there. Give more starts, or narrower ranges"
            )
        if not (np.abs(values - found.value) > _FLAT * self._effort.probe * size).any():
            return (
                "the objective is flat around its result, so other values do as well. "
                "That is so where extinction is certain or hopeless. Change the "
                "ranges, or add a cost"
            )
        return None

    def _probes(self, point: Point, cheapest: Point) -> Points:
        """Return points to either side along each axis, or along a few mixtures."""
        space = self.space
        directions = np.eye(space.size)
        if self._objective.is_random and space.size > MOST_WITHOUT_DERIVATIVES:
            signs = np.random.default_rng(0).choice([-1, 1], (4, space.size))
            directions = signs.astype(float)
        steps = self._effort.probe * np.concatenate([directions, -directions])
        return np.array([space.affordable(point + step, cheapest) for step in steps])


def spread(values: np.ndarray) -> float:
    """Return the range of the finite values."""
    return np.ptp(values[np.isfinite(values)])


def design(
    space: Space, given: Point, is_random: bool, seed: int
) -> tuple[Points, Point]:
    """Return affordable points spread over the ranges, and the cheapest point."""
    effort = _RANDOM if is_random else _DETERMINISTIC
    count = effort.design_points * min(space.size, MOST_WITHOUT_DERIVATIVES)
    sampler = stats.qmc.LatinHypercube(space.size, rng=np.random.default_rng(seed))
    levels = np.outer([0, 0.5, 1], np.ones(space.size))
    points = np.concatenate([[given], levels, sampler.random(count)])

    cheapest = _cheapest(space, points)
    affordable = np.array([space.affordable(point, cheapest) for point in points])
    return np.unique(affordable, axis=0), cheapest


def _cheapest(space: Space, points: Points) -> Point:
    """Return the point of least cost, and refuse a budget that does not cover it."""
    start = min(points, key=space.cost)
    if space.budget is None:
        return start
    bounds = optimize.Bounds(np.zeros(space.size), np.ones(space.size))
    found = optimize.minimize(space.cost, start, jac=space.cost_gradient, bounds=bounds)
    cheapest = min(start, found.x, key=space.cost)
    if not space.is_affordable(cheapest):
        raise InputError(
            f"budget = {space.budget:g} is less than the least cost within the ranges, "
            f"which is {space.cost(cheapest):g}. Raise it, or widen the ranges."
        )
    return cheapest


def _budget_constraint(space: Space) -> list[optimize.NonlinearConstraint]:
    if space.budget is None:
        return []
    unit = abs(space.budget) or 1.0
    constraint = optimize.NonlinearConstraint(
        lambda point: space.cost(point) / unit,
        -np.inf,
        space.budget / unit,
        jac=lambda point: space.cost_gradient(point) / unit,
    )
    return [constraint]
