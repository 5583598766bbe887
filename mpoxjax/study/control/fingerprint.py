"""What a checkpoint of `optimize` keeps of a user's own objective and cost."""

from jax import Array
from jaxtyping import PyTree

from mpoxjax.study.control.objectives import Objective
from mpoxjax.study.control.space import Points, Space
from mpoxjax.study.fingerprint import code_record
from mpoxjax.system.identity import identify_program


def objective_record(
    space: Space, objective: Objective, design: Points
) -> dict[str, object]:
    """Return the identity of both functions, and their values over the design."""

    def both(point: Array) -> PyTree:
        return space._cost(point), objective.traceable(point)

    costs = [space.cost(point) for point in design]
    values = objective.at(space.values(design)).mean
    return code_record(identify_program(both, design[0]), [*costs, *values])
