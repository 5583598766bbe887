"""Starting the observer of an epidemic's course."""

from mpoxjax.ensemble.execution.lanes import LaneCounts, Origin
from mpoxjax.kernels.aliases import LaneArray
from mpoxjax.kernels.observers import Course
from mpoxjax.study.estimators.first_passage import infected_total


def initial_course(origin: Origin, path: LaneArray, y: LaneCounts) -> Course:
    """Return the observer's state at time 0, for the peak and the infections."""
    zero = path.__array_namespace__().zeros(len(path))
    return Course(infected_total(origin, y), zero, zero, integrals=())


def course_with_integrals(origin: Origin, path: LaneArray, y: LaneCounts) -> Course:
    """Return it with room for each compartment's integral over time."""
    xp = path.__array_namespace__()
    integrals = tuple(xp.zeros(counts.shape) for counts in y)
    return initial_course(origin, path, y)._replace(integrals=integrals)
