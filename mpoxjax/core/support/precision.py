"""Computing in full precision without disturbing the caller's own use of JAX."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import numpy as np


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The scope of a verb. Its stored kernels cannot run under `jax.disable_jit`."""
    with (
        fresh_conversions(),
        full_precision_products(),
        jax.enable_x64(True),
        jax.disable_jit(False),
    ):
        yield


def full_precision_products() -> contextlib.AbstractContextManager[None]:
    """A scope whose matrix products keep all their digits, unless the user has chosen.

    A GPU would multiply float32 matrices in TF32, which has three decimal digits. The
    request is written into each product as it is traced, so it also holds for
    derivatives that are taken later.
    """
    chosen = jax.default_matmul_precision.value
    return jax.default_matmul_precision(chosen or "highest")


def fresh_conversions() -> contextlib.AbstractContextManager[None]:
    """A scope in which this thread bypasses JAX's cache of converted NumPy arrays.

    JAX 0.10 to 0.12 remember the converted form of an array, but not the precision it
    was converted for. A table that a model closes over would be float64 in the
    caller's own calls, or float32 in ours, whichever came second.
    """
    bypass = _bypass()
    if bypass is None:
        return contextlib.nullcontext()
    return bypass.scope()


class _CacheBypass:
    """Stands before JAX's conversion while a scope is open, and then steps away."""

    def __init__(self, dtypes: ModuleType) -> None:
        self._namespace = vars(dtypes)
        self._convert: Callable[[object], object] = dtypes.canonicalize_value
        self._lock = threading.Lock()
        self._threads: list[int] = []  # one entry for each open scope

    def __call__(self, value: object) -> object:
        if type(value) is np.ndarray and threading.get_ident() in self._threads:
            # The cache goes by identity, so a new view neither finds the caller's
            # entry nor leaves one that the caller could find.
            value = value.view()
        return self._convert(value)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._lock:
            self._threads.append(thread)
            self._namespace["canonicalize_value"] = self
        try:
            yield
        finally:
            with self._lock:
                self._threads.remove(thread)
                if not self._threads:
                    self._namespace["canonicalize_value"] = self._convert


_MAKING_BYPASS = threading.Lock()


def _bypass() -> _CacheBypass | None:
    # Of two that were made at once, one could take the other for JAX's own function.
    with _MAKING_BYPASS:
        return _bypass_if_needed()


@functools.cache
def _bypass_if_needed() -> _CacheBypass | None:
    if not _cache_mixes_precisions():
        return None
    try:
        return _CacheBypass(importlib.import_module("jax._src.dtypes"))
    except (ImportError, AttributeError):  # these names are private to JAX
        return None


def _cache_mixes_precisions() -> bool:
    table = np.zeros(2)
    with jax.enable_x64(True):
        held = jax.make_jaxpr(lambda: jax.lax.neg(table))()
    with jax.enable_x64(False):
        narrow = jax.eval_shape(lambda: jax.lax.neg(table))
    del held  # an entry lasts only while something holds it
    return bool(narrow.dtype != np.float32)
