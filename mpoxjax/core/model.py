"""The base class of every model, and the functions that check and read one."""

import functools
import inspect
import keyword
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mpoxjax.core.events import (
    Events,
    ScheduledEvent,
    identifying_terms,
    listed_events,
)
from mpoxjax.core.events.base import NamedState
from mpoxjax.core.flows import (
    Flow,
    Link,
    checked_flows,
    checked_noise,
    diffusion_matrix,
    net_rates,
    state_type,
)
from mpoxjax.core.groups import Groups, Layout, layout
from mpoxjax.core.hawkes import Hawkes
from mpoxjax.core.method_names import check_method_names, require_values
from mpoxjax.core.parameters import declarations, is_number, with_fields
from mpoxjax.core.random_parameters import random_parameters, regimes
from mpoxjax.core.rules import When, switching_rules
from mpoxjax.core.schedules import Schedule, in_time_unit, schedules_in
from mpoxjax.core.support.arrays import Counts, Numbers, Scalar, Shape, State
from mpoxjax.core.support.attributes import (
    declared,
    declares,
    gathered,
    is_method,
    required_arguments,
)
from mpoxjax.core.support.checks import check_range
from mpoxjax.core.support.errors import InputError, ModelError, unknown_name
from mpoxjax.core.support.precision import full_precision_products
from mpoxjax.core.tracing.graph import Point, trace

# `Scenario.replace` takes these beside parameters and compartments, so none may clash.
_SCENARIO_FIELDS = ("initial", "horizon", "dt")
# Groups become dimensions of results, which already have these.
_RESULT_DIMENSIONS = (
    "time",
    "compartment",
    "quantile",
    "path",
    "cell",
    "parameter",
    "outcome",
    "bin",
    "edge",
    "jump",
    "flow",
)


class Model(eqx.Module):
    """A compartment model, whose fields are parameters and whose methods are equations.

    Set `compartments`, and name the `infected` ones. Write `flows`, and if wanted
    `noise`, `jumps`, `events(self)`, which returns a list of events such as `Transfer`
    and `Shock`, and `observe(self, t, y, incidence)`, which returns a dict of laws such
    as `Poisson`. A model known only by its drift and diffusion overrides those two
    instead.

    `groups`, a tuple of `Groups`, makes the compartments into arrays. `individuals`
    lists the compartments that count individuals, if some, such as a reservoir, do not.
    `time_unit`, such as "day", labels results and converts dates.

    Examples:
        >>> class SIS(mx.Model):
        ...     beta: float
        ...     compartments = ("S", "I")
        ...     infected = ("I",)
        ...     def flows(self, t, y):
        ...         infections = self.beta * y.S * y.I / sum(y)
        ...         return [
        ...             mx.Flow("S", "I", infections, infection=True),
        ...             mx.Flow("I", "S", 0.2 * y.I),
        ...         ]
        >>> scenario = mx.Scenario(SIS(beta=0.5), {"S": 990, "I": 10}, horizon=100)
        >>> round(float(mx.r0(scenario)), 2)
        2.5
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    time_unit: ClassVar[str] = ""

    def flows(self, t: Numbers, y: NamedState) -> Sequence[Flow]:
        """The flows at time `t`. Each compartment is an attribute of `y`."""
        raise ModelError(
            f"{type(self).__name__} has no equations. Give it a flows method, or a "
            "drift method."
        )

    def noise(self, t: Numbers, y: NamedState) -> Sequence[Mapping[str, Numbers]]:
        """For each Brownian motion, a mapping from compartments to Itô coefficients."""
        return []

    def jumps(self) -> Mapping[str, Hawkes]:
        """Independent Hawkes processes, by compartment.

        An event multiplies its compartment by 1 + mark.
        """
        return {}

    def drift(self, t: Numbers, y: Numbers) -> Array:
        """The drift of each compartment, or with groups of each entry, in order."""
        layout = layout_of(self)

        def flat_drift(t: Scalar, y: State) -> Array:
            rates = net_rates(layout, read_flows(self, t, y), t.dtype)
            return jnp.asarray(layout.flat(rates))

        return _evaluate(self, t, y, flat_drift)

    def diffusion(self, t: Numbers, y: Numbers) -> Array:
        """The Itô diffusion matrix.

        It has a row for each entry of the drift, and a column for each Brownian motion.
        """

        def matrix(t: Scalar, y: State) -> Array:
            noise = read_noise(self, t, y)
            return diffusion_matrix(layout_of(self), noise).astype(t.dtype)

        return _evaluate(self, t, y, matrix)

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        require_values(cls)

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        # Python's own error for a misspelt keyword would not suggest the right one.
        if kwargs:
            _check_keywords(cls, kwargs)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        _check_names(self)
        check_method_names(self, _methods_in_use(self))
        # Only the model knows the unit in which its tables' dates are to be counted.
        vars(self).update(vars(in_time_unit(self, self.time_unit)))
        _check_declarations(self)
        _check_individuals(self)
        _check_groups(self)
        check_parameters(self)


# What a model declares.


def layout_of(model: Model) -> Layout:
    """The model's compartments, with the groups that divide them."""
    groups = groups_in(declared(model, "groups"))
    return layout(tuple(model.compartments), groups)


