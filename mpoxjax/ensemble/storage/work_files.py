"""The files of finished work in a checkpoint: writing one, and reading it back."""

import io
import json
import re
import time
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from mpoxjax.core.support.errors import CheckpointError
from mpoxjax.ensemble.statistics.accumulator import Accumulator
from mpoxjax.ensemble.statistics.partials import Partial
from mpoxjax.ensemble.storage.description import Description

PAUSES = (0.1, 0.5, 2.0)  # seconds before each further attempt to read
_FILE_NAME = re.compile(r"ledger-(\d+)\.npz")

# What NumPy and zipfile raise for a file that is cut short or corrupt.
DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    KeyError,
    NotImplementedError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)

T = TypeVar("T")


class Stored(NamedTuple):
    """The contents of one file of finished work."""

    description: Description
    accumulator: Accumulator


def work_file_name(number: int) -> str:
    return f"ledger-{number}.npz"


def work_file_number(name: str) -> int | None:
    """Return the number in the name of a file of work, or None for any other file."""
    match = _FILE_NAME.fullmatch(name)
    return int(match[1]) if match else None


def write_work(path: Path, stored: Stored) -> None:
    text = json.dumps(stored.description).encode()
    accumulator = stored.accumulator
    arrays = {"study": np.frombuffer(text, np.uint8), "paths": accumulator.paths}
    for part, partial in _parts(accumulator).items():
        for name, values in partial.items():
            arrays[f"{part}/{name}"] = values
    np.savez(path, allow_pickle=False, **arrays)


def _parts(accumulator: Accumulator) -> dict[str, Partial]:
    """Return the accumulator's partial results, by their names in a file."""
    return {
        "whole": accumulator.complete,
        "block": accumulator.block,
        "short": accumulator.remainder,
    }


def read_work(path: Path) -> Stored:
    return with_retries(path, lambda: _parse(path.read_bytes()))


def _parse(data: bytes) -> Stored:
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        accumulator = Accumulator(file["paths"])
        parts = _parts(accumulator)
        for key in file:
            part, _, name = key.partition("/")
            if name:
                parts[part][name] = file[key]
        description = json.loads(file["study"].tobytes())
    return Stored(description, accumulator)


def with_retries(path: Path, read: Callable[[], T]) -> T:
    """Return `read()`, trying again after an error from the file system.

    Such an error says nothing about the file, and on a network it often passes.
    """
    pauses = list(PAUSES)
    while True:
        try:
            return read()
        except OSError as error:
            if error.errno is None:  # a decompressor's way to report damage
                raise
            if not pauses:
                raise CheckpointError(
                    f"Cannot read {path}: {error.strerror}. The checkpoint is "
                    "untouched. Run again once it can be read."
                ) from None
            time.sleep(pauses.pop(0))
