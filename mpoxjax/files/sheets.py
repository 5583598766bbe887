"""Reading a table of numbers as people and spreadsheets save one.

Whatever could be read in two ways is refused, with the file, the line and the remedy.
"""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpoxjax.core.dates import readings
from mpoxjax.core.errors import InputError, LimitError
from mpoxjax.files.workbooks import Uncalculated, visible_sheets

MAX_FILE_BYTES, MAX_ROWS, MAX_COLUMNS = 16 * 2**20, 100_000, 256
_HEADER_WITHIN = 50  # rows
_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}

Row = tuple[int, list[Any]]  # the line number, and the cells


class Sheet(NamedTuple):
    header_line: int
    names: list[str]
    lines: list[int]
    values: np.ndarray  # (row, column)
    texts: list[tuple[str, list[object]]]  # the other columns, as they are. Row labels have an empty name
    guessed_encoding: bool
    usual_mark: str | None  # the decimal mark that its delimiter suggests


def read_sheet(
    path: Path,
    recognised: Callable[[str], bool],
    holds_text: Callable[[str, list[object]], bool],
    decimal: str | None = None,
) -> Sheet:
    """The header is the last row above the numbers. `recognised` tells the names of columns from a title's words.

    `holds_text` tells, from its name and cells, a column that is not to be read as numbers.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal = {decimal!r} is not valid. Give '.' or ','.")
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls workbook, or has a password. Save it as .xlsx or .csv.")
    text = "" if data.startswith(b"PK") else decode(path, data)
    delimiter, rows = (
        (None, _workbook_rows(path, data)) if data.startswith(b"PK") else _text_rows(path, text, recognised)
    )
    start = _header_position(rows, recognised)
    if start is None or start + 1 == len(rows):
        raise InputError(
            f"{path} has no header with rows of numbers below it. Put the names in a row above the values"
            f"{'' if text else ', on a sheet that is not hidden'}."
        )
    (header_line, header), body = rows[start], rows[start + 1 :]
    if len(body) > MAX_ROWS:
        raise LimitError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
    for line, cells in rows[:start]:
        if any(map(_looks_numeric, cells)) and all(_looks_numeric(cell) or cell == "" for cell in cells):
            raise InputError(
                f"{path}, line {line}: there are numbers above the header on line {header_line}. Move them."
            )

    if header[0] == "Unnamed: 0":  # what pandas calls row labels that it has read back
        header = ["", *header[1:]]
    elif _lacks_a_corner(header, body, delimiter, text):
        header = ["", *header]
    columns = [column for column, name in enumerate(header) if name != ""]
    labelled = header[0] == "" and all(map(_is_label, _column(body, 0)))
    for line, cells in body:
        if stray := [cell for c, cell in enumerate(cells) if cell != "" and c not in columns and (c or not labelled)]:
            hint = " A decimal comma needs quotes, or semicolons between the columns." * (delimiter == ",")
            raise InputError(f"{path}, line {line}: {stray[0]!r} has no name above it on line {header_line}.{hint}")
    texts = [("", _column(body, 0))] if labelled else []
    any_known, usual_mark = _known(header, recognised), _usual_mark(delimiter)
    for c in list(columns):
        name, own = str(header[c]), _column(body, c)
        if holds_text(name, own) or (any_known and not recognised(name) and _are_remarks(own)):
            texts.append((name, own))
            columns.remove(c)
    cells = [(line, str(header[c]), row[c] if c < len(row) else "") for line, row in body for c in columns]
    numbers = numbers_in(path, cells, decimal, usual_mark)
    guessed = bool(text) and b"\0" not in data[:400] and "\ufffd" in data.decode("utf-8", "replace")
    names, lines = [str(header[column]) for column in columns], [line for line, _ in body]
    return Sheet(
        header_line,
        names,
        lines,
        np.reshape(numbers, (len(body), len(columns))),
        texts,
        guessed,
        usual_mark,
    )


def _usual_mark(delimiter: str | None) -> str | None:
    return "." if delimiter == "," else None


def folded(name: object) -> str:
    """A column's name, whatever its case and whatever joins its words."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


