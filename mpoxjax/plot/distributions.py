"""Histograms."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mpoxjax.plot import style
from mpoxjax.plot.style import Figure
from mpoxjax.study.results import grid_dimensions


def histograms(
    result: xr.Dataset,
    compartments: Sequence[str] | str | None = None,
    *,
    stationary: bool = False,
    by_group: bool = False,
) -> Figure:
    """From `outcomes`: the states at the horizon, or after the burn-in. A share beyond the bins is named."""
    variable = "stationary_histogram" if stationary else "final_histogram"
    style.require(result, variable, f"Use outcomes{' with burn_in=' * stationary}.", 1)
    result = style.grouped(result, compartments, by_group)
    figure, axes = style.panels(style.chosen(result, compartments))
    dim = next(iter(grid_dimensions(result)), None)
    for name, panel in axes.items():
        own = result.sel(compartment=name)
        for cell, look in style.cells(own, dim):
            shares, edges = cell[variable].values[1:-1], cell.bin_edges.values[1:-1]
            panel.stairs(shares / np.diff(edges), edges, fill=dim is None, **look)
        if (beyond := float(own[variable].isel(bin=[0, -1]).sum("bin").max())) >= 0.005:
            panel.set_title(f"{beyond:.1%} beyond these bins", loc="right", fontsize="small")
        style.tidy(panel, style.count_label(f"{'stationary' if stationary else 'final'} {name}"), "probability density")
    return style.legend(figure)


def extinction_times(result: xr.Dataset) -> Figure:
    """The distribution of the extinction time, as a cumulative curve and as a histogram."""
    style.require(result, "cumulative", "Use extinction.", 1)
    figure = style.new_figure(9, 3.9)
    curve, bars = figure.subplots(1, 2)
    dim, time = next(iter(grid_dimensions(result)), None), result["time"].values
    for cell, look in style.cells(result, dim):
        cumulative = cell["cumulative"].values
        curve.plot(time, cumulative, **look)
        bars.stairs(np.diff(cumulative) / np.diff(time), time, fill=dim is None, color=look["color"])
        reach = np.abs([[cell.lower - cell.probability], [cell.upper - cell.probability]])
        curve.errorbar(result.attrs["horizon"], cell.probability, reach, fmt=".", capsize=3, color=look["color"])
    style.tidy(curve, style.time_label(result), "probability of extinction so far")
    style.tidy(bars, f"extinction {style.time_label(result)}", "probability density")
    return style.legend(figure)
