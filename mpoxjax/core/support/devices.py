"""Which device does which work.

A GPU pays for every launch and every wait, so it is quick only at wide work. One small
solve of an ODE, a chain of NUTS or a pilot run would be far slower there. So a verb
makes the CPU, or host, JAX's default device, and wide work asks for the accelerators.
Work that forgets to ask still runs as fast as on a machine without them.

JAX keeps a default device for each thread, so a new thread must be given its own.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from mpoxjax.core.support.checks import is_being_traced

Scope = contextlib.AbstractContextManager[object]

# Within `on_host`, the accelerators that the caller's own default device allowed.
_ALLOWED: ContextVar[list[jax.Device]] = ContextVar("allowed accelerators")


class Machine(NamedTuple):
    """This process's devices. Either list may be empty, but not both."""

    cpus: list[jax.Device]
    accelerators: list[jax.Device]


def machine() -> Machine:
    """Return the devices that JAX has. All else in this module follows from these."""
    usual = jax.local_devices()
    if usual[0].platform == "cpu":
        return Machine(usual, [])
    try:
        return Machine(jax.local_devices(backend="cpu"), usual)
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return Machine([], usual)


def default_device() -> jax.Device:
    """Return the device on which this thread computes, unless an array says otherwise.

    `jax.default_backend` and `jax.local_devices` take no notice of a default device.
    """
    default = jax.default_device.value  # a device, the name of a platform, or None
    if isinstance(default, jax.Device):
        return default
    return jax.local_devices(backend=default)[0]


def default_platform() -> str:
    """Return the platform for which to tune a function that this thread will call."""
    return default_device().platform


def accelerators() -> list[jax.Device]:
    """Return the devices for wide work, or none if it must stay on the CPU.

    A user who has set `jax.default_device` gets only that device, or that platform.
    """
    allowed = _ALLOWED.get(None)
    if allowed is not None:
        return allowed
    every = machine().accelerators
    if default_device() not in every:
        return []
    is_one_device = isinstance(jax.default_device.value, jax.Device)
    return [default_device()] if is_one_device else every


def devices_for(accelerated: bool) -> list[jax.Device]:
    """Return the accelerators or the CPU's devices. Each stands in for the other."""
    if accelerated:
        return accelerators() or machine().cpus
    return machine().cpus or accelerators()


def as_default(device: jax.Device) -> Scope:
    """A scope in which this thread computes on the device."""
    # JAX would trace and compile again for an explicit default, even the usual one.
    is_usual = device == jax.local_devices()[0]
    return jax.default_device(None if is_usual else device)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """A scope in which this thread computes on the CPU, and knows its accelerators."""
    cpus = machine().cpus
    if not cpus or default_device() in cpus:
        yield
        return
    token = _ALLOWED.set(accelerators())
    try:
        with as_default(cpus[0]):
            yield
    finally:
        _ALLOWED.reset(token)


def on_host_unless_placed(arguments: PyTree) -> Scope:
    """The scope of a pure function, which leaves the device to a caller who chose one.

    A caller chooses by a default device, by an array that is committed to a device, or
    by making the call part of a larger program, as `jit`, `vmap` and `grad` do.
    """
    if not machine().accelerators or jax.default_device.value is not None:
        return contextlib.nullcontext()
    if is_being_traced(arguments) or any(map(is_committed, jax.tree.leaves(arguments))):
        return contextlib.nullcontext()
    return on_host()


def is_committed(leaf: object) -> bool:
    """Whether this is an array that draws any calculation with it to its own device."""
    return isinstance(leaf, jax.Array) and leaf.committed
