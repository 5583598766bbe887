"""A scenario, traced and checked: what everything below the verbs works on."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from mpoxjax.core.arrays import Columns, Counts, Entries, Numbers, Scalar, State, Values, with_entry
from mpoxjax.core.errors import InputError, unknown_name
from mpoxjax.core.groups import Layout, entry_names, split_entry
from mpoxjax.core.hawkes import Hawkes
from mpoxjax.core.model import (
    Model,
    frozen_at,
    overrides,
    periods,
    read_flows,
    read_jumps,
    read_noise,
    require_constant,
)
from mpoxjax.core.parameters import take_apart
from mpoxjax.core.reading import read_terms
from mpoxjax.core.scenario import Scenario, named_number, nobody, require_model, require_scenario, with_arrays
from mpoxjax.core.schedules import Piecewise, schedules_in, switch_times
from mpoxjax.core.validation import probe_times
from mpoxjax.system.structure import Structure
from mpoxjax.system.tracing import structure_of


@dataclass(frozen=True, eq=False)
class System:
    """A structure, and the numbers that fill it. Inside a kernel they are traced, and only `values` is given."""

    structure: Structure
    values: Values  # by dotted name. A name such as `contacts[0,1]` overrides that entry of its array
    initial: Values = field(default_factory=dict)
    horizon: float = 1.0
    dt: float | None = None

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    @property
    def counts(self) -> list[Numbers]:
        return [self.initial[name] for name in self.layout.compartments]

    @property
    def start(self) -> Entries:
        return self.layout.flat(self.counts)

    @functools.cached_property
    def _model(self) -> Model:
        return self.structure.skeleton.build(self._whole(self.values))

    @property
    def scenario(self) -> Scenario:
        """What a user's own functions are given, and what results describe."""
        scenario = object.__new__(Scenario)
        vars(scenario).update(model=self._model, initial=dict(self.initial), horizon=self.horizon, dt=self.dt)
        return scenario

    def _whole(self, values: Values) -> dict[str, Numbers]:
        whole = {name: value for name, value in values.items() if split_entry(name)[1] is None}
        for name in sorted(values.keys() - whole.keys()):
            base = split_entry(name)[0]
            whole[base] = with_entry(whole[base], self.layout.index(name, np.shape(whole[base])), values[name])
        return whole

    def with_values(self, changes: Values) -> "System":
        """An unchecked copy with other parameters or initial counts, whole or by entry. They may be traced."""
        counts = {name: value for name, value in changes.items() if split_entry(name)[0] in self.layout.compartments}
        numbers = {name: value for name, value in changes.items() if name not in counts}
        return dataclasses.replace(
            self, values=self._whole({**self.values, **numbers}), initial=self._whole({**self.initial, **counts})
        )

    def over_cells(self, columns: Columns) -> "System":
        """A copy whose swept scalars are whole columns. Entries of arrays are left as they are."""
        return self.with_values({name: column for name, column in columns.items() if split_entry(name)[1] is None})

    def exposing(self, names: Iterable[str]) -> "System":
        """A copy in which these entries are values of their own, which can be differentiated."""
        return dataclasses.replace(self, values={**self.values, **{name: self.number(name) for name in names}})

    def number(self, name: str) -> Numbers:
        """One parameter, initial count, or entry of either. Any other name is refused."""
        return named_number(self._model, self.initial, name)

    def spelt(self, name: str) -> str:
        """One spelling for each entry of a parameter: by numbers."""
        base, indices = split_entry(name)
        if indices is None or base not in self.values:
            return name
        return entry_names(base, [[k] for k in self.layout.index(name, np.shape(self.values[base]))])[0]

    def parameter(self, name: str) -> Numbers:
        if split_entry(name)[0] not in self.values:
            raise unknown_name("parameter", name, self.ranked)
        return self.number(name)

    @property
    def ranked(self) -> dict[str, Numbers]:
        """The parameters that a table of sensitivities covers: the scalars, and with groups the arrays too."""
        arrays = bool(self.layout.groups)
        whole, varying = self._whole(self.values), self.structure.varying
        # In the model's own order, which a pass through `jit` does not keep in a dict.
        names = filter(None, self.structure.skeleton.names)
        return {n: whole[n] for n in names if not np.ndim(whole[n]) or (arrays and n.partition(".")[0] not in varying)}

    @property
    def scalars(self) -> dict[str, Numbers]:
        """`ranked`, entry by entry."""
        ranked = self.ranked
        names = (entry_names(name, [range(n) for n in np.shape(value)]) for name, value in ranked.items())
        return {name: v for own, value in zip(names, ranked.values()) for name, v in zip(own, np.ravel(value))}

    def terms(self, t: Scalar, y: State) -> tuple[list[Counts], list[dict[int, Counts]], list[Counts]]:
        """The drift, the noise, and the flows' rates."""
        return read_terms(self._model, t, y)[:3]

    def rates(self, t: float, y: State) -> list[Counts]:
        """The flows' rates alone, in NumPy as far as the model allows, so that little is compiled."""
        return [rate for _, rate in read_flows(self._model, t, y)]

    def has_noise(self, t: float, y: State) -> bool:
        if overrides(self._model, "diffusion"):
            return bool(np.any(frozen_at(self._model, t).diffusion(t, np.array(y))))
        return any(np.any(value) for _, column in read_noise(self._model, t, y) for value in column.values())

    def jumps(self, t: Numbers = 0.0) -> dict[int, Hawkes]:
        return read_jumps(self._model, t)

    def switch_times(self) -> list[Numbers]:
        return switch_times(self._model)

    def abrupt_switch_times(self) -> list[Numbers]:
        return [schedule.start for schedule in schedules_in(self._model) if isinstance(schedule, Piecewise)]

    def periods(self) -> list[Numbers]:
        return periods(self._model)

    def probe_times(self, count: int) -> np.ndarray:
        """One time if nothing varies, else `count` and the switches."""
        steady = self.structure.autonomous and not self.structure.varying
        return np.zeros(1) if steady else probe_times(self._model, self.horizon, count)

    def require_steady(self, verb: str, remedy: str) -> None:
        require_constant(self._model, verb)
        if not self.structure.autonomous:
            raise InputError(f"{verb} needs equations that do not depend on t. {remedy}")


def system_of(scenario: object) -> System:
    checked = require_scenario(scenario)
    return System(
        structure_of(checked.model), take_apart(checked.model)[1], checked.initial, checked.horizon, checked.dt
    )


def system_or_model(subject: object) -> System:
    """A bare model starts empty."""
    if isinstance(subject, Scenario):
        return system_of(subject)
    model = with_arrays(require_model(subject))
    return System(structure_of(model), take_apart(model)[1], nobody(model))
