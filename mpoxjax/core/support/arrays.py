"""Names for the kinds of arrays, and a few operations on them and their sizes.

Inside a kernel a number of one path is a scalar, and `vmap` adds the lanes.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

Scalar = Float[Array, ""]
Counts = Float[Array, "*groups"]  # of one compartment
State = tuple[Counts, ...]  # by compartment
Entries = Float[Array, " entries"]  # a state laid flat
Numbers = Array | np.ndarray | np.floating | float  # on the host or a device, or traced
Values = Mapping[str, Numbers]  # parameters by name
Columns = dict[str, Float[np.ndarray, " cells"]]  # parameters by name and grid cell
Shape = tuple[int, ...]


def total(counts: Counts) -> Scalar:
    """Sum a compartment over its groups. One without groups adds no operation."""
    return counts.sum() if jnp.ndim(counts) else counts


def with_entry(array: Numbers, index: tuple[int, ...], value: Numbers) -> Numbers:
    """Return a copy with one entry changed. It stays in NumPy unless it is traced."""
    if isinstance(array, jax.core.Tracer) or isinstance(value, jax.core.Tracer):
        is_entry = np.zeros(np.shape(array), bool)
        is_entry[index] = True
        return jnp.where(is_entry, value, array)

    changed = np.array(array, float)
    changed[index] = value
    return changed


def next_power_of_two(least: int) -> int:
    """Return the smallest power of 2 that is no less than this positive number."""
    return 1 << (least - 1).bit_length()