def groups_in(given: object) -> tuple[Groups, ...]:
    """The groups in a model's `groups`. Anything that merely has that name has none."""
    if isinstance(given, Groups):
        return (given,)
    if not isinstance(given, tuple | list):
        return ()
    if all(isinstance(item, Groups) for item in given):
        return tuple(given)
    return ()


def individuals_of(model: Model) -> tuple[str, ...]:
    """The compartments that count individuals: all, unless the model lists them."""
    given = declared(model, "individuals")
    names = tuple(given) if isinstance(given, tuple | list) else ()
    if names and all(isinstance(name, str) for name in names):
        return names
    return tuple(model.compartments)


def compartment_index(model: Model, name: str, kind: str = "compartment") -> int:
    """The position of a compartment. `kind` describes an unknown name in the error."""
    if name not in model.compartments:
        raise unknown_name(kind, name, model.compartments)
    return model.compartments.index(name)


def overrides(model: Model, method: str) -> bool:
    """Whether the model's class has replaced this method of `Model`."""
    actual = inspect.unwrap(getattr(type(model), method))
    default = inspect.unwrap(getattr(Model, method))
    return actual is not default


def varying_parameters(model: Model) -> list[str]:
    """The names of the parameters that are functions of time."""
    return [name for name in declarations(model) if callable(getattr(model, name))]


def require_constant(model: Model, what: str) -> None:
    """Refuse a model with a parameter that varies in time."""
    varying = varying_parameters(model)
    if varying:
        raise InputError(
            f"{what} holds for constant parameters only, but {', '.join(varying)} "
            "varies in time. Set a constant value. For R(t) along the solution use "
            "effective_r, and for the threshold, lyapunov."
        )


def periods(model: Model) -> list[Numbers]:
    """The period of each of the model's periodic schedules."""
    schedules = schedules_in(model)
    return [schedule.period for schedule in schedules if hasattr(schedule, "period")]


# Variants of a model.


def model_at(model: Model, t: Numbers, dtype: DTypeLike | None = None) -> Model:
    """The model with each time-varying parameter replaced by its value at `t`."""
    values = {name: getattr(model, name)(t) for name in varying_parameters(model)}
    if not values:
        return model
    if dtype is not None:
        values = {name: jnp.asarray(value, dtype) for name, value in values.items()}
    return with_fields(model, values)


def without_noise(model: Model) -> Model:
    """The same model with no Brownian noise, jumps or random events.

    Each random parameter keeps its first value.
    """
    noiseless = object.__new__(_noiseless_class(type(model)))
    vars(noiseless).update(vars(model))
    first_values = {
        name: parameter(0.0) for name, parameter in random_parameters(model).items()
    }
    return with_fields(noiseless, first_values)


# Cached, because a model's class is part of the key of its compiled kernels.
@functools.cache
def _noiseless_class(cls: type[Model]) -> type[Model]:
    """A subclass of the same name, in which the random terms are those of `Model`."""
    if is_silenced(cls):
        return cls
    namespace = {name: getattr(Model, name) for name in ("noise", "diffusion", "jumps")}
    namespace |= {"__module__": __name__, "_silenced": True}
    metaclass: type = type(cls)
    return cast(type[Model], metaclass(cls.__name__, (cls,), namespace))


def is_silenced(model: Model | type[Model]) -> bool:
    """Whether this model or class was made by `without_noise`."""
    return getattr(model, "_silenced", False)


def model_class(model: Model) -> type[Model]:
    """The class that the user wrote, even if the noise has been taken out."""
    if is_silenced(model):
        return type(model).__mro__[1]
    return type(model)


# Reading a model's equations. A checkpoint holds a digest of their trace, so the number
# and the order of the calls to a model's methods here must stay as they are.


def named_state(model: Model, y: Sequence[Counts]) -> NamedState:
    """The state as a model's methods take it, with an attribute a compartment."""
    return state_type(tuple(model.compartments))(*y)


