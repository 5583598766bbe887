"""Parameter grids: which values each cell takes, and the dimensions that they give a result."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpoxjax.core.checks import MAX_CELLS, as_numbers, check_range
from mpoxjax.core.dependence import parameter_uses
from mpoxjax.core.derived import require_underived
from mpoxjax.core.equations import outline
from mpoxjax.core.errors import InputError, LimitError, unknown_name
from mpoxjax.core.model import Model, check_parameters, varying_parameters
from mpoxjax.core.parameters import declarations, scalar_values, take_apart, with_fields
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.validation import check_equations

_CHECKED_JUMP_CELLS = 2048


@dataclass(frozen=True)
class Grid:
    """`axes` maps each dimension to the names that move along it and their values."""

    axes: dict[str, dict[str, np.ndarray]]
    labels: tuple[str, ...] = ()  # of the rows of a design

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(next(iter(axis.values()))) for axis in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> list[str]:
        return [name for axis in self.axes.values() for name in axis]

    def columns(self, cells: Any = None) -> dict[str, np.ndarray]:
        """Each swept name's value in the given cells, or in all."""
        if not self.axes:
            return {}
        positions = np.unravel_index(np.arange(self.size) if cells is None else cells, self.shape)
        return {name: v[at] for axis, at in zip(self.axes.values(), positions) for name, v in axis.items()}

    def sample(self, count: int, names: Iterable[str] | None = None) -> np.ndarray:
        """About `count` cells that differ in `names`: all if they are few, else a spread and each name's extremes."""
        columns = [column for name, column in self.columns().items() if names is None or name in names]
        if not columns:
            return np.zeros(1, int)
        cells = np.arange(self.size)
        if names is not None:
            cells = np.sort(np.unique(np.stack(columns, 1), axis=0, return_index=True)[1])
        if len(cells) <= count:
            return cells
        ends = [np.flatnonzero(c == end)[[0, -1]] for c in columns for end in (c.min(), c.max())]
        return np.unique(np.concatenate([cells[np.linspace(0, len(cells) - 1, count).astype(int)], *ends]))

    def scenario(self, base: Scenario, cell: int) -> Scenario:
        return with_values(base, self.columns(cell))


def with_values(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """An unchecked copy with swept values put in. They may be arrays, or traced."""
    counts = {name: value for name, value in values.items() if name in scenario.initial}
    skeleton, numbers = take_apart(scenario.model)
    return with_fields(
        scenario, {"model": skeleton.build(numbers | dict(values)), "initial": scenario.initial | counts}
    )


def make_grid(scenario: Scenario, grid: Any) -> Grid:
    """Read and check a user's `grid`."""
    if grid is None:
        return Grid({})
    labels: tuple[str, ...] = ()
    if isinstance(grid, pd.DataFrame):
        grid, labels = _labelled(scenario.model, grid)
        _check_names(scenario.model, list(grid.columns))
        axes = {"cell": {name: _values(name, grid[name]) for name in grid.columns}}
    elif isinstance(grid, Mapping):
        _check_names(scenario.model, [name for key in grid for name in (key if isinstance(key, tuple) else (key,))])
        axes = {next(iter(axis)): axis for axis in (_axis(key, values) for key, values in grid.items())}
    else:
        raise InputError(f"grid is a {type(grid).__name__}. Give a dict from names to values, or a DataFrame.")
    if not all(axes.values()):
        raise InputError("grid has no columns. Give one for each parameter to sweep.")
    result = Grid(axes, labels)
    check_cell_count(result.size)
    _check_cells(scenario, result)
    return result


def _labelled(model: Model, design: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """A column of names, or else an index of them, labels the cells."""

    def are_names(values: Iterable[object]) -> bool:
        names = list(values)
        return all(isinstance(name, str) for name in names) and len(set(names)) == len(names)

    for column in design.columns if design.columns.is_unique and len(design) else ():
        if (
            column not in sweepable(model)
            and are_names(design[column])
            and not design[column].str.match(r"[-+.\d]+$").any()
        ):
            return design.drop(columns=column), tuple(design[column])
    return design, tuple(design.index) if are_names(design.index) else ()


def check_cell_count(cells: int) -> None:
    if cells > MAX_CELLS:
        raise LimitError(f"The grid has {cells:,} cells, past the limit of {MAX_CELLS:,}. Use fewer values.")


def sweepable(model: Model) -> list[str]:
    return [*scalar_values(model), *model.compartments]


def _check_names(model: Model, names: list[Any]) -> None:
    known = sweepable(model)
    for name in names:
        if name in ("horizon", "dt"):
            raise InputError(f"{name} cannot be swept. For results at several times, use times=.")
        if name in varying_parameters(model):
            own = ", ".join(other for other in known if other.startswith(f"{name}.")) or "it has none"
            raise InputError(f"{name} varies in time, so it cannot be swept itself. Sweep its own numbers: {own}.")
        if name in declarations(model) and name not in known:
            raise InputError(f"{name} is not a single number, so it cannot be swept. Give it a scalar factor.")
        if name not in known:
            raise unknown_name("name in the grid", name, known)
        if names.count(name) > 1:
            raise InputError(f"{name} is in the grid twice. Give it once.")
    require_underived(model, names, "swept")


def _values(name: str, values: Any) -> np.ndarray:
    array = np.atleast_1d(as_numbers(name, values))
    if array.ndim != 1 or not array.size:
        raise InputError(f"The grid gives {name} values of shape {array.shape}. Give a flat list of one or more.")
    return array


def _axis(key: Any, values: Any) -> dict[str, np.ndarray]:
    names = key if isinstance(key, tuple) else (key,)
    if not names:
        raise InputError("The grid has an empty tuple of names. Name the parameters that move together.")
    array = as_numbers(", ".join(names), values)
    if array.ndim == 2 and isinstance(key, tuple):
        if array.shape[1] != len(names):
            raise InputError(
                f"The grid gives {', '.join(names)} rows of {array.shape[1]} values. "
                f"Give rows of {len(names)}, or a flat list for them all to follow."
            )
        return {name: _values(name, column) for name, column in zip(names, array.T)}
    return {name: _values(name, array) for name in names}


def _check_cells(scenario: Scenario, grid: Grid) -> None:
    """Ranges are checked in every cell, and the equations in a spread of them."""
    everywhere = with_values(scenario, grid.columns())
    check_parameters(everywhere.model)
    for name, counts in everywhere.initial.items():
        check_range(f"initial {name}", counts, 0)
    for cell in np.union1d(grid.sample(16), jump_cells(scenario, grid)).tolist() if grid.axes else ():
        one = grid.scenario(scenario, cell)
        check_equations(one.model, one.counts, one.horizon)


def jump_cells(scenario: Scenario, grid: Grid) -> np.ndarray:
    """Cells whose event times differ."""
    names = parameter_uses(scenario.model).event_times if outline(scenario.model).jumping and grid.axes else ()
    return grid.sample(_CHECKED_JUMP_CELLS, names)
