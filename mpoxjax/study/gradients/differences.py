"""Finite differences, and what the same runs show of their bias.

Each path is run on the same noise at five equally spaced values of a parameter. The
four slopes between those give the derivative, by Richardson extrapolation. How the
slopes differ from each other says whether the step was short enough to trust. See
Glasserman, "Monte Carlo Methods in Financial Engineering", section 7.1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from mpoxjax.ensemble.statistics.partials import Moments, mean_and_error
from mpoxjax.study.gradients.grain import Grain

ByQuantity = Float[np.ndarray, "cell quantity"]

# The weights of the four slopes. The derivative is at the middle value, with an error
# of order 4, or else at the first, with one of order 3.
_CENTRAL = np.array([-1, 7, 7, -1]) / 12
_ONE_SIDED = np.array([11, -7, 2, 0]) / 6
# What the extrapolation added to the plainer difference of order 2. That is the plainer
# one's bias, and so a safe estimate of its own.
_CENTRAL_CORRECTION = np.array([-1, 1, 1, -1]) / 12
_ONE_SIDED_CORRECTION = np.array([1, -2, 1, 0]) / 3
# Half of what the slope gains, over the intervals on which the derivative mostly rests.
_CENTRAL_BEND = np.array([-1, -1, 1, 1]) / 4
_ONE_SIDED_BEND = np.array([-1, 1, 0, 0]) / 2
# Half of what it gains at a kink at the middle value. This is 0 for any cubic.
_KINK = np.array([-1, 3, -3, 1]) / 4

# The contrasts are those last three, the quantity over the step, and the four slopes.
_SIZE = 3

# These are shares of the steepest slope. A step that leaves less bias than the first is
# short enough. Past the second, a sigmoid or an exponential has more bias than shows.
_NEGLIGIBLE_BIAS = 0.01
_UNKNOWN_BIAS = 0.1
# A kink within one step of the middle, as at R0 = 1, gives a bend of more than this.
_SHARP_BEND = 0.15


class Stencil(NamedTuple):
    """Where the runs for one parameter lie. The arrays are by cell, or by lane."""

    step: np.ndarray  # negative for runs that all lie below, and 0 if there is no room
    is_central: np.ndarray
    moves_times: bool  # of a switch or a scheduled event
    grain: Grain = Grain()

    @property
    def offset(self) -> float:
        """What every run adds, so that rounding cannot decide which stair it is on."""
        # A count must exceed a level, but a time need only be reached.
        return (1e-6 if self.grain.is_level else -1e-6) * self.grain.width

    def at(self, positions: np.ndarray) -> "Stencil":
        return self._replace(
            step=self.step[positions], is_central=self.is_central[positions]
        )

    def shifts(self) -> list[np.ndarray]:
        """Return what is added to the parameter in the four runs beside its value."""
        pairs = zip((-2, -1, 1, 2), (1, 2, 3, 4))
        return [np.where(self.is_central, *pair) * self.step for pair in pairs]

    def samples(
        self,
        at_value: Float[np.ndarray, "quantity lane"],
        shifted: list[Float[np.ndarray, "quantity lane"]],
    ) -> tuple[np.ndarray, Float[np.ndarray, "contrast quantity lane"]]:
        """Return each lane's derivative, and the contrasts that `Evidence` reads."""
        in_order = np.where(
            self.is_central,
            [*shifted[:2], at_value, *shifted[2:]],
            [at_value, *shifted],
        )
        slopes = np.diff(in_order, axis=0) / self.step

        def weighted(central: np.ndarray, one_sided: np.ndarray) -> np.ndarray:
            weights = np.where(self.is_central, central[:, None], one_sided[:, None])
            return (weights[:, None] * slopes).sum(0)

        contrasts = [
            weighted(_CENTRAL_CORRECTION, _ONE_SIDED_CORRECTION),
            weighted(_KINK, _KINK),
            weighted(_CENTRAL_BEND, _ONE_SIDED_BEND),
            np.abs(at_value / self.step),
            *slopes,
        ]
        return weighted(_CENTRAL, _ONE_SIDED), np.array(contrasts)


