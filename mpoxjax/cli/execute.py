"""Running a request: check its outputs, call the verb, print and write the result."""

import os

import jax
import platformdirs

import mpoxjax
from mpoxjax.cli import output
from mpoxjax.cli.request import Request


def execute(request: Request) -> None:
    out = output.checked_path("--out", request.out, output.FORMATS)
    use_compilation_cache()
    arguments = request.options | ({} if request.grid is None else {"grid": request.grid})
    result = getattr(mpoxjax, request.verb)(request.scenario, **arguments)
    if request.source:
        result.attrs["source"] = request.source
    try:
        if out:
            output.write(result, out)
    finally:
        output.show(result, request.json)


def use_compilation_cache() -> None:
    """Keep compiled kernels between commands, unless JAX has been given a cache of its own."""
    folder = os.environ.get("MPOXJAX_CACHE", platformdirs.user_cache_dir("mpoxjax"))
    if not folder or jax.config.jax_compilation_cache_dir:
        return
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
