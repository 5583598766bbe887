"""Figures of new cases, and of the reproduction number."""

import itertools

import numpy as np
import xarray as xr

from mpoxjax.plot import style
from mpoxjax.plot.style import Figure
from mpoxjax.study.results import grid_dimensions


def incidence(result: xr.Dataset, *, by_group: bool = False) -> Figure:
    """New cases in each period between output times, with bands between the quantiles of an ensemble."""
    name = "incidence_mean" if "incidence_mean" in result else "incidence"
    style.require(result, name, "Use solve or simulate with incidence=.", 1)
    gaps = np.diff(result["time"].values, prepend=0)
    result, gaps = result.isel(time=gaps > 0), gaps[gaps > 0]
    twin = "_by_group" if by_group and f"{name}_by_group" in result else ""
    places = [dim for dim in result[name + twin].dims if dim not in (*grid_dimensions(result), "time")]
    chosen = {
        ", ".join(at): dict(zip(places, at))
        for at in itertools.product(*(result[dim].values.tolist() for dim in places))
    }
    figure, axes = style.panels(list(chosen))
    for title, panel in axes.items():
        for cell, look in style.cells(result.sel(chosen[title]), next(iter(grid_dimensions(result)), None)):
            style.mean_and_bands(panel, cell[name + twin], cell.get(f"incidence_quantiles{twin}"), look)
        style.tidy(
            panel, style.time_label(result), style.literal(f"{title} {_period(gaps, result.attrs.get('time_unit'))}")
        )
    return style.legend(figure)


def _period(gaps: np.ndarray, unit: str | None) -> str:
    if not np.allclose(gaps[:-1], gaps[0]) or not np.isclose(gaps[-1], gaps[0]):
        return "since the time before"
    if unit == "day" and np.isclose(gaps[0], 7):
        return "per week"
    return f"per {unit or 'unit time'}" if np.isclose(gaps[0], 1) else f"per {gaps[0]:.3g} {unit or 'time unit'}s"


def reproduction_number(result: xr.Dataset) -> Figure:
    figure = style.new_figure()
    axes = style.tidy(figure.add_subplot(), style.time_label(result), "$R(t)$")
    for cell, look in style.cells(result, next(iter(grid_dimensions(result)), None)):
        axes.plot(cell["time"], cell["r"], **look)
    axes.axhline(1, color="0.4", linestyle=":")
    return style.legend(figure)
