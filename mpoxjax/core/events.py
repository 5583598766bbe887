"""Events that a model lists beside its flows: pulses at given times, and shocks at random ones."""

import inspect
from collections.abc import Callable, Mapping
from types import CodeType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mpoxjax.core.arrays import Numbers
from mpoxjax.core.checks import check_range
from mpoxjax.core.errors import ModelError
from mpoxjax.core.hawkes import Hawkes, labelled

_MEAN_NODES = 2048


def just_after(t: Numbers) -> Numbers:
    """By a margin that absorbs the rounding of a pulse's time."""
    return t * (1 + 16 * jnp.finfo(jnp.result_type(t)).eps)


class Transfer(eqx.Module):
    """A share of one compartment moves to another at once, as in a vaccination campaign. List it in a model's `events`.

    Under "ssa" and "leap" the number that moves is binomial. An output at its time shows the state after it.

    Args:
        source: The compartment that they leave.
        target: The compartment that they enter, or None if they are removed.
        share: From 0 to 1. With groups it may be an array.
        at: Its time.
        every: The time between repeats, if it repeats.

    Examples:
        >>> def events(self):
        ...     return [mx.Transfer("S", "V", self.coverage, at=60, every=30)]
    """

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    share: Numbers
    at: Numbers
    every: Numbers | None = None

    def __check_init__(self) -> None:
        if self.source is None or self.source == self.target:
            raise ModelError(
                f"A Transfer goes from {self.source} to {self.target}. Give it a source, and another target."
            )
        check_range(labelled("Transfer", "share", self.share), self.share, 0, 1)
        check_range(labelled("Transfer", "at", self.at), self.at, 0)
        if self.every is not None:
            check_range(labelled("Transfer", "every", self.every), self.every, 0, above=True)

    def _done_by(self, t: Numbers) -> Array:
        """The number of pulses up to and at `t`."""
        since = just_after(t) - self.at
        return jnp.where(since >= 0, 1.0 if self.every is None else 1 + jnp.floor(since / self.every), 0)


class Shock(eqx.Module):
    """Random events, each of which multiplies several compartments together by 1 + size. List it in a model's `events`.

    Args:
        sizes: By compartment, a number above -1, or a function of one uniform number that the event shares.
        rate: Events per unit time, or a `Hawkes` process for clustered ones, whose marks are not used.
        compensated: Whether a drift takes away the shocks' mean effect.

    Examples:
        >>> def events(self):
        ...     return [mx.Shock({"E": -0.1, "I": lambda u: 0.4 * u}, rate=0.05)]
    """

    sizes: Mapping[str, Numbers | Callable[[Array], Numbers]]
    rate: Numbers | Hawkes
    compensated: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.sizes, Mapping) or not self.sizes:
            raise ModelError(f'A Shock has the sizes {self.sizes!r}. Give a dict, as in {{"I": 0.2}}.')
        if not isinstance(self.rate, Hawkes):
            check_range(labelled("Shock", "rate", self.rate), self.rate, 0)
        for name, size in self.sizes.items():
            if not callable(size):
                check_range(labelled("Shock", f"size on {name}", size), size, -1, above=True)

    @property
    def _process(self) -> Hawkes:
        return self.rate if isinstance(self.rate, Hawkes) else Hawkes(self.rate)

    def _sizes_at(self, u: Numbers) -> dict[str, Numbers]:
        return {name: size(u) if callable(size) else size for name, size in self.sizes.items()}  # type: ignore[arg-type]

    def _mean_sizes(self) -> dict[str, Numbers]:
        """By the midpoint rule, with the nodes crowded at both ends, where a size may be unbounded."""
        x = (np.arange(_MEAN_NODES) + 0.5) / _MEAN_NODES
        nodes, weights = x * x * (3 - 2 * x), x * (1 - x) / (x * (1 - x)).sum()
        return {
            name: (jnp.moveaxis(jax.vmap(size)(nodes), 0, -1) * weights[(None,) * np.ndim(size(nodes[0]))]).sum(-1)
            if callable(size)
            else size
            for name, size in self.sizes.items()
        }


class Events(NamedTuple):
    transfers: list[Transfer]
    shocks: list[Shock]


def listed_events(model: object) -> Events:
    """A field or a method that is merely called `events` lists none."""
    listed = getattr(model, "events", ())
    if inspect.isfunction(method := getattr(type(model), "events", None)):
        try:
            listed = method(model)
        except Exception:
            if {"Transfer", "Shock"} & _names_in(inspect.unwrap(method).__code__):
                raise
    listed = [listed] if isinstance(listed, Transfer | Shock) else listed if isinstance(listed, list | tuple) else []
    events = Events(*([event for event in listed if isinstance(event, kind)] for kind in (Transfer, Shock)))  # type: ignore[arg-type]
    if 0 < len(events.transfers) + len(events.shocks) < len(listed):
        raise ModelError(f"{type(model).__name__}.events must return a list of Transfer and Shock, and nothing else.")
    return events


def _names_in(code: CodeType) -> set[str]:
    return {*code.co_names}.union(*(_names_in(part) for part in code.co_consts if isinstance(part, CodeType)))
