"""The equations without noise or jumps, solved by diffrax."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree

from mpoxjax.core.events import just_after
from mpoxjax.core.rules import RuleState
from mpoxjax.core.support.arrays import Entries, Scalar, Values
from mpoxjax.core.support.checks import is_being_traced, is_traced
from mpoxjax.core.support.errors import MpoxjaxError
from mpoxjax.deterministic.ode_compilation import stored_solves
from mpoxjax.deterministic.ode_control import (
    Peak,
    PeakTracker,
    RelativeController,
    StepTest,
)
from mpoxjax.deterministic.ode_rules import (
    MOST_SWITCHES,
    Spell,
    level_crossing,
    may_hide_crossing,
    rooms_to_levels,
    solve_with_rules,
)
from mpoxjax.deterministic.ode_switches import (
    CROSSING_STEP,
    AcrossSwitches,
    has_own_switches,
    with_derivatives_of,
)
from mpoxjax.deterministic.ode_terms import OdeState, OdeTerms
from mpoxjax.ensemble.time_grid import Times
from mpoxjax.kernels.events.scheduled import after_scheduled_events
from mpoxjax.kernels.events.timetable import (
    covers_repeats,
    most_repeats,
    scheduled_times,
)
from mpoxjax.kernels.failure import nan_unless
from mpoxjax.system.equations import Equations
from mpoxjax.system.rules import with_rules
from mpoxjax.system.structure import USER_FORCING_SAMPLES, Structure
from mpoxjax.system.system import System

MAX_ODE_STEPS = 2**16
_MAX_COARSE_STEPS = MAX_ODE_STEPS // 8
_FEWEST_STEPS = 200
_PATIENCE = 10  # times the fewest steps, after which an impatient solver gives up
_SUSPECTS = 8  # of the values with no result, that are examined for the cause
_SHORTEST_STEP = 1e-20  # as a share of the whole time, so that a blow-up fails soon


class Solver(NamedTuple):
    """The settings of a solve. Each different one is compiled anew."""

    stiff: bool  # whether to use an implicit method
    fixed_steps: int | None = None  # taken whatever their error
    differentiable: bool = True
    repeats: int = 1  # a bound on how often each scheduled event occurs
    # If not 0, the fewest steps. It is for the many solves of a fit, and loosens the
    # tolerance too.
    coarse: int = 0
    # Whether to stop at the switches in the model's own code, as derivatives need.
    across_switches: bool = False
    # Whether to give up early, because many other solves are waiting for this one.
    impatient: bool = False


class Solved(NamedTuple):
    """A solution. All of its states are NaN if the solver failed."""

    states: Float[Array, "time entries+1"]  # with the cumulative infections last
    around_peak: Float[Array, " 2"]  # the times between which the cases peak
    highest_at_rules: Scalar  # the most cases as any rule turned on or off, or else 0


class _Segment(NamedTuple):
    """A solution over an interval, in the solver's own variables."""

    states: Float[Array, "time entries+1"]
    succeeded: Bool[Array, ""]
    peak: Peak


_Arguments = tuple[Values, list[RuleState]]
# It takes the first time, the last time, the first state and the output times.
_SegmentSolver = Callable[[Scalar, Scalar, OdeState, Array], _Segment]


def solve_one(system: System, times: Array | Times, stiff: bool) -> Solved:
    """Solve one scenario up to its horizon, and raise an error if the solver fails."""
    system.structure.require_no_random("The solution without noise")
    structure = system.structure
    arguments = (system.values, system.start, times, system.horizon)
    solver = Solver(bool(stiff), repeats=most_repeats(system))
    if is_being_traced(arguments):
        solved = integrate(structure, solver, *arguments)
    else:
        solver = solver._replace(differentiable=False)
        with jax.disable_jit(False):
            solved = stored_solves(integrate, structure, structure, solver)(*arguments)
    if not is_traced(solved) and np.isnan(solved.states).any():
        raise MpoxjaxError(f"The solver failed. {failure_advice(system, stiff)}")
    return solved


def failure_advice(system: System, tried_implicit: bool) -> str:
    """Return the likely cause of a failed solve, or what to try next."""
    if system.structure.rules:
        return (
            f"A When may have chattered, with over {MOST_SWITCHES:,} switches. Set "
            "until further below above, or give it a delay."
        )
    if system.structure.uses.switches_on_state:
        return (
            "A rate switches on the state, and can switch without end where it holds "
            "the state at its threshold. Smooth the switch, as with jax.nn.sigmoid, "
            "write it as a When with until, or use simulate."
        )
    if tried_implicit:
        return "The solution may grow without bound."
    return "Try stiff=True."


