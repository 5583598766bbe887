"""What a scenario must be like to run as an integer-valued chain."""

import jax
import numpy as np

from mpoxjax.core.bounds import unbounded_operations
from mpoxjax.core.equations import OWN_FORCING_LOOKS, Equations, has_own_forcing, outline, require_flows
from mpoxjax.core.errors import InputError, LimitError, ModelError, warn
from mpoxjax.core.graph import walk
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
    equations = Equations(scenario.model, np.zeros(()), tuple(np.asarray(count) for count in scenario.counts))
    _warn_of_unbounded_rates(scenario, equations)
    _warn_of_counters(scenario, equations)


def thinning_window(scenario: Scenario, grid: Grid) -> float:
    """The time over which three values of the total rate are trusted to bound it."""
    model = scenario.model
    if scenario.dt is not None or outline(model).autonomous:
        return scenario.dt or scenario.horizon
    # Nothing is known of a user's own function of time, so it is looked at more often.
    windows = OWN_FORCING_LOOKS if has_own_forcing(model) else 100
    return float(min(scenario.horizon / windows, _within_a_period(scenario, grid)))


def needs_intervals(scenario: Scenario, grid: Grid) -> bool:
    """Whether a rate could rise and fall between three looks in a window."""
    return has_own_forcing(scenario.model) or (scenario.dt or 0) > _within_a_period(scenario, grid)


def _within_a_period(scenario: Scenario, grid: Grid) -> float:
    return min((np.min(period) for period in periods(with_values(scenario, grid.columns()).model)), default=np.inf) / 16


def _warn_of_unbounded_rates(scenario: Scenario, equations: Equations) -> None:
    unknown = unbounded_operations(flow.rate for flow in equations.flows)
    if unknown and scenario.dt is None and has_own_forcing(scenario.model):
        warn(
            f"A rate passes the time through {', '.join(sorted(unknown))}, so method='ssa' cannot bound it, and may "
            f"miss a pulse shorter than {scenario.horizon / OWN_FORCING_LOOKS:g}. Use Piecewise or Interpolated, or "
            "set dt below the shortest pulse."
        )


def _warn_of_counters(scenario: Scenario, equations: Equations) -> None:
    """A flow into a compartment that no one leaves, at the rate of other flows, is meant to count their events."""
    model, flows = scenario.model, equations.flows
    drained = {flow.source for flow in flows}
    counters = [flow for flow in flows if not flow.source and flow.target not in drained | {*model.infected}]
    if not (counters := [flow for flow in counters if flow.rate.depends_on_state]):
        return
    rng = np.random.default_rng(0)
    states = (1 + sum(scenario.counts)) * rng.uniform(0.01, 1, (8, len(scenario.counts)))
    times = np.resize(probe_times(model, scenario.horizon, 5), len(states))
    rates = np.array([[float(flow.rate) for flow in read_flows(model, t, y)] for t, y in zip(times, states)]).T
    real = [(flow, rate) for flow, rate in zip(flows, rates) if flow not in counters and rate.any()]
    infections = sum(rate for flow, rate in real if flow.infection) + np.zeros(len(states))
    for counter in counters:
        own, parts = rates[flows.index(counter)], walk([counter.rate])
        for flow, rate in real:
            reused = flow.rate in parts and bool(flow.rate.equation)
            if own.any() and (
                reused or _proportional(own, rate) or (flow.infection and _proportional(own, infections))
            ):
                warn(
                    f"Under method='ssa', {describe_flow(counter)} fires apart from {describe_flow(flow)}, whose rate "
                    f"it copies. {counter.target} has the right mean, but is no count of those events. Read them "
                    "from the compartments that they change, or from the infections in outcomes."
                )
                break


def _proportional(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a / np.abs(a).max(), b / np.abs(b).max(), rtol=1e-9, atol=0))
