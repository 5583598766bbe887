"""Finding where a deterministic quantity has no derivative in the time of an event.

If an event comes at the very moment of a switch, of another event or of the horizon,
the quantity may turn or jump as either time moves. Automatic differentiation then gives
a number all the same, and it need not be the slope on either side.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from mpoxjax.core.support.arrays import Columns
from mpoxjax.system.system import System

_STEP = 1e-4  # as a share of the parameter
_SAME_SLOPE = 0.02  # the share by which two slopes may differ, as curvature makes them
_SOLVER_ERROR = 1e-8  # relative, of the loosest solver


def kinks_in_times(
    system: System,
    columns: Columns,
    value: Float[np.ndarray, " cell"],
    values_at: Callable[[Columns], np.ndarray],
) -> dict[str, np.ndarray]:
    """For each parameter that moves a time, find the cells whose two slopes differ."""
    kinks: dict[str, np.ndarray] = {}
    if not system.structure.scheduled_events:
        return kinks
    times = {
        name: np.broadcast_to(columns.get(name, number), len(value))
        for name, number in system.scalars.items()
        if system.structure.uses.moves_times(name)
    }
    for name, time in times.items():
        # Every call has the same columns, and so the same compiled code.
        earlier, later = (
            values_at({**columns, **times, name: time * (1 + way * _STEP)})
            for way in (-1, 1)
        )
        changes = np.array([value - earlier, later - value])
        allowed = _SAME_SLOPE * np.abs(changes).max(0) + _SOLVER_ERROR * np.abs(value)
        kinks[name] = np.abs(changes[1] - changes[0]) > allowed
    return kinks