def contrasts_of_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the contrasts (parameter, contrast, ...) of one quantity less another."""
    contrasts = first - second
    contrasts[:, _SIZE] = first[:, _SIZE] + second[:, _SIZE]  # both have been rounded
    return contrasts


class Evidence:
    """What the paths show of the bias in one parameter's differences."""

    def __init__(self, contrasts: Moments, dtype: str) -> None:
        """`contrasts` is (cell, contrast, quantity, moment)."""
        means, errors = mean_and_error(np.moveaxis(contrasts, 1, 0))
        means = np.abs(means)
        errors = np.nan_to_num(errors)  # a single path has none
        self._correction, self._kink, self._bend = means[:3]
        self._correction_error, self._kink_error, self._bend_error = errors[:3]
        self._steepest = means[_SIZE + 1 :].max(0)
        self._slope_error = errors[_SIZE + 1 :].max(0)
        # A slope that is smaller than this may come from rounding alone.
        self._rounding = means[_SIZE] * np.finfo(dtype).eps ** (2 / 3)
        # The standard errors past which chance takes any of the quantities once in 20.
        self._chance = -ndtri(0.025 / means.shape[-1])

    def bias(self, stencil: Stencil) -> ByQuantity:
        """Return the size of the bias that may remain."""
        # The kink's contrast is noisier than the derivative, so it counts only if seen.
        is_kinked = self._kink > self._chance * self._kink_error
        bias = np.hypot(self._correction, np.where(is_kinked, self._kink, 0))

        grain = stencil.grain
        if not grain.width or grain.is_level:
            return bias
        # A time is seen about half a stair late, where the slope is another. If the
        # stairs are uneven, a step may also miscount them by that much.
        half_a_stair = grain.width / 2 / np.abs(stencil.step).clip(grain.width)
        at_stake = self._bend if grain.is_even else self._steepest
        return np.hypot(bias, half_a_stair[:, None] * at_stake)

    @property
    def has_unknown_bias(self) -> ByQuantity:
        """Where the quantity surely jumps, or turns sharply, within the runs."""
        least = self._bias_bound(-(self._chance + 1))
        return least > _UNKNOWN_BIAS * self._steepest + self._rounding

    def is_precise(self, share: float) -> np.ndarray:
        """Find the cells with an effect, whose slopes' errors are within a share."""
        is_within = self._slope_error <= share * self._steepest
        return is_within.all(axis=-1) & (self._steepest > 0).any(axis=-1)

    def wants_shorter_step(self, has_teeth: bool, strictness: float = 0) -> np.ndarray:
        """Find the cells in which any quantity shows that the step is too long.

        With `has_teeth`, the result may make a small jump whenever a switch moves from
        one time step to the next. A step that fell between two such teeth would look
        smooth, and miss the switch's effect. So only a smooth bend shortens it.

        `strictness` adds to the standard errors by which it must show.
        """
        errors = self._chance + strictness
        negligible = _NEGLIGIBLE_BIAS * self._steepest + self._rounding
        is_biased = self._bias_bound(-errors) > negligible
        # Noise hides a bias long before it hides the bend that comes with it. But at
        # a maximum even a parabola bends sharply, and has no bias at all.
        bends = self._bend > np.maximum(
            errors * self._bend_error, _SHARP_BEND * self._steepest
        )
        may_be_biased = self._bias_bound(errors) > negligible
        if has_teeth:
            is_biased = np.zeros_like(is_biased)
            bends &= self._bend > 1.5 * (self._kink - errors * self._kink_error)
        return (is_biased | (bends & may_be_biased)).any(axis=-1)

    def _bias_bound(self, errors: float) -> ByQuantity:
        """Return the larger sign of bias, plus this many of its standard errors."""
        return np.maximum(
            self._correction + errors * self._correction_error,
            self._kink + errors * self._kink_error,
        )
