"""Keeping compiled kernels between commands."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from mpoxjax.kernels.store import FOLDER, trim

_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep kernels in the user's cache folder, unless JAX has a cache of its own."""
    folder = _cache_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # JAX decides once whether there is a cache, and reading the model may already
    # have compiled something.
    reset_cache()
    show = warnings.showwarning

    def repair_or_show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if unreadable := re.match(_UNREADABLE, str(message)):
            _remove_entries(folder, function=unreadable[1])
        else:
            show(message, category, filename, lineno, file, line)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = repair_or_show
        try:
            yield
        finally:
            trim(folder)


def _remove_entries(folder: Path, function: str) -> None:
    """Remove all of a function's entries, since JAX's warning names no single one.

    JAX never rewrites an entry. It warns before it compiles, so one that is removed
    now is written afresh.
    """
    for entry in folder.glob("*-cache"):
        if entry.name.startswith(f"{function}-"):
            with contextlib.suppress(OSError):
                entry.unlink()


def _cache_folder() -> Path | None:
    """The folder to use, or None if the cache is off, taken or not writable."""
    name = os.environ.get("MPOXJAX_CACHE", platformdirs.user_cache_dir("mpoxjax"))
    if not name:
        return None
    # It is a folder of our own, since the one that is named may hold anything.
    folder = Path(name, FOLDER)
    if jax.config.values["jax_compilation_cache_dir"] not in (None, "", str(folder)):
        return None
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
