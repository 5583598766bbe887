"""Sorting slices of paths on a CPU, where XLA's own sort takes ten times as long.

NumPy sorts short runs, and a compiled bitonic network merges them, for many series side by side.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from mpoxjax.ensemble.partials import SLICE
from mpoxjax.kernels.tuning import once

RUN = 256  # NumPy sorts this many values inside the registers. Past it, some processors take 14 times as long for each
_IN_CACHE = 16  # series

Runs = Float[Array, "run place series"]  # those that are not in use hold infinity


def sort_runs(values: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Copy (series, path) to the start of `room`, and return it there as sorted runs, with NaN after the last path."""
    series, paths = values.shape
    used = room[:series, : -(-paths // RUN) * RUN]
    runs = used.reshape(series, -1, RUN)
    for first in range(0, series, _IN_CACHE):
        own = slice(first, first + _IN_CACHE)
        used[own, :paths], used[own, paths:] = values[own], np.nan
        runs[own].sort()
    return runs


def _network() -> tuple[np.ndarray, np.ndarray]:
    """Its stages, four to a turn, and how many turns each number of runs needs.

    In a stage (mask, bit), place i meets place i ^ mask, and keeps the larger value if it has the bit.
    """
    stages, needs = [], np.zeros(SLICE // RUN + 1, np.int32)
    for level in range(RUN.bit_length(), SLICE.bit_length()):
        stages += [(2**level - 1, 2 ** (level - 1)), *((2**bit, 2**bit) for bit in reversed(range(level - 1)))]
        stages += [(0, 0)] * (level % 2)  # an idle one, since two that are taken together must be of one level
        needs[2 ** (level - 1) // RUN + 1 :] = -(-len(stages) // 4)
    return np.array(stages + [(0, 0)] * (-len(stages) % 4), np.int32).reshape(-1, 2, 2, 2), needs


def merged(runs: Runs, spare: Runs, used: Array) -> tuple[Runs, Runs]:
    """The first `used` sorted runs as one, and the `spare` room that this was worked out in."""
    stages, needs = map(jnp.asarray, _network())

    def two_stages(stages: Array, source: Runs, target: Runs) -> Runs:
        (first, first_bit), (second, second_bit) = stages

        def write(run: Array, target: Runs) -> Runs:
            places = run * RUN + jnp.arange(RUN, dtype=jnp.int32)
            a, b, c, d = (_rows(source, places ^ mask) for mask in (0, first, second, first ^ second))
            upper = places & first_bit != 0
            kept = _keep(places & second_bit != 0, _keep(upper, a, b), _keep(upper, c, d))
            return lax.dynamic_update_index_in_dim(target, kept, run, 0)

        return lax.fori_loop(0 * used, used, write, target)

    def there_and_back(turn: Array, both: tuple[Runs, Runs]) -> tuple[Runs, Runs]:
        there, back = once(lambda: tuple(stages[turn]))
        spare = two_stages(there, *both)
        return two_stages(back, spare, both[0]), spare

    return lax.fori_loop(0 * used, needs[used], there_and_back, (runs, spare))


def _rows(runs: Runs, places: Array) -> Array:
    return runs.reshape(SLICE, -1).at[places & (SLICE - 1)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _keep(larger: Array, a: Array, b: Array) -> Array:
    return jnp.where(larger[:, None] ^ (a < b), a, b)