def sliding_among(system: System, suspects: Iterable[Values]) -> str | None:
    """Look at some values for which a search got no result, and describe any sliding.

    A switch that holds the state at its threshold stalls an adaptive solver, although
    the solution exists. As many fixed steps get through it, but not through stiffness.
    """
    structure = system.structure
    if not structure.uses.switches_on_state:
        return None

    def fails(at: System, solver: Solver) -> bool:
        solver = solver._replace(differentiable=False, repeats=most_repeats(at))
        solve = stored_solves(integrate, structure, structure, solver)
        solved = solve(at.values, at.start, np.array([at.horizon]), at.horizon)
        return bool(np.isnan(solved.states).any())

    adaptive = Solver(False, coarse=_FEWEST_STEPS)
    fixed = Solver(False, fixed_steps=_MAX_COARSE_STEPS)
    for values in itertools.islice(suspects, _SUSPECTS):
        at = system.with_values(values)
        if fails(at, adaptive) and not fails(at, fixed):
            place = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            return (
                "a switch in the model's own code holds the state at its threshold for "
                f"some values, such as {place}. The solver fails there, so those were "
                "left out. Write the switch as a When with until, or smooth it"
            )
    return None


@functools.partial(jax.jit, static_argnames=("structure", "solver"))
def integrate(
    structure: Structure,
    solver: Solver,
    values: Values,
    counts: Entries,
    times: Array,
    end: Scalar,
    begin: Scalar | None = None,
) -> Solved:
    """Solve from `counts` at time 0, or at `begin` after any event at that time."""
    arguments = (values, counts, times, end, begin)
    plain = functools.partial(_integrate, structure, solver)
    if not has_own_switches(System(structure, values)):
        return plain(*arguments)
    careful = solver._replace(across_switches=True)
    return with_derivatives_of(
        functools.partial(_integrate, structure, careful), plain, *arguments
    )


