"""Keeping compiled kernels on disk, so that a later process need not even trace them.

JAX's own cache is keyed by the lowered program, so it saves only the compilation. An
entry here is keyed by all that the program is made from: the identity of the model's
code, the kernel's other fields, the shapes of its arguments, this package's source, and
the machine. The store is a folder inside JAX's cache, and is on whenever that is.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import secrets
import threading
import time
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jaxtyping import PyTree

from mpoxjax._version import __version__
from mpoxjax.core.support.atomic import PARTIAL_PREFIX, replacing
from mpoxjax.core.support.devices import (
    as_default,
    default_device,
    is_committed,
    on_host,
)
from mpoxjax.core.support.precision import float64
from mpoxjax.kernels.backends.cpu import CompilerOptions
from mpoxjax.kernels.threads.launch import PTX_CALL
from mpoxjax.system.identity import Unidentified, routines_called, text_of

FOLDER = "mpoxjax-kernels"
MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32
# The names of our entries, and of those that JAX makes in the folder for a command.
_ENTRY = re.compile(r"(.+-)?[0-9a-f]{64}-cache")
_PARTIAL = re.compile(re.escape(PARTIAL_PREFIX) + r"[0-9a-f]{12}")
_LONGEST_WRITE = 600  # seconds, after which a partial file's writer must have died
# The settings of JAX that can change what a function is traced or compiled to.
_SETTINGS = re.compile(
    r"x64|precision|promotion|optimization|threefry|prng|default_dtype"
)


class StoredFunction:
    """A jitted function, whose compiled forms are looked for on disk first.

    `made_from` holds all that the function was built from, apart from our own code. If
    it is None, nothing is stored.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        made_from: Hashable | None,
        options: CompilerOptions,
        donate_argnums: int | None = None,
    ) -> None:
        self._function = function
        self._made_from = made_from
        self._jit = functools.partial(
            jax.jit, compiler_options=options, donate_argnums=donate_argnums
        )
        self.jitted = self._jit(function)
        self._compiled: dict[Hashable, Compiled] = {}
        self._compiling = threading.Lock()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compiled_for(*arguments)(*arguments)

    def start_compiling(self, *arguments: PyTree) -> None:
        """Load or compile it on another thread. A call waits for that.

        This returns only once any tracing is done. Tracing needs Python's global lock,
        so the caller's own work would put off the compilation, which does not.
        """
        is_traced = threading.Event()
        device = default_device()

        def compile_quietly() -> None:
            # The first real call reports any error.
            with float64(), as_default(device), contextlib.suppress(Exception):
                self.compiled_for(*arguments, when_traced=is_traced.set)
            is_traced.set()

        threading.Thread(target=compile_quietly).start()
        is_traced.wait()

    def compiled_for(
        self, *arguments: PyTree, when_traced: Callable[[], None] = lambda: None
    ) -> Compiled:
        """Return the function as compiled for these shapes, on their device."""
        leaves, tree = jax.tree.flatten(arguments)
        device = _device_of(leaves)
        signature = (tree, *map(jax.typeof, leaves))
        key = (signature, device)
        if key not in self._compiled:
            # Threads that start together wait for one compilation.
            with self._compiling:
                if key not in self._compiled:
                    self._compiled[key] = self._load_or_compile(
                        signature, device, arguments, when_traced
                    )
        return self._compiled[key]

    def _load_or_compile(
        self,
        signature: Hashable,
        device: jax.Device,
        arguments: PyTree,
        when_traced: Callable[[], None],
    ) -> Compiled:
        path = _entry_path(self._made_from, signature, device)
        if path is None:
            lowered = self.jitted.lower(*arguments)
            when_traced()
            return lowered.compile()
        if os.path.exists(path):
            when_traced()
            compiled = _load(path, device)
            if compiled is not None:
                return compiled

        renamed = _with_new_name(self._function)
        lowered = self._jit(renamed).lower(*arguments)
        routines = routines_called(lowered.as_text())
        when_traced()
        compiled = lowered.compile()
        _save(path, compiled, routines)
        _remove_from_cache_of_jax(renamed.__name__)
        trim(path.parent)
        return compiled


