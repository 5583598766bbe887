"""The base class of every model."""

import collections
import functools
import inspect
import keyword
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from mpoxjax.core.checks import check_range
from mpoxjax.core.errors import InputError, ModelError, unknown_name
from mpoxjax.core.graph import Point, trace
from mpoxjax.core.hawkes import Hawkes
from mpoxjax.core.parameters import declarations, is_number, with_fields
from mpoxjax.core.schedules import Schedule, schedules_in

_SCENARIO_FIELDS = ("initial", "horizon", "dt")


class Flow(NamedTuple):
    """Individuals moving from `source` to `target` at `rate` per unit time. None is the outside world.

    `infection=True` marks new infections, which R0 and the count of cumulative infections need.
    """

    source: str | None
    target: str | None
    rate: Any
    infection: bool = False


class Model(eqx.Module):
    """A compartment model. Its fields are its parameters.

    Set `compartments` and `infected`, and write `flows` and, if wanted, `noise` and `jumps`. A model known only by
    its drift and diffusion overrides those two instead.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    time_unit: ClassVar[str] = ""

    def flows(self, t: Any, y: Any) -> Sequence[Flow]:
        """The flows at time `t`. Each compartment is an attribute of `y`."""
        raise ModelError(f"{type(self).__name__} has no equations. Give it a flows method, or a drift method.")

    def noise(self, t: Any, y: Any) -> Sequence[Mapping[str, Any]]:
        """One mapping for each Brownian motion, from compartments to their Itô coefficients."""
        return []

    def jumps(self) -> Mapping[str, Hawkes]:
        """Independent Hawkes processes by compartment. An event multiplies its compartment by 1 + mark."""
        return {}

    def drift(self, t: Any, y: Any) -> jax.Array:
        """The drift as an array over compartments."""
        return _evaluate(self, t, y, lambda t, y: jnp.stack(net_rates(self, read_flows(self, t, y), y)))

    def diffusion(self, t: Any, y: Any) -> jax.Array:
        """The Itô diffusion matrix, with a row for each compartment and a column for each Brownian motion."""

        def matrix(t: Any, y: Sequence[Any]) -> jax.Array:
            columns = read_noise(self, t, y)
            rows = [[column.get(i, 0.0) for column in columns] for i in range(len(y))]
            return jnp.array(rows, y[0].dtype).reshape(len(y), len(columns))

        return _evaluate(self, t, y, matrix)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if kwargs:
            accepted = inspect.signature(cls.__init__).parameters
            if all(argument.kind != argument.VAR_KEYWORD for argument in accepted.values()):
                for name in kwargs.keys() - accepted.keys():
                    raise unknown_name(f"parameter of {cls.__name__}", name, list(accepted)[1:])
        return super().__new__(cls)

    def __check_init__(self) -> None:
        _check_names(self)
        check_parameters(self)


def _check_names(model: Model) -> None:
    title, names = type(model).__name__, model.compartments
    for field in ("compartments", "infected"):
        given = getattr(model, field)
        if not isinstance(given, tuple | list) or len(set(given)) != len(given):
            raise ModelError(f'{title}.{field} = {given!r} is not valid. Give a tuple of distinct names, as in ("I",).')
    if not names:
        raise ModelError(f'{title} has no compartments. Set them on the class, as in compartments = ("S", "I").')
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or name.startswith("_"):
            raise ModelError(f"{title} has the compartment {name!r}. Give a Python name that starts with a letter.")
    for name in model.infected:
        compartment_index(model, name, "infected compartment")
    for name in (set(names) & declarations(model).keys()) | {*names, *declarations(model)} & set(_SCENARIO_FIELDS):
        raise ModelError(
            f"{title} uses the name {name!r} twice. Parameters and compartments need names of their own, "
            f"other than {', '.join(_SCENARIO_FIELDS)}."
        )


def check_parameters(model: Model) -> None:
    """Every parameter is finite and in its declared range. Values may be arrays, one entry a grid cell."""
    for name, declared in declarations(model).items():
        pending = [getattr(model, name)]
        while pending:
            value = pending.pop()
            if isinstance(value, Schedule):
                value.check(f"{name}.")
                pending += value.extremes()
            elif is_number(value) or isinstance(value, str | complex) or (declared.description and not callable(value)):
                check_range(name, value, declared.low, declared.high, above=declared.above)


def compartment_index(model: Model, name: Any, kind: str = "compartment") -> int:
    if name not in model.compartments:
        raise unknown_name(kind, name, model.compartments)
    return model.compartments.index(name)


def infected_indices(model: Model) -> tuple[int, ...]:
    if not model.infected:
        raise ModelError(
            f'{type(model).__name__} names no infected compartment. Set them on the class, as in infected = ("I",).'
        )
    return tuple(model.compartments.index(name) for name in model.infected)


def varying_parameters(model: Model) -> list[str]:
    return [name for name in declarations(model) if callable(getattr(model, name))]


def require_constant(model: Model, what: str) -> None:
    if varying := varying_parameters(model):
        raise InputError(
            f"{what} holds for constant parameters only, but {', '.join(varying)} varies in time. "
            "Set a constant value, or use lyapunov for the threshold under forcing."
        )


def frozen_at(model: Model, t: Any, dtype: Any = None) -> Model:
    """The model with each time-varying parameter replaced by its value at `t`."""
    values = {name: getattr(model, name)(t) for name in varying_parameters(model)}
    if dtype is not None:
        values = {name: jnp.asarray(value, dtype) for name, value in values.items()}
    return with_fields(model, values) if values else model


def periods(model: Model) -> list[Any]:
    return [schedule.period for schedule in schedules_in(model) if hasattr(schedule, "period")]


def overrides(model: Model, method: str) -> bool:
    return inspect.unwrap(getattr(type(model), method)) is not inspect.unwrap(getattr(Model, method))


def without_noise(model: Model) -> Model:
    """The same model and parameters, with no Brownian noise and no jumps."""
    quiet = object.__new__(_quiet_class(type(model)))
    vars(quiet).update(vars(model))
    return quiet


@functools.cache
def _quiet_class(cls: Any) -> type[Model]:
    if is_silenced(cls):
        return cls
    methods = {name: getattr(Model, name) for name in ("noise", "diffusion", "jumps")}
    return type(cls)(cls.__name__, (cls,), methods | {"__module__": __name__, "_silenced": True})


def is_silenced(model: Model | type[Model]) -> bool:
    return getattr(model, "_silenced", False)


class _NoCompartment(InputError, AttributeError):
    """An AttributeError too, because `jnp.array(y)` asks y for attributes that it may lack."""


@functools.cache
def _state_type(names: tuple[str, ...]) -> Any:
    class State(collections.namedtuple("State", names)):  # type: ignore[misc]
        def __getattr__(self, name: str) -> Any:
            raise _NoCompartment(str(unknown_name("compartment", name, names)))

        def __getitem__(self, key: Any) -> Any:
            return getattr(self, key) if isinstance(key, str) else super().__getitem__(key)

    return State


def named_state(model: Model, y: Sequence[Any]) -> Any:
    return _state_type(tuple(model.compartments))(*y)


def read_flows(model: Model, t: Any, y: Any, dtype: Any = None) -> list[Flow]:
    """The model's flows, checked."""
    flows = frozen_at(model, t, dtype).flows(t, named_state(model, y))
    if not isinstance(flows, list | tuple) or not all(isinstance(flow, Flow) for flow in flows):
        raise ModelError(f'{type(model).__name__}.flows must return a list of Flow, as in [Flow("I", "R", rate)].')
    for flow in flows:
        for name in {flow.source, flow.target} - {None}:
            compartment_index(model, name, "compartment in a flow")
        if flow.source == flow.target:
            raise ModelError(f"A flow has {flow.source!r} as both source and target. Give it two different ends.")
        _check_scalar(f"The rate of {describe_flow(flow)}", flow.rate)
    return list(flows)


