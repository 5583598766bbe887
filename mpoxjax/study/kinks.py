"""Finding where a quantity of the ODE has no derivative.

If an event comes at the very moment of a switch, of another event or of the horizon,
the quantity may turn or jump as either time moves. It also turns where the model clips
a parameter. Automatic differentiation then gives a number all the same, and it need not
be the slope on either side.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from mpoxjax.core.groups import split_entry
from mpoxjax.core.support.arrays import Columns
from mpoxjax.system.system import System

_STEP = 1e-4  # as a share of the parameter
_SAME_SLOPE = 0.02  # the share by which two slopes may differ, as curvature makes them
_SOLVER_ERROR = 1e-8  # relative, of the loosest solver


def find_kinks(
    system: System,
    columns: Columns,
    value: Float[np.ndarray, " cell"],
    values_at: Callable[[Columns], np.ndarray],
) -> dict[str, np.ndarray]:
    """For each parameter that may have one, find the cells whose two slopes differ."""
    structure = system.structure

    def is_clipped(name: str) -> bool:
        return split_entry(name)[0] in structure.uses.clipped

    has_events = bool(structure.scheduled_events)
    suspects = {
        name: np.broadcast_to(columns.get(name, number), len(value))
        for name, number in system.scalars.items()
        if is_clipped(name) or (has_events and structure.uses.moves_times(name))
    }
    kinks = {}
    for name, own in suspects.items():
        # A time of 0 cannot be earlier, but a parameter is often clipped at 0.
        step = _STEP * np.where(own == 0, is_clipped(name), own)
        # Every call has the same columns, and so the same compiled code.
        earlier, later = (
            values_at({**columns, **suspects, name: own + way * step})
            for way in (-1, 1)
        )
        changes = np.array([value - earlier, later - value])
        allowed = _SAME_SLOPE * np.abs(changes).max(0) + _SOLVER_ERROR * np.abs(value)
        kinks[name] = np.abs(changes[1] - changes[0]) > allowed
    return kinks