def _integrate(
    structure: Structure,
    solver: Solver,
    values: Values,
    counts: Entries,
    times: Array,
    end: Scalar,
    begin: Scalar | None,
) -> Solved:
    system = System(structure, values)
    dtype = jnp.result_type(float)
    start = jnp.append(jnp.asarray(counts, dtype), 0)  # no infections yet
    end = jnp.asarray(end, dtype)
    longest_step = end / _fewest_steps(structure, solver)

    # diffrax passes the parameters back as `args`, and the terms are built from those.
    def terms_with(parameters: Values, rules: list[RuleState]) -> OdeTerms:
        example_state = structure.layout.split(start[:-1])
        current = with_rules(System(structure, parameters), rules)
        return OdeTerms(Equations(current, end, example_state), start, longest_step)

    def vector_field(t: PyTree, state: OdeState, args: _Arguments) -> OdeState:
        return terms_with(*args).rates(jnp.asarray(t, dtype), state)

    def rooms(t: Scalar, state: OdeState, args: _Arguments) -> Array:
        parameters, rules = args
        counts = terms_with(*args).counts(t, state)
        return rooms_to_levels(System(structure, parameters), rules, t, counts)

    terms = terms_with(values, [])
    is_too_long = None
    if structure.rules:
        is_too_long = functools.partial(may_hide_crossing, rooms, vector_field)
    error_control = _error_control(solver, terms, end, longest_step, is_too_long)
    method = _method(solver, error_control, start, longest_step)
    if solver.across_switches:
        rules_rooms = rooms if structure.rules else None
        method = AcrossSwitches(method, terms_with, rules_rooms, end)
    times = jnp.asarray(times, dtype)
    switches = system.switch_times()
    controller = _with_stops(error_control, solver, times, switches, end)

    cases = np.flatnonzero(structure.layout.mask(structure.cases))
    max_steps = _MAX_COARSE_STEPS if solver.coarse else MAX_ODE_STEPS
    if solver.impatient:
        max_steps = _PATIENCE * _fewest_steps(structure, solver)
    max_steps += 4 * len(switches) + len(times)
    if solver.across_switches:
        # For closing in on switches, even where the solution is smooth.
        max_steps = 4 * max_steps + 32 * len(switches)
    first_step_share = 1e-3 if solver.coarse else 1e-6

    def run(
        first: Scalar,
        last: Scalar,
        state: OdeState,
        saveat: diffrax.SaveAt,
        rules: list[RuleState],
        event: diffrax.Event | None = None,
    ) -> diffrax.Solution:
        # mypy takes the tracker's rtol, atol and norm for fields.
        tracker = PeakTracker(controller, tuple(cases.tolist()))  # type: ignore[call-arg, arg-type]
        return diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field),
            method,
            t0=first,
            t1=last,
            dt0=end * first_step_share,
            y0=state,
            args=(values, rules),
            saveat=saveat,
            event=event,
            stepsize_controller=tracker,
            max_steps=max_steps,
            adjoint=_adjoint(solver),
            throw=False,
        )

    def solve_segment(
        first: Scalar, last: Scalar, state: OdeState, output_times: Array
    ) -> _Segment:
        saveat = diffrax.SaveAt(ts=output_times, controller_state=True)
        solution = run(first, last, state, saveat, [])
        assert solution.ys is not None and solution.controller_state is not None
        _, peak = solution.controller_state
        succeeded = jnp.asarray(solution.result == diffrax.RESULTS.successful)
        return _Segment(solution.ys, succeeded, peak)

    def solve_spell(
        first: Scalar, last: Scalar, state: OdeState, at: Array, rules: list[RuleState]
    ) -> Spell:
        event = level_crossing(rooms, dtype)
        saved = [diffrax.SubSaveAt(ts=at), diffrax.SubSaveAt(t1=True)]
        saveat = diffrax.SaveAt(subs=saved, controller_state=True)
        solution: PyTree = run(first, last, state, saveat, rules, event)
        outputs, (last_state,) = solution.ys
        _, (stop,) = solution.ts
        _, peak = solution.controller_state
        return Spell(outputs, stop, last_state, diffrax.is_okay(solution.result), peak)

    at_switches = jnp.zeros_like(end)
    if structure.rules:
        spell, at_switches = solve_with_rules(
            system,
            solve_spell,
            functools.partial(terms_with, values),
            start,
            times,
            end,
            solver.repeats,
            solver.differentiable,
        )
        whole = _Segment(spell.outputs, spell.succeeded, spell.peak)
    elif structure.scheduled_events:
        whole = _solve_across_events(
            system, solver.repeats, solve_segment, start, times, end, begin
        )
    else:
        first = jnp.zeros_like(end) if begin is None else begin
        whole = solve_segment(first, end, start, times)

    states = jax.vmap(terms.counts)(times, whole.states)
    succeeded = whole.succeeded & jnp.isfinite(states).all()
    states = nan_unless(succeeded, states, (values, counts))
    return Solved(states, jnp.minimum(whole.peak.bracket, end), at_switches)


def _fewest_steps(structure: Structure, solver: Solver) -> int:
    if solver.fixed_steps:
        return solver.fixed_steps
    if solver.coarse:
        return solver.coarse
    if structure.user_forcing or structure.rules_read_time:
        # A brief change in a user's function of time must not be stepped over.
        return USER_FORCING_SAMPLES
    return _FEWEST_STEPS


def _relative_tolerance(solver: Solver, dtype: DTypeLike) -> float:
    if dtype != jnp.float64:
        return 1e-5
    if solver.stiff or solver.coarse:
        # Any tighter, and the implicit solver's Newton iterations drown in rounding.
        return 1e-8
    return 1e-10


def _error_control(
    solver: Solver,
    terms: OdeTerms,
    end: Scalar,
    longest_step: Scalar,
    is_too_long: StepTest | None,
) -> RelativeController:
    rtol = _relative_tolerance(solver, end.dtype)
    shortest_step = longest_step if solver.fixed_steps else end * _SHORTEST_STEP
    return RelativeController(
        rtol=rtol,
        atol=rtol / 1000,
        dtmax=longest_step,
        dtmin=shortest_step,
        force_dtmin=bool(solver.fixed_steps),
        regrowing=terms.regrowing,
        strains=terms.strains,
        is_too_long=is_too_long,
        anchored=solver.across_switches,
    )


