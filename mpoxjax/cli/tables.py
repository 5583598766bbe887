"""Results as flat tables."""

import json
from typing import Any

import pandas as pd
import xarray as xr

# The dimensions of each verb's table, after the grid's.
_ROWS = {"simulate": ("time", "compartment"), "solve": ("time", "compartment"), "hawkes": ("time",)}


def grid_dimensions(result: xr.Dataset) -> list[str]:
    return list(json.loads(result.attrs.get("grid", "{}")))


def _frame(result: xr.Dataset, names: list[Any], dims: list[str]) -> pd.DataFrame:
    if not dims:
        return pd.DataFrame([{name: result[name].item() for name in names}])
    frame = result[names].to_dataframe(dims).reset_index()
    return frame[[*(column for column in frame if column not in names), *names]]


def main_table(result: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    """One row for each grid cell, and for each time and compartment where the verb is about those."""
    if isinstance(result, pd.DataFrame):
        return result.reset_index(drop=result.index.name is None)
    dims = [*grid_dimensions(result), *_ROWS.get(result.attrs["verb"], ())]
    names = []
    for name, variable in list(result.data_vars.items()):
        if set(variable.dims) <= set(dims):
            names.append(name)
        elif set(variable.dims) <= {*dims, "quantile"}:
            stem = str(name).removesuffix("quantiles")
            levels = {
                f"{stem}q{level:g}": variable.sel(quantile=level, drop=True) for level in result["quantile"].values
            }
            result = result.assign(levels)
            names += list(levels)
    return _frame(result, names, dims)


def screen_tables(result: xr.Dataset | pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Headings and tables for the terminal. A long series shows only its end."""
    if isinstance(result, pd.DataFrame):
        return [(result.attrs.get("title", ""), main_table(result))]
    about = {key: result.attrs[key] for key in ("model", "method", "dt", "horizon", "seed") if key in result.attrs}
    heading = ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in about.items()
    )
    if "lower" in result:
        heading += "; lower to upper is the 95% interval"
    if "time" in _ROWS.get(result.attrs["verb"], ()) and result.sizes["time"] > 12:
        result, heading = result.isel(time=[-1]), heading + "; last time only, --out writes every time"
    return [(heading, main_table(result))]