def read_flows(
    model: Model, t: Numbers, y: Sequence[Counts], dtype: DTypeLike | None = None
) -> list[tuple[Link, Counts]]:
    """The link and the rate of each flow, checked."""
    flows = model_at(model, t, dtype).flows(t, named_state(model, y))
    return checked_flows(type(model).__name__, layout_of(model), flows)


def read_noise(
    model: Model, t: Numbers, y: Sequence[Counts], dtype: DTypeLike | None = None
) -> list[tuple[Shape, dict[int, Counts]]]:
    """The shape of each column's Brownian motions, and its coefficients, checked."""
    noise = model_at(model, t, dtype).noise(t, named_state(model, y))
    return checked_noise(type(model).__name__, layout_of(model), noise)


def read_jumps(model: Model, t: Numbers = 0.0) -> dict[int, Hawkes]:
    """The model's jumps at time `t`, checked, and sorted by compartment index."""
    jumps = model_at(model, t).jumps()
    is_valid = isinstance(jumps, Mapping) and all(
        isinstance(process, Hawkes) for process in jumps.values()
    )
    if not is_valid:
        raise ModelError(
            f"{type(model).__name__}.jumps must return a dict, as in "
            '{"I": Hawkes(...)}.'
        )
    by_index = {
        compartment_index(model, name, "compartment in jumps"): process
        for name, process in jumps.items()
    }
    return dict(sorted(by_index.items()))


def read_events(model: Model, t: Numbers = 0.0) -> Events:
    """The model's scheduled and random events, with its parameters at time `t`."""
    if not declares(model, "events"):
        return Events([], [])
    events = listed_events(model_at(model, t))
    if is_silenced(model):
        return events._replace(random_events=[])
    return events


class ScheduledMove(NamedTuple):
    """A scheduled event, placed among the model's compartments and groups."""

    event: ScheduledEvent
    link: Link
    size: Counts  # in the shape of the link


def read_scheduled_moves(model: Model, t: Numbers = 0.0) -> list[ScheduledMove]:
    """Each scheduled event with its link and its size at time `t`, checked."""
    layout = layout_of(model)
    events = read_events(model, t).scheduled_events
    return [
        ScheduledMove(event.among(layout), *event.as_flow(layout)) for event in events
    ]


def read_processes(model: Model, t: Numbers = 0.0) -> list[Hawkes]:
    """The processes of the jumps, the random events and the regimes, in that order."""
    switching_sets = regimes(model)
    processes = list(read_jumps(model, t).values())
    processes += [event.process for event in read_events(model, t).random_events]
    for parameters in switching_sets:
        # Uniformisation: chances to switch come at the fastest regime's rate.
        first = next(iter(parameters.values()))
        processes.append(Hawkes(first._off_diagonal_rates.sum(1).max()))
    return processes


def event_terms(model: Model, t: Numbers) -> tuple[list[object], list[object]]:
    """The numbers that set when the scheduled events come, and what all events do.

    `t` also serves as the mark of the random events.
    """
    layout = layout_of(model)
    events = read_events(model, t)
    effects = [event.effect(layout, t) for event in events.random_events]
    sizes = [move.size for move in read_scheduled_moves(model, t)]
    times: list[object] = [(event.at, event.every) for event in events.scheduled_events]
    rules = [
        *switching_rules(model).values(),
        *(each.at for each in events.triggered_events),
    ]
    levels = jax.tree.leaves(rules)
    return times, [*sizes, *effects, *identifying_terms(events, layout, t), *levels]


def _evaluate(
    model: Model, t: Numbers, y: Numbers, function: Callable[[Scalar, State], Array]
) -> Array:
    """`function` at a flat state, through the graph, where a share of nobody is 0."""
    layout = layout_of(model)
    flat = jnp.asarray(y)
    if flat.shape != (layout.size,):
        raise InputError(
            f"y has shape {flat.shape}. Give one value for each of "
            f"{', '.join(layout.entries)}."
        )
    dtype = jnp.result_type(flat, float)
    time = jnp.asarray(t, dtype)
    state = layout.split(flat.astype(dtype))
    with full_precision_products():
        result = trace(function, time, state)
        return jnp.asarray(Point(time, state).value(result))


# The checks that run when a model is created.


def check_parameters(model: Model) -> None:
    """Refuse a parameter that is not finite, or is outside its declared range.

    A value may be an array, with an entry for each cell of a grid.
    """
    for name, limits in declarations(model).items():
        pending = [getattr(model, name)]
        while pending:
            value = pending.pop()
            if isinstance(value, Schedule):
                value.check(f"{name}.")
                pending += value.extremes()
                continue
            if isinstance(value, When):
                value._check(f"{name}.")
                continue
            # A plain field may hold anything, but text is surely a mistake, and one
            # that was declared with `parameter` holds numbers or a function of time.
            is_scalar_like = is_number(value) or isinstance(value, str | complex)
            is_declared = bool(limits.description) and not callable(value)
            if is_scalar_like or is_declared:
                check_range(name, value, limits.low, limits.high, above=limits.above)