def read_labelled(path: Path, labels: Collection[str], decimal: str | None = None) -> pd.DataFrame:
    """A block of numbers, with the row labels and the header that it may have."""
    data = read_bytes(path)
    if data.startswith(b"PK"):
        delimiter, rows = None, _workbook_rows(path, data)
    else:
        text = decode(path, data)
        # With no name to go by, the rarer marks come first: a comma or a space can also be part of a number.
        last = text.strip().rpartition("\n")[2]
        delimiter = next((mark for mark in ";\t|, " if mark in last), ";")
        rows = _split(path, text, delimiter, MAX_ROWS)
    width = len(rows[-1][1]) if rows else 0
    rows = list(
        itertools.dropwhile(lambda row: len(row[1]) < width - 1 or (len(row[1]) == 1 < width - 1), rows)
    )  # titles
    if not rows:
        raise InputError(f"{path} has no numbers. Give a row or a column of them, or a matrix.")

    def are_names(cells: list[object]) -> bool:
        texts = [str(cell) for cell in cells if cell != ""]
        return not all(map(_looks_numeric, texts)) or (len({*texts}) == len(texts) > 1 and {*texts} <= {*labels})

    first = rows[0][1]
    headed = len(rows) > 1 and (first[0] == "" or len(first) < width or are_names(first[1:] or first))
    header, body = ([""] * (width - len(first)) + first, rows[1:]) if headed else (None, rows)
    named = width > 1 and (bool(header and header[0] == "") or are_names(_column(body, 0)))
    if ragged := [line for line, cells in body if len(cells) != width]:
        raise InputError(
            f"{path}, line {ragged[0]}: the row is not as long as the last one. Give {width} cells in each."
        )
    cells = [(line, f"column {c + 1}", row[c]) for line, row in body for c in range(named, width)]
    numbers = np.reshape(numbers_in(path, cells, decimal, _usual_mark(delimiter)), (len(body), -1))
    return pd.DataFrame(numbers, _column(body, 0) if named else None, header[named:] if header else None)


def _column(body: list[Row], column: int) -> list[object]:
    return [cells[column] if column < len(cells) else "" for _, cells in body]


def _is_label(cell: object) -> bool:
    """A fraction under no name is more likely a column that has lost its name."""
    return cell != "" and (not _looks_numeric(cell) or str(cell).isdigit() or bool(readings(cell)))


def _lacks_a_corner(header: list[object], body: list[Row], delimiter: str | None, text: str) -> bool:
    """Whether rows start with a label that the header has no cell for, as R's write.table leaves them.

    An unquoted decimal comma, or a space between thousands, adds a cell too, so the labels must be plainly labels.
    """
    if delimiter is None or header[0] == "" or any(len(cells) != len(header) + 1 for _, cells in body):
        return False
    lines, labels = text.split("\n"), _column(body, 0)
    counted = delimiter != "," and labels == [str(row + 1) for row in range(len(body))]
    quoted = all(lines[line - 1].lstrip().startswith('"') for line, _ in body)
    return counted or quoted or not any(_looks_numeric(label) or readings(label) for label in labels)


def _are_remarks(cells: list[object]) -> bool:
    return not any(isinstance(cell, Uncalculated) or re.match(r"\W*\d", str(cell)) for cell in cells)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise LimitError(f"{path} is larger than the limit of {limit // 2**20} MiB. Split it.")
    return data


def decode(path: Path, data: bytes) -> str:
    """Parameters and numbers are ASCII, so for them it does not matter which legacy code page is assumed."""
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None and b"\0" in (head := data.rstrip(b"\0\x1a")[:400]):
        encoding = "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is not a text file, or is cut short. Save it again as UTF-8.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\0\x1a"))


def _clean(cell: object) -> Any:
    if not isinstance(cell, str) or isinstance(cell, Uncalculated):
        return "" if cell is None else cell
    return re.sub("[\u200b-\u200f\u202a-\u202e\u2060]", "", cell).strip()


