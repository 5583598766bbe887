"""A drift that is added to the Brownian motions, in the direction of more infection.

The drift is `Settings.tilt` times the noise on the logarithm of the infected total. Its
size is always 0. Its use is that a derivative in it can be estimated in two ways: along
the paths, and from their score, which Girsanov's theorem gives.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from mpoxjax.core.support.arrays import Counts, Scalar, State, total
from mpoxjax.core.tracing.graph import Point
from mpoxjax.kernels.backends.elementary import at_least
from mpoxjax.kernels.observers import Piece, total_of
from mpoxjax.system.equations import Equations

# Its name among the parameters that are differentiated. No model can have this one.
TILT = "(tilt)"
_TINY = 1e-30


def tilted(
    equations: Equations, t: Scalar, y: State, dw: Sequence[Array], amount: Scalar
) -> list[Array]:
    """Return the Brownian increments of a step. `amount` is the tilt times its size."""
    shifted = list(dw)
    for k, direction in _direction(equations, t, y).items():
        # The tilt is 0, so a change in its direction has no effect.
        shifted[k] = dw[k] + amount * lax.stop_gradient(direction)
    return shifted


def tilt_score(equations: Equations, piece: Piece) -> Scalar:
    """Return the derivative in the tilt of the log-density of a piece's increments."""
    if not piece.dw:  # as for a transfer, which takes no time
        return jnp.zeros((), equations.dtype)
    directions = _direction(equations, piece.start, piece.first)
    terms = [total(direction * piece.dw[k]) for k, direction in directions.items()]
    return sum(terms[1:], terms[0])


def _direction(equations: Equations, t: Scalar, y: State) -> dict[int, Counts]:
    """Return the noise on the logarithm of the infected total, by Brownian motion."""
    cases = equations.structure.indices(equations.structure.cases)
    per_case = 1 / at_least(total_of(y, cases), _TINY)
    noise = equations.noise_of_total(Point(t, y), cases)
    return {k: coefficient * per_case for k, coefficient in noise.items()}
