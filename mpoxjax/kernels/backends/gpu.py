"""Choosing the kind of kernel that runs, and remembering which did."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

import jax
from jaxtyping import PyTree

from mpoxjax.core.support.errors import InputError
from mpoxjax.kernels.threads.code import Unsupported
from mpoxjax.kernels.threads.trial import threads_work_on

CPU = "cpu"
GPU_THREADS = "gpu-threads"
GPU_XLA = "gpu-xla"

_kinds_used: ContextVar[set[str]] = ContextVar("kinds of kernel used")


def uses_gpu_kernels(platform: str) -> bool:
    """Return whether devices of this platform run the kernels that suit a GPU."""
    chosen = os.environ.get("MPOXJAX_KERNELS")
    if not chosen:
        return platform != "cpu"
    if chosen not in ("cpu", "gpu"):
        raise InputError(
            f"The environment variable MPOXJAX_KERNELS is {chosen!r}. Set it to cpu or "
            "gpu, or unset it to use the kernels that suit the device."
        )
    return chosen == "gpu"


def kernels_for(device: jax.Device, gpu: bool) -> str:
    """Return the kind of kernel to try on a device."""
    if not gpu:
        return CPU
    return GPU_THREADS if threads_work_on(device) else GPU_XLA


def by_kind(
    kind: str, by_threads: Callable[..., PyTree], by_xla: Callable[..., PyTree]
) -> Callable[..., dict[str, PyTree]]:
    """Return a function to be compiled, which is `by_xla` unless threads can run it.

    Its result is keyed by the kind that runs. So that is known for a stored kernel too,
    which is never traced.
    """

    def advance(*arguments: PyTree) -> dict[str, PyTree]:
        if kind != GPU_THREADS:
            return {kind: by_xla(*arguments)}
        try:
            return {kind: by_threads(*arguments)}
        except Unsupported as obstacle:
            log = logging.getLogger("mpoxjax")
            log.info("XLA runs this kernel, because it has %s.", obstacle)
        return {GPU_XLA: by_xla(*arguments)}

    return advance


@contextlib.contextmanager
def noting_kernels() -> Iterator[None]:
    """The scope of a verb. What a verb inside it runs counts for both."""
    used: set[str] = set()
    token = _kinds_used.set(used)
    try:
        yield
    finally:
        _kinds_used.reset(token)
        note_kernels(used)


def note_kernels(kinds: Iterable[str]) -> None:
    _kinds_used.get(set()).update(kinds)


def kernels_used() -> str | None:
    """Return a result's attribute `kernels`, or None if its verb has run no paths.

    The CPU always runs the pilots, and a single slow kernel can set a GPU's pace.
    """
    used = _kinds_used.get(set())
    return next((kind for kind in (GPU_XLA, GPU_THREADS, CPU) if kind in used), None)
