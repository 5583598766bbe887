"""Keeping compiled kernels between commands."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MAX_CACHE_BYTES = 256 * 2**20
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Unless JAX has been given a cache of its own."""
    folder = _own_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    reset_cache()  # JAX decides once whether there is a cache, and reading the model may have compiled something
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *rest: Any) -> None:
        # JAX writes entries in place and never rewrites one. It warns before it compiles, so an entry removed
        # now is written afresh. The warning names only the function, so all of that function's entries go.
        if not (match := re.match(_UNREADABLE, str(message))):
            return show(message, *rest)
        for entry in folder.glob("*-cache"):
            if entry.name.startswith(f"{match[1]}-"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = repair_or_show  # type: ignore[assignment]
        try:
            yield
        finally:
            trim(folder)


def _own_folder() -> Path | None:
    folder = os.environ.get("MPOXJAX_CACHE", platformdirs.user_cache_dir("mpoxjax"))
    if not folder or jax.config.values["jax_compilation_cache_dir"] not in (None, "", str(Path(folder))):
        return None
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return None
    return Path(folder) if os.access(folder, os.W_OK) else None


def trim(folder: Path, most: int = MAX_CACHE_BYTES) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # another command may be doing the same
        entries = {entry: entry.stat() for entry in folder.glob("*-cache")}
        total = sum(about.st_size for about in entries.values())
        for entry in sorted(entries, key=lambda entry: max(entries[entry].st_atime, entries[entry].st_mtime)):
            if total <= most:
                return
            entry.unlink(missing_ok=True)
            total -= entries[entry].st_size
