"""What a scenario must be like to run as an integer-valued chain."""

import jax
import numpy as np

from mpoxjax.core.equations import OWN_FORCING_LOOKS, has_own_forcing, outline, require_flows
from mpoxjax.core.errors import InputError, LimitError, ModelError
from mpoxjax.core.model import (
    describe_flow,
    frozen_at,
    overrides,
    periods,
    read_flows,
    read_jumps,
    read_noise,
)
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.validation import probe_times
from mpoxjax.ensemble.grid import Grid, with_values

LARGEST_COUNT = 2**52


def check_chain(scenario: Scenario, grid: Grid) -> None:
    if not require_flows(scenario.model, "method='ssa'"):
        raise ModelError(f"{type(scenario.model).__name__} has no flows, so method='ssa' has no events to draw.")
    for name, counts in with_values(scenario, grid.columns()).initial.items():
        counts = np.atleast_1d(counts)
        if (fractional := counts[counts % 1 != 0]).size:
            raise InputError(
                f"initial {name} = {fractional[0]:g} is not a whole number, which method='ssa' needs. Round it."
            )
        if counts.max() > LARGEST_COUNT:
            raise LimitError(f"initial {name} = {counts.max():g} is past the limit of 2^52 for method='ssa'.")
    for cell in grid.sample(16):
        one = grid.scenario(scenario, cell)
        model, y = one.model, np.array(one.counts) + 1
        for t in probe_times(model, one.horizon, 33):
            noise = frozen_at(model, t).diffusion(t, y) if overrides(model, "diffusion") else read_noise(model, t, y)
            jumps = any(min(p.baseline, p.mean_size, p.max_size) > 0 for p in read_jumps(model, t).values())
            if jumps or any(np.any(value) for value in jax.tree.leaves(noise)):
                raise InputError(
                    f"method='ssa' counts individuals, and this model has {'jumps' if jumps else 'Brownian noise'}. "
                    "Use scenario.without_noise(), or --without-noise on the command line."
                )
            for flow in read_flows(model, t, y):
                if flow.rate < 0:
                    raise InputError(
                        f"The rate of {describe_flow(flow)} is negative ({float(flow.rate):g}), and method='ssa' "
                        "needs rates of events. Write births and deaths as flows of their own."
                    )


def thinning_window(scenario: Scenario, grid: Grid) -> float:
    """The time over which three values of the total rate are trusted to bound it."""
    model = scenario.model
    if scenario.dt is not None or outline(model).autonomous:
        return scenario.dt or scenario.horizon
    # Nothing is known of a user's own function of time, so it is looked at more often.
    windows = OWN_FORCING_LOOKS if has_own_forcing(model) else 100
    shortest = min((np.min(period) for period in periods(with_values(scenario, grid.columns()).model)), default=np.inf)
    return float(min(scenario.horizon / windows, shortest / 16))
