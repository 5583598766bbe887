"""The solution without noise or jumps, as a pure function."""

import jax

from mpoxjax.core.checks import is_traced
from mpoxjax.core.scenario import Scenario
from mpoxjax.deterministic.ode import solve_one
from mpoxjax.ensemble.plan import Times, output_times
from mpoxjax.system.system import system_of


def solution(scenario: Scenario, times: Times = None, *, stiff: bool = False, by_group: bool = False) -> jax.Array:
    """What `solve` gives, as an array (time, compartment) fit for `jit`, `vmap` and `grad`.

    With groups it holds totals, or with `by_group` an axis for each of the groups too.
    """
    system = system_of(scenario)
    at = times if is_traced(times) else output_times(times, scenario.horizon, scenario.dt)
    return system.layout.shaped(solve_one(system, at, stiff).states[:, :-1], by_group)
