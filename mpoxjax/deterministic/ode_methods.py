"""One Runge-Kutta step of the ODE, with an estimate of its error."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, PyTree

from mpoxjax.core.support.arrays import Numbers, Scalar
from mpoxjax.deterministic.ode_terms import OdeState
from mpoxjax.kernels.observers import just_before

Rates = Callable[[Scalar, OdeState], OdeState]


class Step(NamedTuple):
    """A step that has been tried."""

    after: OdeState
    error: OdeState
    mean_slope: OdeState  # over the step
    last_slope: OdeState
    # Whether the rates jumped in it, so that the next step must find its own slope.
    ends_in_jump: Bool[Array, ""] | bool = False


# It takes the first time, the last time, and the state and its slope at the first.
Method = Callable[[Scalar, Scalar, OdeState, OdeState], Step]


class Tableau(NamedTuple):
    """An explicit method whose last stage is at the result of its step.

    That stage is the first of the next step, so it costs nothing.
    """

    # For each stage after the first, the weights of the stages before it.
    rows: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]  # the weights of all the stages in the error's estimate

    @property
    def widest_gap(self) -> float:
        """Between the times of two stages, as a share of the step."""
        return np.diff([0, *sorted(map(sum, self.rows))]).max()


# Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column
# simplifying assumption".
TSITOURAS = Tableau(
    rows=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (
            5.325864828439257,
            -11.748883564062828,
            7.4955393428898365,
            -0.09249506636175525,
        ),
        (
            5.86145544294642,
            -12.92096931784711,
            8.159367898576159,
            -0.071584973281401,
            -0.028269050394068383,
        ),
        (
            0.09646076681806523,
            0.01,
            0.4798896504144996,
            1.379008574103742,
            -3.290069515436081,
            2.324710524099774,
        ),
    ),
    error=(
        0.001780011052225777,
        0.0008164344596567469,
        -0.007880878010261995,
        0.1447110071732629,
        -0.5823571654525552,
        0.45808210592918697,
        -1 / 66,
    ),
)
HEUN = Tableau(rows=((1.0,), (0.5, 0.5)), error=(-0.5, 0.5, 0.0))


def explicit(tableau: Tableau, rates: Rates) -> Method:
    """Return the tableau's method.

    Its stages are the turns of a loop, so the model is traced and compiled only once.
    """
    count = len(tableau.rows)
    table = np.array([np.pad(row, (0, count - len(row))) for row in tableau.rows])
    numbers = np.arange(1, count + 1, dtype=np.uint32)
    # A turn ends by finding the next stage's state. Found at the start of a turn, that
    # would be worked out again by XLA for every rate that reads it.
    next_rows = np.vstack([table[1:], table[-1:]])

    def step(first: Scalar, last: Scalar, state: OdeState, slope: OdeState) -> Step:
        length = last - first
        shares = table.sum(axis=1).astype(state.dtype)
        times = _before_the_end(first + shares * length, first, last)

        def stage(known: tuple[Array, OdeState], turn: PyTree) -> PyTree:
            (slopes, at), (number, t, next_row) = known, turn
            slopes = lax.dynamic_update_index_in_dim(slopes, rates(t, at), number, 0)
            return (slopes, state + length * _weighted(next_row, slopes)), None

        # Until a stage is found, its weight is 0.
        slopes = jnp.broadcast_to(slope, (count + 1, len(slope)))
        second = state + length * tableau.rows[0][0] * slope
        turns = (numbers, times, next_rows.astype(state.dtype))
        (slopes, after), _ = lax.scan(stage, (slopes, second), turns)

        error = length * _weighted(tableau.error, slopes)
        return Step(after, error, _weighted(tableau.rows[-1], slopes), slopes[-1])

    return step


def _weighted(weights: PyTree, slopes: Array) -> OdeState:
    first, *others = (weights[i] * slopes[i] for i in range(len(weights)))
    return sum(others, first)


def _before_the_end(t: Scalar, first: Scalar, last: Scalar) -> Scalar:
    """Keep a stage from seeing a parameter that switches at the end of its step."""
    latest = jnp.maximum(just_before(last), first)
    return t - lax.stop_gradient(jnp.maximum(t - latest, 0))


def implicit(
    rates: Rates,
    units_at: Callable[[OdeState], OdeState],
    switches: Array,
    rtol: Numbers,
    atol: Scalar,
    reversible: bool,
) -> Method:
    """Return Kvaerno's method of order 5, by diffrax. The tolerances are Newton's.

    One of its stages lies 23% past the end of the step. To hold that back would cost
    the method its order, so only the next of the `switches` does.
    """
    import diffrax  # slow to import

    def field(t: PyTree, state: OdeState, args: PyTree) -> OdeState:
        rates_now, units, first, last, farthest = args
        is_past = t - last > (last - first) / 10
        end = jnp.where(is_past, farthest, last)
        return rates_now(_before_the_end(t, first, end), state * units) / units

    term: PyTree = diffrax.ODETerm(field)

    def step(first: Scalar, last: Scalar, state: OdeState, _: OdeState) -> Step:
        next_switch = jnp.where(switches > first, switches, jnp.inf).min()
        farthest = jnp.minimum(next_switch, last + (last - first))
        units = units_at(lax.stop_gradient(state))
        before = state / units
        # diffrax annotates these as floats, but takes arrays too.
        chord = diffrax.VeryChord(rtol, atol / units, root_mean_square)  # type: ignore[arg-type]
        solver = diffrax.Kvaerno5(
            root_finder=chord, scan_kind="bounded" if reversible else "lax"
        )

        # diffrax differentiates only the parameters that it is given as `args`.
        closed = eqx.filter_closure_convert(rates, first, state)
        args = (closed, units, first, last, farthest)
        unstarted = solver.init(term, first, last, before, args)
        stepped: PyTree = solver.step(term, first, last, before, args, unstarted, True)
        after, error, stages, *_ = stepped

        weights = solver.tableau.b_sol.tolist()
        length = jnp.where(last > first, last - first, 1)
        mean_slope = _weighted(weights, stages["k"]) / length
        last_slope = field(last, after, args)
        return Step(
            after * units, error * units, mean_slope * units, last_slope * units
        )

    return step


def root_mean_square(values: Array) -> Scalar:
    return jnp.sqrt(jnp.mean(values**2))
