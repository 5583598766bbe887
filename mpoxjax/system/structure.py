"""What can be known of a model without its numbers."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Int

from mpoxjax.core.flows import SOURCE, TARGET, Link
from mpoxjax.core.groups import Layout, split_entry
from mpoxjax.core.parameters import Skeleton
from mpoxjax.core.support.arrays import Counts, Shape
from mpoxjax.core.support.errors import InputError, ModelError
from mpoxjax.system.identity import Identity

# A solver that chooses its own steps looks at a user's function of time at least this
# often in a horizon, so that it does not step over a short change.
USER_FORCING_SAMPLES = 2000
# In `Structure.entry_ends`, the end of a birth or a death that is not in the state.
_OUTSIDE = -1


class Uses(NamedTuple):
    """The parameters that each part of the equations reads."""

    drift: frozenset[str]
    noise: frozenset[str]
    event_times: frozenset[str]
    # These are compared with something, so the equations can jump as they change.
    switches: frozenset[str]
    switches_on_state: bool  # whether the state is compared with something too
    event_sizes: frozenset[str]
    clipped: frozenset[str]  # as by `maximum`, with no part for the state or the time

    def moves_times(self, name: str) -> bool:
        """Whether this parameter or entry can move an event or a switch."""
        parameter, _ = split_entry(name)
        return parameter in self.event_times or parameter in self.switches


class Counter(NamedTuple):
    """A compartment after the model's own, which counts what some flows move."""

    name: str
    # By the position of each flow, the axes of its rate that are summed over.
    flows: dict[int, tuple[int, ...]]

    def of(self, amounts: Sequence[Counts] | Mapping[int, Counts]) -> Counts:
        """What the counter gains when the flows move these amounts."""
        gains = [
            amounts[flow].sum(axes) if axes else amounts[flow]
            for flow, axes in self.flows.items()
        ]
        return sum(gains[1:], gains[0])


class RandomEventOutline(NamedTuple):
    """A random event without its numbers. Checkpoints store these fields in order."""

    compartments: tuple[int, ...]  # those that it changes
    compensated: bool
    kernel_terms: int  # the number of exponentials in its Hawkes process


class RuleOutline(NamedTuple):
    """A rule without its numbers."""

    name: str
    link: Link | None  # of the event that it fires, if it does not switch a parameter

    @property
    def parameter(self) -> str:
        """The name of the `Piecewise` that it switches, if it fires no event."""
        return self.name.removesuffix(".start")

    def switches_any(self, names: Iterable[str]) -> bool:
        """Whether any of these dotted names is a value that it switches from or to."""
        if self.link is not None:
            return False
        values = (f"{self.parameter}.before", f"{self.parameter}.after")
        # The numbers of a rule within those values are not themselves switched.
        return any(name.startswith(values) and ".start." not in name for name in names)


