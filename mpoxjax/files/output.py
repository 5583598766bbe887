"""Printing results, and writing them to files."""

import json
import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
import xarray as xr

from mpoxjax.core.support.atomic import replacing
from mpoxjax.core.support.errors import InputError, warn
from mpoxjax.files.screen import screen_tables
from mpoxjax.files.tables import full_table, main_table
from mpoxjax.study.results import FORMAT_VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".nc", ".csv", ".json")
PICTURE_FORMATS = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@")
# The attribute that maps each name that NetCDF could not hold back to its own.
_ORIGINAL_NAMES = "original_names"

Result: TypeAlias = xr.Dataset | pd.DataFrame


def checked_path(flag: str, text: str | None, suffixes: Sequence[str]) -> Path | None:
    """Make sure now, not after a long run, that the file can be written."""
    if text is None:
        return None
    path = Path(text).expanduser()
    given = f"{flag} {text!r}"
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{given} has no known ending. Use {', '.join(suffixes)}.")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{given} exists and is not a file. Give another name.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(
            f"{given} cannot be written: {error.strerror}. Check its folder."
        ) from None
    return path


def write_file(path: Path, writer: Callable[[Path], object]) -> None:
    """Have `writer` fill a new file, which then takes the place of any at `path`."""
    try:
        with replacing(path) as partial:
            writer(partial)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Any earlier file is untouched."
        ) from None


def write(result: Result, path: Path) -> None:
    """Write a result in the format that the path's ending names."""
    suffix = path.suffix.lower()
    if suffix == ".nc":
        _write_netcdf(result, path)
    elif suffix == ".json":
        write_file(path, lambda partial: partial.write_text(to_json(result), "utf-8"))
    else:
        if isinstance(result, xr.Dataset) and "path" in result.dims:
            warn(
                f"{path} holds the table but not the kept paths. "
                "Write .nc to store them."
            )
        write_csv(full_table(result), path)


def _write_netcdf(result: Result, path: Path) -> None:
    # Built in memory, because HDF5 does not survive a full disk.
    try:
        data = _without_slashes(_as_dataset(result)).to_netcdf(engine="h5netcdf")
    except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
        raise InputError(f"Cannot write {path}: {error}. Try .json or .csv.") from None
    write_file(path, lambda partial: partial.write_bytes(data))


def _without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with %2F for each slash in a name, where HDF5 would see a folder."""
    names = [str(name) for name in dict.fromkeys([*dataset.variables, *dataset.dims])]
    originals: dict[str, str] = {}
    for name in names:
        if "/" in name:
            stored = name.replace("/", "%2F")
            while stored in names or stored in originals:
                stored += "_"
            originals[stored] = name
    if not originals:
        return dataset
    renamed = dataset.rename({name: stored for stored, name in originals.items()})
    return renamed.assign_attrs({_ORIGINAL_NAMES: json.dumps(originals)})


def read_result(path: Path) -> xr.Dataset:
    """A result that `write` stored as NetCDF, with the names that it had."""
    unreadable = InputError(
        f"{path} is not a result file of mpoxjax, or cannot be read. Check the path."
    )
    try:
        result = xr.load_dataset(path, engine="h5netcdf")
        if originals := result.attrs.pop(_ORIGINAL_NAMES, None):
            result = result.rename(json.loads(originals))
    except (OSError, ValueError, KeyError):
        raise unreadable from None
    if not {"verb", "format_version"} <= result.attrs.keys():
        raise unreadable

    version = result.attrs["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this mpoxjax reads up to "
            f"{FORMAT_VERSION}. Upgrade."
        )
    return result


def write_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the path's ending names."""
    write_file(path, lambda partial: figure.savefig(partial, dpi=130))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table so that it is safe to open in a spreadsheet."""
    safe = table.map(_not_a_formula).rename(columns=_not_a_formula)
    write_file(path, lambda partial: safe.to_csv(partial, index=False))


def _not_a_formula(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r")):
        return f"'{value}"
    return value


def _as_dataset(result: Result) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    variables = {}
    for name, column in main_table(result).items():
        if column.dtype.kind in "fiub":
            variables[name] = ("row", column.to_numpy())
        else:
            variables[name] = ("row", column.to_numpy(str))
    return xr.Dataset(variables, attrs=result.attrs)


def _finite(value: object) -> object:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def to_json(result: Result) -> str:
    """The result as JSON: its `attributes`, its `table`, and any other `arrays`."""
    table = main_table(result)
    document = {"attributes": result.attrs, "table": table.to_dict("records")}
    if isinstance(result, xr.Dataset):
        rest = result.drop_vars([name for name in result.data_vars if name in table])
        document["arrays"] = {
            name: {"dims": variable.dims, "data": variable.values.tolist()}
            for name, variable in rest.variables.items()
        }
    return json.dumps(_finite(document))


def show(result: Result, as_json: bool) -> None:
    """Print a result's tables, each under its heading."""
    if as_json:
        print(to_json(result))
        return
    for number, (heading, table) in enumerate(screen_tables(result)):
        if number > 0:
            print()
        print(heading, end="\n\n")
        print_table(table)


def print_table(table: pd.DataFrame, as_json: bool = False) -> None:
    """Print a table in aligned columns."""
    if as_json:
        print(to_json(table))
        return
    columns = [_aligned(str(name), column) for name, column in table.items()]
    print("\n".join("  ".join(row).rstrip() for row in zip(*columns)))


def _aligned(name: str, column: pd.Series) -> list[str]:
    """A column's name and cells at one width, with numbers to the right."""
    cells = [name]
    for value in column:
        cells.append(f"{value:.6g}" if isinstance(value, float) else str(value))
    width = max(map(len, cells))
    if column.dtype.kind in "fiu":
        return [cell.rjust(width) for cell in cells]
    return [cell.ljust(width) for cell in cells]
