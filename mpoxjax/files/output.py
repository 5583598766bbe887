"""Printing results, and writing them to files."""

import json
import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mpoxjax.core.errors import InputError, warn
from mpoxjax.ensemble.files import replacing
from mpoxjax.files.screen import screen_tables
from mpoxjax.files.tables import full_table, main_table
from mpoxjax.study.results import FORMAT_VERSION

FORMATS = (".nc", ".csv", ".json")
PICTURE_FORMATS = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@")


def checked_path(flag: str, text: str | None, suffixes: Sequence[str]) -> Path | None:
    """Make sure now, not after a long run, that the file can be written."""
    if text is None:
        return None
    path = Path(text).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} {text!r} has no known ending. Use {', '.join(suffixes)}.")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{flag} {text!r} exists and is not a file. Give another name.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"{flag} {text!r} cannot be written: {error.strerror}. Check its folder.") from None
    return path


def write_file(path: Path, writer: Callable[[Path], Any]) -> None:
    try:
        with replacing(path) as partial:
            writer(partial)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Any earlier file is untouched.") from None


def write(result: xr.Dataset | pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".nc":
        # Built in memory, because HDF5 does not survive a full disk.
        try:
            data = _as_dataset(result).to_netcdf(engine="h5netcdf")
        except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
            raise InputError(f"Cannot write {path}: {error}. Try .json or .csv.") from None
        write_file(path, lambda partial: partial.write_bytes(data))
    elif suffix == ".json":
        write_file(path, lambda partial: partial.write_text(to_json(result), "utf-8"))
    else:
        if isinstance(result, xr.Dataset) and "path" in result.dims:
            warn(f"{path} holds the table but not the kept paths. Write .nc to store them.")
        write_csv(full_table(result), path)


def read_result(path: Path) -> xr.Dataset:
    try:
        result = xr.load_dataset(path, engine="h5netcdf")
        version = result.attrs["verb"] and result.attrs["format_version"]
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is not a result file of mpoxjax, or cannot be read. Check the path.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this mpoxjax reads up to {FORMAT_VERSION}. Upgrade."
        )
    return result


def write_figure(figure: Any, path: Path) -> None:
    write_file(path, lambda partial: figure.savefig(partial, dpi=130))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    safe = table.map(_as_text).rename(columns=_as_text)
    write_file(path, lambda partial: safe.to_csv(partial, index=False))


def _as_text(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r")))
    return f"'{value}" if risky else value


def _as_dataset(result: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    table = main_table(result)
    columns = {name: ("row", c.to_numpy() if c.dtype.kind in "fiub" else c.to_numpy(str)) for name, c in table.items()}
    return xr.Dataset(columns, attrs=result.attrs)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(result: xr.Dataset | pd.DataFrame) -> str:
    """`table` holds the rows of the table, and `arrays` whatever else a Dataset has."""
    table = main_table(result)
    document = {"attributes": result.attrs, "table": table.to_dict("records")}
    if isinstance(result, xr.Dataset):
        rest = result.drop_vars([name for name in result.data_vars if name in table])
        document["arrays"] = {name: {"dims": v.dims, "data": v.values.tolist()} for name, v in rest.variables.items()}
    return json.dumps(_finite(document))


def show(result: xr.Dataset | pd.DataFrame, as_json: bool) -> None:
    if as_json:
        print(to_json(result))
        return
    for number, (heading, table) in enumerate(screen_tables(result)):
        print("\n" * bool(number) + heading, end="\n\n")
        print_table(table)


def print_table(table: pd.DataFrame, as_json: bool = False) -> None:
    if as_json:
        print(to_json(table))
        return
    columns = []
    for name, column in table.items():
        cells = [str(name), *(f"{value:.6g}" if isinstance(value, float) else str(value) for value in column)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if column.dtype.kind in "fiu" else cell.ljust(width) for cell in cells])
    print("\n".join("  ".join(row).rstrip() for row in zip(*columns)))
