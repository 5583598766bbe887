"""One step of a diffrax SDE solver, on our Brownian increments.

Its orders are the solver's own. Models are Itô equations, so a Stratonovich solver is
given the drift of the equivalent Stratonovich equation.
"""

import math
from dataclasses import dataclass

import diffrax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from mpoxjax.core.support.arrays import Entries, Scalar, State
from mpoxjax.core.support.errors import InputError
from mpoxjax.core.tracing.graph import Point, finite_slope_sqrt
from mpoxjax.kernels.schemes.base import EntrywiseScheme, Step
from mpoxjax.kernels.schemes.milstein import noise_derivatives
from mpoxjax.system.equations import Equations

_SDE_SOLVERS = (diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver)
# These solve only Langevin equations, or ask for the Brownian path inside a step.
_UNSUITABLE_SOLVERS = (diffrax.AbstractFosterLangevinSRK, diffrax.HalfSolver)
_COMMUTATIVE_SOLVERS = (
    diffrax.ItoMilstein,
    diffrax.StratonovichMilstein,
    diffrax.SlowRK,
)


class _OneIncrement(diffrax.AbstractPath):
    """A Brownian path that is only ever asked for the step at hand."""

    increment: diffrax.SpaceTimeLevyArea
    t0 = -math.inf
    t1 = math.inf

    def evaluate(
        self, t0: object, t1: object = None, left: bool = True, use_levy: bool = False
    ) -> PyTree:
        return self.increment if use_levy else self.increment.W


@dataclass(frozen=True)
class FromDiffrax(EntrywiseScheme):
    """The scheme that takes its steps with a solver from diffrax."""

    solver: diffrax.AbstractSolver
    # Nothing identifies a solver of the user's own, so each use has its own mark here.
    mark: str = ""

    relative_cost = 20

    # These three are class attributes of other schemes, but here depend on the solver.
    @property
    def name(self) -> str:  # type: ignore[override]
        return f"diffrax.{type(self.solver).__name__}"

    @property
    def spares_per_motion(self) -> int:  # type: ignore[override]
        # A stochastic Runge-Kutta method needs each motion's space-time Lévy area.
        return 1 if isinstance(self.solver, diffrax.AbstractSRK) else 0

    @property
    def wants_commuting_noise(self) -> bool:  # type: ignore[override]
        return isinstance(self.solver, _COMMUTATIVE_SOLVERS)

    def check(self, additive_noise: bool) -> None:
        """Raise an `InputError` if the solver cannot solve the model's equations."""
        solver = self.solver
        solves_sdes = isinstance(solver, _SDE_SOLVERS)
        if not solves_sdes or isinstance(solver, _UNSUITABLE_SOLVERS):
            raise InputError(
                f"{self.name} is no solver for a general SDE. "
                "Use, say, diffrax.Heun() or diffrax.SPaRK()."
            )
        if not isinstance(solver, diffrax.AbstractSRK):
            return
        if solver.tableau.is_additive_noise() and not additive_noise:
            raise InputError(
                f"{self.name} needs additive noise, and this model's depends on the "
                "state. Use diffrax.GeneralShARK() or diffrax.SPaRK()."
            )
        if solver.tableau.coeffs_kk is not None:
            raise InputError(
                f"{self.name} needs space-time-time Lévy areas, which are not drawn. "
                "Use diffrax.SPaRK()."
            )

    def advance_entries(self, equations: Equations, step: Step, y: State) -> State:
        dtype = equations.dtype
        is_stratonovich = isinstance(self.solver, diffrax.AbstractStratonovichSolver)

        # The solver's time runs from 0 to the size of the step.
        def model_time(elapsed: PyTree) -> Scalar:
            return jnp.minimum(step.start + elapsed, step.end)

        def drift(elapsed: PyTree, entries: Entries, _: None) -> Entries:
            t = model_time(elapsed)
            state = tuple(entries)
            rates = equations.drift_at(Point(t, state))
            if is_stratonovich:
                rates = _stratonovich_drift(equations, t, state, rates, len(step.dw))
            return jnp.array(rates, dtype)

        def diffusion(elapsed: PyTree, entries: Entries, _: None) -> Array:
            point = Point(model_time(elapsed), tuple(entries))
            # A model without noise is given one motion that acts on nothing.
            columns = equations.noise_at(point) or [{}]
            rows = [[column.get(i, 0.0) for column in columns] for i in range(len(y))]
            return jnp.array(rows, dtype)

        path = _brownian_path(step, dtype)
        terms: PyTree = diffrax.MultiTerm(
            diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)
        )
        start = jnp.zeros_like(step.size)
        entries = jnp.stack(y)
        solver_state = self.solver.init(terms, start, step.size, entries, None)
        advanced, *_ = self.solver.step(
            terms, start, step.size, entries, None, solver_state, made_jump=False
        )
        return tuple(advanced)


def _stratonovich_drift(
    equations: Equations, t: Scalar, y: State, ito_drift: State, motions: int
) -> State:
    """Subtract from the Itô drift half of each noise column's derivative on itself."""
    drift = list(ito_drift)
    for j in range(motions):
        for (k, i), derivative in noise_derivatives(equations, t, y, j).items():
            if k == j:
                drift[i] = drift[i] - derivative / 2
    return tuple(drift)


def _brownian_path(step: Step, dtype: jnp.dtype) -> _OneIncrement:
    """Return the step's Brownian increments and Lévy areas, as diffrax takes them."""
    dw = jnp.array(list(step.dw) or [0.0], dtype)
    spare = jnp.array(list(step.spare) or [0.0] * len(dw), dtype)
    # The space-time Lévy area is independent of the increment, with variance h / 12.
    area = spare * finite_slope_sqrt(step.size / 12)
    return _OneIncrement(diffrax.SpaceTimeLevyArea(step.size, dw, area))
