"""Normalized forward sensitivity indices, and any quantity over a grid."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpoxjax.analysis.quantities import read_quantity
from mpoxjax.analysis.results import Variables, dataset, in_float64, table
from mpoxjax.core.checks import check_memory
from mpoxjax.core.errors import warn
from mpoxjax.ensemble.grid import Grid, make_grid

_NO_DERIVATIVE = (
    "The derivative of {name} does not exist {where}, and is NaN. That is so at a kink: for R0, where two hosts tie. "
    "Each host's own number, r0(model, host=...), has a derivative there."
)


def indices(derivative: np.ndarray, parameter: np.ndarray, quantity: np.ndarray) -> np.ndarray:
    """(parameter / quantity) times the derivative: 0 for a parameter at 0, and NaN for a quantity at 0."""
    with np.errstate(all="ignore"):
        return np.where(quantity == 0, np.nan, np.where(parameter == 0, 0, parameter * derivative) / quantity) + 0.0


def parameter_table(values: dict[str, Any], grid: Grid) -> np.ndarray:
    """(cell, parameter)"""
    columns = grid.columns()
    return np.array([np.broadcast_to(columns.get(name, value), grid.size) for name, value in values.items()]).T


@in_float64
def sensitivity(quantity: Any, model: Any) -> pd.DataFrame:
    """A row for each parameter: its `value`, the `derivative` of the quantity, and the `index`.

    The index is the relative change of the quantity for a relative change of the parameter. `quantity` is a function
    from `model`, which may be a scenario, to a scalar, or the name of one. The quantity's value is in `attrs`.
    """
    measure = read_quantity(quantity, model)
    (value,), (derivative,) = measure.over({}, gradient=True)  # type: ignore[misc]
    parameters = measure.parameters
    if np.isnan(derivative).any():
        warn(_NO_DERIVATIVE.format(name=measure.name, where="here"))
    numbers = np.array(list(parameters.values()))
    columns = {"value": numbers, "derivative": derivative + 0.0, "index": indices(derivative, numbers, value)}
    frame = pd.DataFrame(columns, pd.Index(list(parameters), name="parameter"))
    return table(
        "sensitivity", model, frame, {"quantity": quantity}, quantity=measure.name, quantity_value=float(value)
    )


@in_float64
def sweep(quantity: Any, model: Any, *, grid: Any = None, gradient: bool = False) -> xr.Dataset:
    """A quantity, as `sensitivity` takes it, in every cell of a grid: `value`.

    `gradient=True` adds `derivative` and `index` by `parameter`.
    """
    measure = read_quantity(quantity, model)
    cells, parameters = make_grid(measure.scenario, grid), measure.parameters
    check_memory("The derivatives", 4 * cells.size * len(parameters) * bool(gradient), "Use fewer grid cells.")
    value, derivative = measure.over(cells.columns(), bool(gradient))
    variables: Variables = {"value": ((), value)}
    if (undefined := np.isnan(value)).any():
        warn(f"{measure.name} is undefined in {undefined.sum():,} cells, which are NaN. Run one alone to see why.")
    if derivative is not None:
        if (kinks := np.isnan(derivative).any(1) & ~undefined).any():
            warn(_NO_DERIVATIVE.format(name=measure.name, where=f"in {kinks.sum():,} cells"))
        index = indices(derivative, parameter_table(parameters, cells), value[:, None])
        variables |= {"derivative": (("parameter",), derivative), "index": (("parameter",), index)}
    options = {"quantity": quantity, "gradient": bool(gradient)}
    return dataset(
        "sweep", model, cells, variables, {"parameter": list(parameters)}, quantity=measure.name, options=options
    )