def _filled(path: Path, rows: Iterable[Row]) -> Iterator[Row]:
    for line, raw in rows:
        cells = [_clean(cell) for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if len(cells) > MAX_COLUMNS:
            raise LimitError(f"{path}, line {line}: there are more than the limit of {MAX_COLUMNS} columns.")
        if cells and not re.match(r"#(\s|$)", str(cells[0])):
            yield line, cells


def _split(path: Path, text: str, delimiter: str, most: int) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return list(itertools.islice(_filled(path, ((reader.line_num, row) for row in reader)), most))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def _text_rows(path: Path, text: str, recognised: Callable[[str], bool]) -> tuple[str, list[Row]]:
    def fit(delimiter: str) -> int:
        try:
            rows = _split(path, text, delimiter, _HEADER_WITHIN)
        except InputError:
            return -1
        return max((_known(cells, recognised) for _, cells in rows), default=0)

    delimiter = max(_DELIMITERS, key=fit)
    # A header of one name shows no delimiter, but what follows a quoted row label does.
    if fit(delimiter) == 1 and (after := re.search(r'^"[^"\n]*"([;\t| ])[^,\s]\S*\s*\Z', text, re.MULTILINE)):
        return after[1], _split(path, text, after[1], MAX_ROWS + _HEADER_WITHIN + 1)
    rows = _split(path, text, delimiter, MAX_ROWS + _HEADER_WITHIN + 1)
    start = _header_position(rows, recognised)
    if (
        start is not None
        and len(rows[start][1]) == 1
        and rows[start][1][0] == text.split("\n")[rows[start][0] - 1].strip()
    ):
        return ";", _split(path, text, ";", len(rows) + 1)  # in a single column a comma separates nothing
    return delimiter, rows


def _workbook_rows(path: Path, data: bytes) -> list[Row]:
    try:
        most = MAX_ROWS + _HEADER_WITHIN + 1
        sheets = {
            title: list(itertools.islice(_filled(path, enumerate(rows, 1)), most))
            for title, rows in visible_sheets(path, data)
        }
    except LimitError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again.") from None
    tables = {name: rows for name, rows in sheets.items() if any(any(map(_looks_numeric, c)) for _, c in rows)}
    if len(tables) > 1:
        raise InputError(
            f"{path} has numbers on the sheets {', '.join(tables)}. Save the one that is meant on its own."
        )
    return next(iter(tables.values()), [])


def _known(cells: list[object], recognised: Callable[[str], bool]) -> int:
    return sum(isinstance(cell, str) and recognised(cell) for cell in cells)


def _looks_numeric(cell: object) -> bool:
    return isinstance(cell, int | float | Uncalculated) or bool(
        re.fullmatch(r"[-+\u2212]?[.,]?\d[-+\d.,'%eE\s]*", str(cell))
    )


def _header_position(rows: list[Row], recognised: Callable[[str], bool]) -> int | None:
    """The first row with the most known names and no number; failing any, the last row above the first number."""
    head = [cells for _, cells in rows[:_HEADER_WITHIN]]
    first = next((i for i, cells in enumerate(head) if all(_looks_numeric(c) or c == "" for c in cells)), len(head))
    scores = [0 if any(map(_looks_numeric, cells)) else _known(cells, recognised) for cells in head]
    if any(scores[:first]):
        return max(range(first), key=lambda i: (scores[i], i))
    if any(scores):
        return scores.index(max(scores))
    return first - 1 if first else None


def _reading(text: str, mark: str) -> float | None:
    """The number, if `mark` is the decimal mark and the other may group thousands."""
    point, group = re.escape(mark), "[,' ]" if mark == "." else "[.' ]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    match = re.fullmatch(rf"([-+]?)({whole}(?:{point}[0-9]*)?|{point}[0-9]+)([eE][-+]?[0-9]+)?( ?%)?", text)
    if not match:
        return None
    value = float(match[1] + re.sub(group, "", match[2]).replace(mark, ".") + (match[3] or ""))
    return float(f"{value / 100:.15g}") if match[4] else value


def refuse_uncalculated(where: str, cell: object) -> None:
    if isinstance(cell, Uncalculated):
        raise InputError(
            f"{where} = {cell[:40]!r} is not a number: the formula in cell {cell.address} was never calculated. "
            "Open the workbook in a spreadsheet and save it, or write the values."
        )


def numbers_in(path: Path, cells: list[tuple[int, str, object]], decimal: str | None, usual: str | None) -> list[float]:
    """One decimal mark holds for the whole file: the given one, or the only one that fits every cell."""
    readings, marks, evidence = [], {decimal} if decimal else {".", ","}, "the decimal mark given"
    for line, name, cell in cells:
        where = f"{path}, line {line}: {name}"
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            readings.append(dict.fromkeys(".,", float(cell)))
            continue
        refuse_uncalculated(where, cell)
        if cell == "":
            raise InputError(f"{where} is empty. Give every row a number in every column.")
        spaced = "".join(" " if unicodedata.category(c) == "Zs" else c for c in str(cell))
        text = spaced.replace("\u2212", "-").replace("\u2019", "'")
        found = {mark: value for mark in ".," if (value := _reading(text, mark)) is not None}
        if not found:
            raise InputError(f"{where} = {str(cell)[:40]!r} is not a number. Write it as in 0.25 or 1e-3.")
        if not marks & found.keys():
            raise InputError(f"{where} = {cell!r} does not fit {evidence}. Use one decimal mark throughout.")
        if marks - found.keys():
            marks, evidence = marks & found.keys(), f"{cell!r} on line {line}"
        readings.append(found)
    for (line, name, cell), found in zip(cells, readings) if len(marks) > 1 else ():
        # Between commas a point is a decimal point, but a quoted comma could still be either.
        if found["."] != found[","] and not (usual and "," not in str(cell)):
            raise InputError(
                f"{path}, line {line}: {name} = {cell!r} could be {found['.']:g} or {found[',']:g}. Say which is the "
                "decimal mark, with --decimal or with decimal = in a study file."
            )
    return [found[max(marks)] for found in readings]