def describe_flow(flow: Flow) -> str:
    return f"the flow {flow.source or 'outside'} -> {flow.target or 'outside'}"


def net_rates(model: Model, flows: Sequence[Flow], y: Sequence[Any]) -> list[Any]:
    totals: dict[str | None, Any] = {}
    for flow in flows:
        totals[flow.target] = totals[flow.target] + flow.rate if flow.target in totals else flow.rate
        totals[flow.source] = totals[flow.source] - flow.rate if flow.source in totals else -flow.rate
    return [jnp.asarray(totals.get(name, 0.0), y[0].dtype) for name in model.compartments]


def read_noise(model: Model, t: Any, y: Any, dtype: Any = None) -> list[dict[int, Any]]:
    """The model's noise, checked, with compartments as indices."""
    columns = frozen_at(model, t, dtype).noise(t, named_state(model, y))
    if not isinstance(columns, list | tuple) or not all(isinstance(column, Mapping) for column in columns):
        raise ModelError(
            f"{type(model).__name__}.noise must return a list with one dict for each Brownian motion, "
            'as in [{"I": self.sigma * y.I}].'
        )
    for column in columns:
        for name, value in column.items():
            _check_scalar(f"The noise on {name}", value)
    return [{compartment_index(model, k, "compartment in noise"): v for k, v in c.items()} for c in columns]


def read_jumps(model: Model, t: Any = 0.0) -> dict[int, Hawkes]:
    """The model's jumps at time `t`, checked, by compartment index and in the order of the compartments."""
    jumps = frozen_at(model, t).jumps()
    if not isinstance(jumps, Mapping) or not all(isinstance(process, Hawkes) for process in jumps.values()):
        raise ModelError(f'{type(model).__name__}.jumps must return a dict, as in {{"I": Hawkes(...)}}.')
    by_index = {compartment_index(model, name, "compartment in jumps"): process for name, process in jumps.items()}
    return dict(sorted(by_index.items()))


def _check_scalar(what: str, value: Any) -> None:
    if not is_number(value) or getattr(value, "ndim", 0) > 0:
        raise ModelError(f"{what} is {value!r}. It must be one number.")


def _evaluate(model: Model, t: Any, y: Any, function: Any) -> jax.Array:
    y = jnp.asarray(y)
    if y.shape != (len(model.compartments),):
        raise InputError(f"y has shape {y.shape}. Give one value for each of {', '.join(model.compartments)}.")
    dtype = jnp.result_type(y, float)
    t, state = jnp.asarray(t, dtype), tuple(y.astype(dtype))
    return jnp.asarray(Point(t, state).value(trace(function, t, state)))
