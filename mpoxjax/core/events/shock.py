"""The random event that multiplies compartments: the Lévy jump of the literature."""

import numbers
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mpoxjax.core.events.base import NamedState, RandomEvent
from mpoxjax.core.groups import Layout
from mpoxjax.core.hawkes import Hawkes, labelled
from mpoxjax.core.support.arrays import Counts, Numbers
from mpoxjax.core.support.attributes import takes_arguments
from mpoxjax.core.support.checks import check_range, true_or_false
from mpoxjax.core.support.errors import ModelError

SizeFunction = Callable[[Numbers], Numbers]

_QUADRATURE_NODES = 2048
# A size may be unbounded at the marks 0 and 1, so it is checked just inside them.
_CHECKED_MARKS = (1e-6, 0.25, 0.5, 0.75, 1 - 1e-6)


class Shock(RandomEvent):
    """Random events, each of which multiplies several compartments by 1 + size.

    List it in a model's `events`.

    Args:
        sizes: By compartment, a number above -1, or a function of one uniform number
            that all the compartments share in an event.
        rate: Events per unit time, or a `Hawkes` process for clustered ones, whose
            marks are not used.
        compensated: Whether a drift takes away the shocks' mean effect.

    Examples:
        >>> class Shocked(mx.Model):
        ...     compartments = ("E", "I")
        ...     def flows(self, t, y):
        ...         return [mx.Flow("E", "I", y.E / 8)]
        ...     def events(self):
        ...         return [mx.Shock({"E": -0.1, "I": lambda u: 0.4 * u}, rate=0.05)]
        >>> scenario = mx.Scenario(Shocked(), {"E": 100}, horizon=20)
        >>> result = mx.simulate(scenario, times=[20])
        >>> round(result.state_mean.sel(compartment="E").item(), 1)
        7.4
    """

    sizes: Mapping[str, Numbers | SizeFunction]
    rate: Numbers | Hawkes
    compensated: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.sizes, Mapping) or not self.sizes:
            raise ModelError(
                f"A Shock has the sizes {self.sizes!r}. Give a dict, as in "
                '{"I": 0.2}.'
            )
        if not isinstance(self.rate, Hawkes):
            check_range(labelled("Shock", "rate", self.rate), self.rate, 0)
        for name, size in self.sizes.items():
            if not callable(size):
                label = labelled("Shock", f"size on {name}", size)
                check_range(label, size, -1, above=True)
            elif not takes_arguments(size, 1):
                raise ModelError(
                    f"The size of the Shock on {name} is a function, but not of one "
                    "argument. Write it as in lambda u: 0.4 * u."
                )
        if not isinstance(self.compensated, numbers.Integral | None):
            true_or_false("Shock compensated", self.compensated)

    def check_marks(self) -> None:
        if not any(map(callable, self.sizes.values())):
            return
        for mark in _CHECKED_MARKS:
            for name, size in self._sizes_at(np.float64(mark)).items():
                label = f"The size of the Shock on {name} at u = {mark:g}"
                check_range(label, size, -1, above=True)

    @property
    def process(self) -> Hawkes:
        if isinstance(self.rate, Hawkes):
            return self.rate
        return Hawkes(self.rate)

    def counts_after(self, y: NamedState, mark: Numbers) -> dict[str, Counts]:
        sizes = self._sizes_at(mark)
        return {name: y[name] * _factor(size) for name, size in sizes.items()}

    def mean_relative_changes(self) -> dict[str, Numbers]:
        return {
            name: _mean_over_marks(size) if callable(size) else size
            for name, size in self.sizes.items()
        }

    def effect(self, layout: Layout, mark: Numbers) -> dict[int, Counts]:
        # Stored checkpoints identify a Shock by its sizes.
        return self.by_index(layout, self._sizes_at(mark))

    def counts_after_if(
        self, happens: Array, y: NamedState, mark: Numbers
    ) -> dict[str, Counts]:
        if type(self) is not Shock:  # a subclass may have another `counts_after`
            return super().counts_after_if(happens, y, mark)

        # The choice is between factors, so that each count is multiplied in any case.
        counts = {}
        for name, size in self._sizes_at(mark).items():
            factor = jnp.where(happens, _factor(size), 1)
            counts[name] = y[name] * factor.astype(y[name].dtype)
        return counts

    def _sizes_at(self, mark: Numbers) -> dict[str, Numbers]:
        return {
            name: size(mark) if callable(size) else size
            for name, size in self.sizes.items()
        }


def _factor(size: Numbers) -> Array:
    """1 + size, or NaN, which fails the path, where a count would turn negative."""
    return jnp.where(size >= -1, 1 + size, jnp.nan)


def _mean_over_marks(size: SizeFunction) -> Array:
    """The integral of `size` from 0 to 1, by the midpoint rule.

    The substitution u = 3x² - 2x³ crowds the nodes at both ends, where a size may be
    unbounded.
    """
    x = (np.arange(_QUADRATURE_NODES) + 0.5) / _QUADRATURE_NODES
    marks = x * x * (3 - 2 * x)
    slopes = x * (1 - x)
    weights = slopes / slopes.sum()

    values = jnp.moveaxis(jax.vmap(size)(marks), 0, -1)  # (*groups, node)
    group_axes = (None,) * (values.ndim - 1)
    return (values * weights[group_axes]).sum(-1)