@dataclass(frozen=True)
class Structure:
    """A model without its numbers, and the key of every compiled kernel.

    Two are equal if their models are built alike and trace to the same code. The fields
    that are not compared follow from those that are.

    Attributes:
        code: The identity of all its methods, with every constant in them.
        title: The name of the model's class.
        scheduled_events: The source and the target of each scheduled event.
        random_events: The events that come at random times, such as shocks.
        rules: The `When` rules of the parameters, and then those of the events.
        rules_read_time: Whether what any of them watches changes with time alone.
        scheduled_kinds: The distinct kinds of the scheduled events, for messages.
        reverting: The parameters that are `MeanReverting`.
        regimes: The parameters that are `Switching`, in sets that switch together.
        has_flows: Whether the model gives flows, and not only a drift.
        motions: For each column of the noise, the shape of its Brownian motions.
        jumping: The indices of the compartments that have jumps.
        kernel_terms: The number of exponentials in the Hawkes processes of all that
            comes at random times: jumps, random events and switches of regime.
        varying: The parameters that are functions of time.
        autonomous: Whether the drift and the noise ignore the time.
        forced_host: Whether time enters the flows of a population with no infection.
        user_forcing: Whether time enters through a user's code, of whose switches
            nothing is known.
        additive_noise: Whether the noise ignores the state.
        operations: The JAX primitives in the drift and the noise.
        fixed_flows: The flows whose rates ignore the state.
        exhaustible: By compartment index, the flows that could overdraw it.
        sinks: The compartments on which nothing depends, except other sinks.
        counters: The last compartments of the layout, which count incidence.
    """

    skeleton: Skeleton
    code: Identity
    title: str = field(compare=False)
    layout: Layout
    infected: tuple[str, ...]
    individuals: tuple[str, ...]
    flows: tuple[Link, ...]
    scheduled_events: tuple[Link, ...]
    random_events: tuple[RandomEventOutline, ...]
    rules: tuple[RuleOutline, ...]
    rules_read_time: bool = field(compare=False)
    scheduled_kinds: tuple[str, ...] = field(compare=False)
    reverting: tuple[str, ...] = field(compare=False)
    regimes: tuple[tuple[str, ...], ...] = field(compare=False)
    has_flows: bool = field(compare=False)
    motions: tuple[Shape, ...] = field(compare=False)
    jumping: tuple[int, ...] = field(compare=False)
    kernel_terms: int = field(compare=False)
    varying: tuple[str, ...] = field(compare=False)
    autonomous: bool = field(compare=False)
    forced_host: bool = field(compare=False)
    user_forcing: bool = field(compare=False)
    additive_noise: bool = field(compare=False)
    operations: frozenset[str] = field(compare=False)
    fixed_flows: tuple[Link, ...] = field(compare=False)
    exhaustible: dict[int, list[int]] = field(compare=False)
    sinks: tuple[str, ...] = field(compare=False)
    uses: Uses = field(compare=False)
    counters: tuple[Counter, ...] = field(default=(), compare=False)

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.layout.compartments

    def indices(self, names: Collection[str]) -> tuple[int, ...]:
        """The positions of these compartments."""
        return tuple(map(self.compartments.index, names))

    @property
    def first_counter(self) -> int:
        """The index of the first counter: the number of the model's compartments."""
        return len(self.compartments) - len(self.counters)

    @property
    def lane_size(self) -> int:
        """The size of one path's step: its state, and its rates between groups."""
        rate_sizes = [math.prod(link.shape) for link in self.flows if link.between]
        return self.layout.size + sum(rate_sizes)

    @property
    def random(self) -> tuple[str, ...]:
        """The names of all the random parameters."""
        switching = [name for names in self.regimes for name in names]
        return (*self.reverting, *switching)

    def is_random(self, parameter: str) -> bool:
        """Whether this is one of the numbers of a random parameter."""
        return parameter.startswith(tuple(f"{name}." for name in self.random))

    @property
    def has_batches(self) -> bool:
        return any(link.batched for link in self.flows)

    @property
    def births(self) -> set[str | None]:
        """The compartments that gain from outside at a rate that ignores the state."""
        return {link.target for link in self.fixed_flows if link.source is None}

    @property
    def cases(self) -> tuple[str, ...]:
        """The infected compartments that hold individuals.

        Only these count towards a peak or an extinction.
        """
        return tuple(name for name in self.infected if name in self.individuals)

    @functools.cached_property
    def flow_ends(self) -> list[tuple[int | None, int | None]]:
        """The index of each flow's source and target, or None for the outside."""
        index: dict[str | None, int] = {
            name: i for i, name in enumerate(self.compartments)
        }
        return [(index.get(link.source), index.get(link.target)) for link in self.flows]

    @functools.cached_property
    def entry_ends(self) -> Int[np.ndarray, "2 flow_entry"]:
        """For each entry of each flow, the entries of the state at its two ends.

        The outside is -1.
        """
        blocks = [np.zeros((2, 0), int)]
        for link, (source, target) in zip(self.flows, self.flow_ends):
            sources = self._entries_at_end(link, SOURCE, source)
            targets = self._entries_at_end(link, TARGET, target)
            blocks.append(np.stack([sources, targets]))
        return np.concatenate(blocks, axis=1)

    def _entries_at_end(
        self, link: Link, side: int, compartment: int | None
    ) -> np.ndarray:
        if compartment is None:
            return np.full(math.prod(link.shape), _OUTSIDE)
        positions = link.spread(side, cast(Counts, self.layout.positions(compartment)))
        return np.broadcast_to(positions, link.shape).ravel()

    def by_entry(self, flags: Collection[bool]) -> Bool[np.ndarray, " flow_entry"]:
        """A flag for each flow, repeated for each of that flow's entries."""
        sizes = [math.prod(link.shape) for link in self.flows]
        return np.repeat(np.array(list(flags), bool), sizes)

    def populations(
        self, across_groups: bool = True, with_sinks: bool = False
    ) -> Bool[np.ndarray, "population entry"]:
        """The sets of entries that flows join. A model without flows has one.

        Args:
            across_groups: Whether a flow between groups joins its ends.
            with_sinks: Whether a flow into a sink joins its ends.
        """
        if not self.flows:
            return np.ones((1, self.layout.size), bool)

        def joins(link: Link) -> bool:
            if link.between and not across_groups:
                return False
            return with_sinks or link.target not in self.sinks

        is_joining = self.by_entry([joins(link) for link in self.flows])
        is_internal = (self.entry_ends != _OUTSIDE).all(0)
        sources, targets = self.entry_ends[:, is_joining & is_internal]
        labels = _connected_components(self.layout.size, sources, targets)
        return np.unique(labels)[:, None] == labels

    @functools.cached_property
    def hosts(self) -> list[tuple[str, ...]]:
        """The sets of compartments that flows and scheduled events join.

        Individuals move within a host species, and never between two.
        """
        if not self.flows:
            return [self.compartments]

        sets = [{name} for name in self.compartments]
        fired = [rule.link for rule in self.rules if rule.link]
        claimed_sinks = set()
        for link in (*self.flows, *self.scheduled_events, *fired):
            # A count of the dead of two hosts does not make them one. It goes with the
            # first.
            if link.target in claimed_sinks:
                continue
            if link.target in self.sinks:
                claimed_sinks.add(link.target)
            ends = {link.source, link.target}
            joined = [members for members in sets if members & ends]
            sets = [members for members in sets if not members & ends]
            sets.append(set().union(*joined))

        position = self.compartments.index
        hosts = [tuple(sorted(members, key=position)) for members in sets]
        return sorted(hosts, key=lambda host: position(host[0]))

    @property
    def closed_hosts(self) -> tuple[tuple[int, ...], ...]:
        """The hosts without groups, as indices, that no flow enters or leaves."""
        if not self.flows:
            return ()
        closed = []
        for host in self.hosts:
            is_open = any(
                (link.source in host) != (link.target in host) for link in self.flows
            )
            has_groups = any(map(self.layout.dims_of, host))
            if len(host) > 1 and not is_open and not has_groups:
                closed.append(self.indices(host))
        return tuple(closed)

    def require_no_random(self, verb: str) -> None:
        """Refuse a model with a random parameter."""
        if self.random:
            raise InputError(
                f"{verb} has no paths, but {', '.join(self.random)} is a random "
                "parameter. Use simulate or lyapunov, or hold it at its first value "
                "with scenario.without_noise()."
            )

    def require_no_rules(self, verb: str) -> None:
        """Refuse a model with a `When`."""
        if self.rules:
            raise InputError(
                f"{verb} cannot follow the When of {self.rules[0].name}. Use solve or "
                "simulate, or give a fixed time."
            )

    def require_infected(self) -> None:
        """Refuse a model that names no infected compartment."""
        if not self.infected:
            raise ModelError(
                f"{self.title} names no infected compartment. Set them on the class, "
                'as in infected = ("I",).'
            )

    def require_flows(self, verb: str) -> None:
        """Refuse a model that gives only a drift."""
        if not self.has_flows:
            raise ModelError(
                f"{verb} needs to know who moves where, but {self.title} gives only a "
                "drift. Write its equations as a flows method instead."
            )

    def require_infections(self, verb: str) -> None:
        """Refuse a model unless it marks flows into the infected as new infections."""
        self.require_flows(verb)
        infections = [link for link in self.flows if link.infection]
        if not infections:
            raise ModelError(
                f"{verb} needs to know which flows are new infections. Mark them with "
                "infection=True."
            )
        for link in infections:
            if link.target not in self.infected:
                raise ModelError(
                    f"infection=True marks {link}, but {link.target} is not among the "
                    f"infected compartments. Add it to {self.title}.infected."
                )


def _connected_components(
    size: int, sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """For each vertex of an undirected graph, the lowest vertex of its component.

    This is label propagation with pointer jumping. SciPy's routine would add the import
    of `scipy.sparse` to every run.
    """
    labels = np.arange(size)
    while True:
        lowest = labels.copy()
        np.minimum.at(lowest, sources, labels[targets])
        np.minimum.at(lowest, targets, labels[sources])
        lowest = lowest[lowest]
        if np.array_equal(lowest, labels):
            return labels
        labels = lowest