def _with_new_name(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Keep JAX from finding the function in its own cache.

    A program that was loaded from there can be serialised again, but not then run.
    """

    def renamed(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    renamed.__name__ = f"kernel_{secrets.token_hex(8)}"
    return renamed


def _remove_from_cache_of_jax(name: str) -> None:
    """Remove JAX's own copy of a renamed function, which nothing would ever read."""
    cache = Path(jax.config.values["jax_compilation_cache_dir"])
    with contextlib.suppress(OSError):
        for entry in cache.glob(f"jit_{name}-*"):
            entry.unlink()


def _device_of(leaves: list[PyTree]) -> jax.Device:
    for leaf in leaves:
        if is_committed(leaf):
            return leaf.device
    return default_device()


def _entry_path(
    made_from: object, signature: object, device: jax.Device
) -> Path | None:
    """Return where an entry belongs, or None if it must not be stored."""
    cache = str(jax.config.values["jax_compilation_cache_dir"] or "")
    is_on = cache and jax.config.values["jax_enable_compilation_cache"]
    if made_from is None or not is_on or "://" in cache:
        return None
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if _SETTINGS.search(name)
    }
    hardware = (device.client.platform_version, device.device_kind, device.id)
    flags = os.environ.get("XLA_FLAGS")
    try:
        text = text_of((made_from, signature, settings, hardware, flags))
    except Unidentified:
        return None
    digest = hashlib.sha256((_installation() + text).encode()).hexdigest()
    # A command gives JAX the store's own folder, so that one limit covers both.
    folder = Path(cache) if Path(cache).name == FOLDER else Path(cache, FOLDER)
    return folder / f"{digest}-cache"


@functools.cache
def _installation() -> str:
    """Describe the libraries and the processor. An edit to our source changes this."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    edits = [(stat.st_size, stat.st_mtime_ns) for stat in map(os.stat, sources)]
    libraries = (__version__, jax.__version__, jaxlib.__version__, np.__version__)
    processor = platform.machine() + platform.node()
    with contextlib.suppress(OSError):
        # Machines that share a home folder can share kernels, if they are alike.
        features = re.search(r"(flags|Features).*", Path("/proc/cpuinfo").read_text())
        processor = features[0] if features else processor
    return repr((libraries, platform.python_version(), processor, edits))


def _load(path: Path, device: jax.Device) -> Compiled | None:
    """Return the entry, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that `trim` keeps it, on a disk that does not record reads
    checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(pickled).digest() != checksum:
        return None
    try:
        (program, inputs, outputs), calls_lapack = pickle.loads(pickled)
        if calls_lapack:
            _load_lapack()
        return serialize_executable.deserialize_and_load(
            program, inputs, outputs, device.client, [device]
        )
    except (jax.errors.JaxRuntimeError, ImportError, AttributeError):
        return None


@functools.cache
def _load_lapack() -> None:
    """Have JAX find the routines of LAPACK, without which a call of one crashes.

    It does that only when it lowers such a call, which a stored program skips.
    """
    with on_host():
        jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


def _save(path: Path, compiled: Compiled, routines: set[str]) -> None:
    """Store an entry, unless that cannot be done.

    `routines` are those outside the program that it calls. Any but LAPACK's may need
    preparing in ways that we do not know, so a program with one is not stored.
    """
    routines = routines - {PTX_CALL}  # whose code is part of the program
    if not all(name.startswith("lapack_") for name in routines):
        return
    unpicklable = (pickle.PicklingError, AttributeError)
    errors = (OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError)
    with contextlib.suppress(*unpicklable, *errors):
        entry = (serialize_executable.serialize(compiled), bool(routines))
        pickled = pickle.dumps(entry)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)


def trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit.

    What a killed process left half written goes too. No other file is touched.
    """
    entries = {}
    for path in folder.glob("*"):
        with contextlib.suppress(OSError):  # another process may be doing the same
            stat = path.stat()
            if _ENTRY.fullmatch(path.name):
                entries[path] = (max(stat.st_atime, stat.st_mtime), stat.st_size)
            is_abandoned = time.time() - stat.st_mtime > _LONGEST_WRITE
            if _PARTIAL.fullmatch(path.name) and is_abandoned:
                path.unlink()

    total_bytes = 0
    for path in sorted(entries, key=entries.__getitem__, reverse=True):
        _, size = entries[path]
        total_bytes += size
        if total_bytes > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
