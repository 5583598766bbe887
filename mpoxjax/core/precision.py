"""Computing in float64 without disturbing a caller who works in float32."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np


@contextlib.contextmanager
def float64() -> Iterator[None]:
    _keep_precisions_apart()
    with jax.enable_x64(True):
        yield


@functools.cache
def _keep_precisions_apart() -> None:
    """JAX 0.10 to 0.12 remember the converted form of a NumPy array, but not the precision it was converted for.

    A table that a model closes over would then be float64 in the caller's own calls, or float32 in ours. Where a trial
    shows that fault, arrays are converted afresh at each use.
    """
    table = np.zeros(2)
    with jax.enable_x64(True):
        held = jax.make_jaxpr(lambda: jax.lax.neg(table))()
    with jax.enable_x64(False):
        if jax.eval_shape(lambda: jax.lax.neg(table)).dtype == np.float32:
            return
    del held
    with contextlib.suppress(ImportError, AttributeError):  # these names are private to JAX
        from jax._src.dtypes import canonicalize_dtype, register_canonicalize_value_handler
        from jax._src.literals import TypedNdArray

        register_canonicalize_value_handler(
            np.ndarray, lambda array: TypedNdArray(np.asarray(array, canonicalize_dtype(array.dtype)))
        )
