"""Results as flat tables."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpoxjax.study.results import grid_dimensions

# The dimensions of each verb's table, after the grid's.
_ROWS = {
    "simulate": ("time", "compartment"),
    "solve": ("time", "compartment"),
    "hawkes": ("time",),
    "outcomes": ("outcome",),
    "compare": ("outcome",),
    "effective_r": ("time",),
    "check_step": ("compartment",),
    "next_generation": ("host",),
}
_DERIVATIVES = ("derivative", "derivative_error", "index")
_HEADING = ("model", "quantity", "quantity_value", "method", "dt", "horizon", "seed")


def _frame(result: xr.Dataset, names: list[Any], dims: list[Any]) -> pd.DataFrame:
    if not dims:
        return pd.DataFrame([{name: result[name].item() for name in names}])
    frame = result[names].to_dataframe(dims).reset_index()
    return frame[[*(column for column in frame if column not in names), *names]]


def main_table(result: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    """One row for each grid cell, and for each time, compartment or outcome where the verb is about those."""
    if isinstance(result, pd.DataFrame):
        if result.attrs.get("verb") == "sensitivity":
            result = result.sort_values("index", key=np.abs, ascending=False, kind="stable")
        if "eigenvalues" in result:
            result = result.assign(
                eigenvalues=[json.dumps([[z.real, z.imag] for z in row]) for row in result.eigenvalues]
            )
        return result.reset_index(drop=result.index.name is None)
    return _rows(result, _ROWS.get(result.attrs["verb"], ()))


def _rows(result: xr.Dataset, wanted: Sequence[str]) -> pd.DataFrame:
    dims = [*grid_dimensions(result), *(dim for dim in wanted if dim in result.dims)]
    names = []
    for name, variable in list(result.data_vars.items()):
        if set(variable.dims) <= set(dims):
            names.append(name)
        elif set(variable.dims) <= {*dims, "quantile"}:
            levels = {f"q{level:g}": variable.sel(quantile=level, drop=True) for level in result["quantile"].values}
            result = result.assign(levels)
            names += list(levels)
    return _frame(result, names, dims)


def _derivative_table(result: xr.Dataset) -> pd.DataFrame:
    return _frame(result, [name for name in _DERIVATIVES if name in result], list(result["derivative"].dims))


def _incidence_table(result: xr.Dataset) -> pd.DataFrame:
    return _rows(result[[name for name in result if "flow" in result[name].dims]], ("time", "flow"))


def full_table(result: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    """The main table, with a column for each parameter's derivative where there are any."""
    if isinstance(result, xr.Dataset) and "flow" in result.dims:
        return pd.concat([full_table(result.drop_dims("flow")), _incidence_table(result)], ignore_index=True)
    if isinstance(result, pd.DataFrame) or "derivative" not in result:
        return main_table(result)
    names = [name for name in _DERIVATIVES if name in result]
    columns = {
        f"{name}_{p}": result[name].sel(parameter=p, drop=True) for p in result["parameter"].values for name in names
    }
    if result.attrs["verb"] == "simulate":
        columns = {name: values.where(result["time"] == result.attrs["horizon"]) for name, values in columns.items()}
    return main_table(result.assign(columns))


def screen_tables(result: xr.Dataset | pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Headings and tables for the terminal. A long series shows only its end."""
    about = {key.replace("quantity_", ""): result.attrs[key] for key in _HEADING if key in result.attrs}
    heading = ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in about.items()
    )
    if "lower" in result:
        heading += "; lower to upper is the 95% interval"
    if isinstance(result, pd.DataFrame):
        table = main_table(result)
        if "lyapunov_error" in table:
            first = table.iloc[0]
            heading += f"\nnext-generation R0 {first.r0:.6g}, "
            heading += f"Lyapunov exponent {first.lyapunov:.6g} +- {first.lyapunov_error:.1g}"
            table = table[["quantity", "value", "claim", "verdict"]]
        return [(heading, table.drop(columns=["eigenvalues", "stable"], errors="ignore"))]
    if result.attrs["verb"] in ("simulate", "solve", "hawkes") and result.sizes["time"] > 12:
        result, heading = result.isel(time=[-1]), heading + "; last time only, --out writes every time"
    derivatives = [("Derivatives at the horizon", _derivative_table(result))] if "derivative" in result else []
    incidence = [("Incidence since the time before", _incidence_table(result))] if "flow" in result.dims else []
    return [(heading, main_table(result)), *incidence, *derivatives]