def _check_keywords(cls: type[Model], keywords: Mapping[str, object]) -> None:
    accepted = inspect.signature(cls.__init__).parameters
    if any(argument.kind == argument.VAR_KEYWORD for argument in accepted.values()):
        return
    for name in keywords:
        if name not in accepted:
            without_self = list(accepted)[1:]
            raise unknown_name(f"parameter of {cls.__name__}", name, without_self)


def _check_names(model: Model) -> None:
    title = type(model).__name__
    for field in ("compartments", "infected"):
        given = getattr(model, field)
        if not isinstance(given, tuple | list) or len(set(given)) != len(given):
            raise ModelError(
                f"{title}.{field} = {given!r} is not valid. Give a tuple of distinct "
                'names, as in ("I",).'
            )
    if not model.compartments:
        raise ModelError(
            f"{title} has no compartments. Set them on the class, as in "
            'compartments = ("S", "I").'
        )
    for name in model.compartments:
        if not _can_be_attribute(name):
            raise ModelError(
                f"{title} has the compartment {name!r}. Give a Python name that starts "
                "with a letter."
            )
    for name in model.infected:
        compartment_index(model, name, "infected compartment")

    taken = set(_SCENARIO_FIELDS)
    for name in (*model.compartments, *declarations(model)):
        if name in taken:
            raise ModelError(
                f"{title} uses the name {name!r} twice. Parameters and compartments "
                f"need names of their own, other than {', '.join(_SCENARIO_FIELDS)}."
            )
        taken.add(name)


def _methods_in_use(model: Model) -> list[str]:
    """The methods that are called to read the model's equations."""
    return [
        "drift" if overrides(model, "drift") else "flows",
        "diffusion" if overrides(model, "diffusion") else "noise",
        "jumps",
    ]


def _can_be_attribute(name: object) -> bool:
    """Whether a named tuple can have a field of this name."""
    if not isinstance(name, str) or not name.isidentifier():
        return False
    return not keyword.iskeyword(name) and not name.startswith("_")


def _check_declarations(model: Model) -> None:
    """Refuse `groups` or `individuals` in a form that would be passed over."""
    title = type(model).__name__

    def is_meant(name: str, value: object) -> bool:
        """Whether this is meant as the declaration, and not just named like it."""
        leaves = jax.tree.leaves(value)
        if name == "groups":
            return any(isinstance(leaf, Groups) for leaf in leaves)
        texts = {leaf for leaf in leaves if isinstance(leaf, str)}
        return not texts.isdisjoint(model.compartments)

    for name in ("groups", "individuals"):
        method = declared(model, name)
        if not (callable(method) and is_method(model, name)):
            continue
        if not required_arguments(method) and is_meant(name, gathered(method())):
            raise ModelError(f"{title}.{name} is a method. Put @property above it.")

    groups = declared(model, "groups")
    if is_meant("groups", groups) and not groups_in(groups):
        raise ModelError(f"{title}.groups must be a tuple of Groups, and nothing else.")

    individuals = declared(model, "individuals")
    is_tuple_of_names = isinstance(individuals, tuple | list) and all(
        isinstance(name, str) for name in individuals
    )
    if is_meant("individuals", individuals) and not is_tuple_of_names:
        raise ModelError(
            f"{title}.individuals = {individuals!r} is not valid. Give a tuple of "
            'names, as in ("I",).'
        )


def _check_individuals(model: Model) -> None:
    individuals = individuals_of(model)
    for name in individuals:
        compartment_index(model, name, "compartment in individuals")
    if model.infected and set(model.infected).isdisjoint(individuals):
        raise ModelError(
            f"None of {type(model).__name__}.infected is among its individuals. Add "
            "the infected that are."
        )


def _check_groups(model: Model) -> None:
    title = type(model).__name__
    all_groups = layout_of(model).groups
    names = [groups.name for groups in all_groups]
    for name in names:
        if names.count(name) > 1 or name in _RESULT_DIMENSIONS:
            raise ModelError(
                f"{title} has groups named {name!r}, which is taken. Give them another "
                "name."
            )
    for groups in all_groups:
        for name in groups.of or ():
            compartment_index(model, name, "compartment in Groups")
    if all_groups and (overrides(model, "drift") or overrides(model, "diffusion")):
        raise ModelError(
            f"{title} has groups, so its equations must be flows and noise, not a "
            "drift and a diffusion."
        )