def _method(
    solver: Solver, control: RelativeController, start: OdeState, longest_step: Scalar
) -> diffrax.AbstractSolver:
    """Return the Runge-Kutta method."""
    # diffrax's adjoints would choose this, but they cannot see into `AcrossSwitches`.
    loop: Literal["bounded", "lax"] = "bounded" if solver.differentiable else "lax"
    if solver.stiff:
        # Newton's method works on rates, which cancel at a peak. It cannot do better
        # than the rounding of the population.
        eps = jnp.finfo(start.dtype).eps
        rounding = lax.stop_gradient(1000 * eps * start.sum() / longest_step)
        atol = control.atol + rounding
        # diffrax annotates these as floats, but takes arrays too.
        chord = diffrax.VeryChord(control.rtol, atol, control.norm)  # type: ignore[arg-type]
        return diffrax.Kvaerno5(root_finder=chord, scan_kind=loop)
    if solver.fixed_steps:
        return diffrax.Heun(scan_kind=loop)
    return diffrax.Tsit5(scan_kind=loop)


def _with_stops(
    controller: RelativeController,
    solver: Solver,
    times: Array,
    switches: PyTree,
    end: Scalar,
) -> diffrax.AbstractStepSizeController:
    """Make steps end where a parameter switches."""
    if not (solver.stiff or switches):
        return controller
    # The implicit solver interpolates poorly across its long steps, so it also steps
    # to each output time.
    step_ts = times if solver.stiff else None
    jump_ts = jnp.array(switches, times.dtype) if switches else None
    if solver.across_switches and jump_ts is not None:
        # diffrax would skip over each time, and so over any switch of the model's own
        # at that moment. A short step holds both, and each gets its own jump term.
        just_before = jump_ts - end * CROSSING_STEP[end.dtype.name] / 2
        around = lax.stop_gradient(jnp.append(just_before, jump_ts))
        step_ts = around if step_ts is None else jnp.append(step_ts, around)
        jump_ts = None
    return diffrax.ClipStepSizeController(controller, step_ts=step_ts, jump_ts=jump_ts)


def _adjoint(solver: Solver) -> diffrax.AbstractAdjoint:
    if solver.differentiable:
        # No other adjoint takes both forward and reverse derivatives.
        return diffrax.DirectAdjoint()
    return diffrax.ForwardMode()


class _Progress(NamedTuple):
    """What one segment hands to the next."""

    state: OdeState
    outputs: Float[Array, "time entries+1"]
    applied_until: Scalar  # the events up to this time have been applied


class _Outcome(NamedTuple):
    """What is kept of each segment."""

    succeeded: Bool[Array, "*segment"]
    peak: Peak


def _solve_across_events(
    system: System,
    repeats: int,
    solve_segment: _SegmentSolver,
    start: OdeState,
    times: Array,
    end: Scalar,
    begin: Scalar | None,
) -> _Segment:
    """Restart the solver after each scheduled event.

    An output at the time of an event shows the state after it.
    """
    layout = system.layout
    event_times = scheduled_times(system, repeats, end.dtype)
    event_times = jnp.sort(jnp.where(event_times < end, event_times, end))
    # The last segment has no length. It applies any event at the very end.
    edges = jnp.concatenate([0 * end[None], event_times, end[None], end[None]])

    applied_until = -jnp.ones_like(end)
    if begin is not None:
        edges = jnp.maximum(edges, begin)
        applied_until = edges[0]

    def advance(progress: _Progress, interval: Array) -> tuple[_Progress, _Outcome]:
        first, last = interval
        counts = layout.split(progress.state[:-1])
        counts = after_scheduled_events(system, counts, progress.applied_until, first)
        state = progress.state.at[:-1].set(layout.flat(counts))

        # Shapes are fixed, so every segment saves at all the times, clipped to itself.
        clipped = jnp.where(times <= first, first, jnp.where(times < last, times, last))
        segment = solve_segment(first, last, state, jnp.append(clipped, last))
        states = jnp.where(last > first, segment.states, state[None])

        # Later segments overwrite the outputs that lie beyond this one.
        is_reached = just_after(times) >= first
        outputs = jnp.where(is_reached[:, None], states[:-1], progress.outputs)
        outcome = _Outcome(segment.succeeded, segment.peak)
        return _Progress(states[-1], outputs, first), outcome

    no_outputs = jnp.zeros((len(times), len(start)), start.dtype)
    initial = _Progress(start, no_outputs, applied_until)
    intervals = jnp.stack([edges[:-1], edges[1:]], 1)
    final, outcomes = lax.scan(advance, initial, intervals)

    succeeded = outcomes.succeeded.all() & covers_repeats(system, repeats, end)
    peaks = outcomes.peak
    highest = peaks.total.argmax()
    peak = Peak(peaks.total[highest], peaks.bracket[highest])
    return _Segment(final.outputs, succeeded, peak)
