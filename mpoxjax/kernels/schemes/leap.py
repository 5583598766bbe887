"""Tau-leaping with Euler-multinomial steps, which keep counts integers. Weak order 1.

All rates are taken at the start of the step. Each compartment loses a binomial number,
which its exits share in proportion to their rates, so no count turns negative (Bretó,
He, Ionides and King, "Time series analysis via mechanistic models"). Births are
Poisson. Brownian noise then multiplies each compartment by its exact factor.

A step that has no random state takes the means instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from mpoxjax.core.batches import Batch
from mpoxjax.core.flows import SOURCE, TARGET, Link
from mpoxjax.core.support.arrays import Counts, State
from mpoxjax.core.tracing.graph import Point
from mpoxjax.kernels.backends.cpu import fusion_barrier
from mpoxjax.kernels.backends.elementary import at_most, exp
from mpoxjax.kernels.rng.batch_sizes import LARGEST_BATCH, many_batches
from mpoxjax.kernels.rng.discrete import POISSON_TRIALS
from mpoxjax.kernels.rng.multinomial import Source, draw_exits, mean_exits
from mpoxjax.kernels.schemes.base import Scheme, Step
from mpoxjax.kernels.schemes.per_capita import variance_over, volatilities
from mpoxjax.system.equations import Equations

_FIRST_BATCH_SITE = 2**24  # of the random state, clear of all the other draws
# Noise is slight if a step's variance is below both of these: in individuals squared,
# and relative to the count squared.
_SLIGHT_VARIANCE = 4
_SLIGHT_RELATIVE_VARIANCE = 0.1


@dataclass(frozen=True)
class TauLeap(Scheme):
    """Moves a random integer number of individuals along each flow."""

    name = "leap"
    integer_valued = True
    relative_cost = 6

    def advance(self, equations: Equations, step: Step, y: State) -> State:
        new, _ = self.advance_with_amounts(equations, step, y)
        return new

    def advance_with_amounts(
        self, equations: Equations, step: Step, y: State
    ) -> tuple[State, list[Counts]]:
        amounts = _flow_amounts(equations, step, y)
        new = []
        for i, count in enumerate(y):
            with_inflow = equations.at_end(TARGET, i, amounts, count)
            outflow = equations.at_end(SOURCE, i, amounts, 0 * count)
            new.append(with_inflow - outflow)

        if step.random_state is not None:
            for i in range(equations.structure.first_counter):
                volatility = volatilities(equations, Point(step.start, y), i)
                if volatility:
                    noisy = _with_brownian_noise(new[i], volatility, step)
                    new[i] = step.random_state.rounded(i, noisy)
        return tuple(new), amounts


def _flow_amounts(equations: Equations, step: Step, y: State) -> list[Counts]:
    """Draw the number that each flow moves in the step."""
    compartments = equations.structure.first_counter
    rates = fusion_barrier(lambda: equations.rates_at(Point(step.start, y)))

    # Each draw has a site of its own in the random state. The first sites are for
    # rounding the compartments, the next for births, and the rest for exits.
    batches = {}
    if step.random_state is not None:
        batches = equations.system.batches(step.start, y)

    def flows_from(source: int | None) -> list[int]:
        """Return the flows without batches from a source, or the births for None."""
        ends = enumerate(equations.flow_ends)
        return [f for f, end in ends if end[SOURCE] == source and f not in batches]

    drawn_from = []
    births = flows_from(None)
    for f in births:
        # A Poisson number is the limit of those who leave an endless source.
        trials = jnp.full_like(rates[f], POISSON_TRIALS)
        drawn_from.append(Source(compartments + f, trials, step.size * rates[f][None]))

    site = compartments + len(rates)
    sources = [i for i in range(compartments) if flows_from(i)]
    for i in sources:
        by_exit = [_by_exit(equations.flows[f], rates[f]) for f in flows_from(i)]
        expected = step.size * jnp.concatenate(by_exit)
        drawn_from.append(Source(site, y[i], expected))
        site += len(expected) + 1

    if step.random_state is None:
        exits = [mean_exits(source) for source in drawn_from]
    else:
        exits = draw_exits(step.random_state, drawn_from)

    amounts = {f: born[0] for f, born in zip(births, exits)}
    for i, leaving in zip(sources, exits[len(births) :]):
        flows = flows_from(i)
        links = [equations.flows[f] for f in flows]
        amounts.update(zip(flows, _by_flow(links, leaving)))
    moved = [amounts.get(f, jnp.zeros_like(rate)) for f, rate in enumerate(rates)]
    for f, law in batches.items():
        moved[f] = _batched_amount(equations, step, y, moved, f, rates[f], law)
    return moved


def _batched_amount(
    equations: Equations,
    step: Step,
    y: State,
    moved: list[Counts],
    f: int,
    rate: Counts,
    law: Batch,
) -> Counts:
    """Draw a Poisson number of batches, from those whom the other flows have left."""
    random_state = step.random_state
    assert random_state is not None
    site = _FIRST_BATCH_SITE + f * (LARGEST_BATCH + 1)
    count = random_state.poisson(site, step.size * rate / law.mean)
    wanted = many_batches(law, count, random_state, site + 1)

    source = equations.flow_ends[f][SOURCE]
    if source is None:
        return wanted
    # The exits of one entry take what is left in turn.
    link = equations.flows[f]
    left = y[source] - equations.at_end(SOURCE, source, moved, 0 * y[source])
    by_exit = _by_exit(link, wanted)
    if len(by_exit) == 1:
        served = at_most(by_exit, left[None])
    else:
        running_totals = at_most(jnp.cumsum(by_exit, axis=0), left[None])
        served = jnp.diff(running_totals, axis=0, prepend=0)
    (amount,) = _by_flow([link], served)
    return amount


def _with_brownian_noise(
    count: Counts, volatility: dict[int, Array], step: Step
) -> Counts:
    """Return the count after the step's Brownian noise, to be rounded at random.

    Rounding a change d of under one individual gives it the variance |d|, which would
    swamp the noise as the step shrinks. So a small change is squared first, keeping its
    sign. Its mean stays 0, and its variance comes out right.
    """
    noise = sum(value * step.dw[k] for k, value in volatility.items())
    variance = variance_over(step.size, volatility)

    change = count * jnp.clip(noise, -1, 1)
    is_slight = variance * count * count < _SLIGHT_VARIANCE
    is_slight &= variance < _SLIGHT_RELATIVE_VARIANCE
    after_slight_noise = count + change * at_most(jnp.abs(change), 1)
    # Otherwise, this is the exact step of a geometric Brownian motion.
    after_exact_noise = count * exp(noise - variance / 2)
    return jnp.where(is_slight, after_slight_noise, after_exact_noise)


def _exit_axes(link: Link) -> list[int]:
    """Return the axes of a flow's rate that its source lacks.

    Each entry along them is a separate exit from the source.
    """
    return [axis for axis in range(len(link.shape)) if axis not in link.axes[SOURCE]]


def _by_exit(link: Link, rate: Counts) -> Array:
    """Rearrange a flow's rate into the shape (exit, *the groups of its source)."""
    source_axes = link.axes[SOURCE]
    source_shape = [link.shape[axis] for axis in source_axes]
    exits_first = jnp.transpose(rate, (*_exit_axes(link), *source_axes))
    return exits_first.reshape(-1, *source_shape)


def _by_flow(links: Sequence[Link], exits: Array) -> list[Counts]:
    """Undo `_by_exit` for several flows, whose exits follow one another."""
    amounts = []
    for link in links:
        exit_axes = _exit_axes(link)
        exit_count = math.prod(link.shape[axis] for axis in exit_axes)
        flow_exits = exits[:exit_count]
        exits = exits[exit_count:]

        order = (*exit_axes, *link.axes[SOURCE])
        exits_first = flow_exits.reshape([link.shape[axis] for axis in order])
        amounts.append(jnp.transpose(exits_first, np.argsort(order).tolist()))
    return amounts
