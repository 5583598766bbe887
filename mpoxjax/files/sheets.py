"""Reading a table of numbers as people and spreadsheets save one.

Whatever could be read in two ways is refused, with the file, the line and the remedy.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mpoxjax.core.support.dates import readings
from mpoxjax.core.support.errors import InputError, LimitError
from mpoxjax.files.numerals import (
    Cell,
    check_decimal,
    looks_numeric,
    numbers_in,
    usual_mark,
)
from mpoxjax.files.rows import (
    DELIMITERS,
    HEADER_WITHIN,
    MAX_ROWS,
    Row,
    cells_below,
    decode,
    is_legacy_text,
    is_workbook,
    read_bytes,
    sheet_with_numbers,
    text_rows,
    workbook_sheets,
)
from mpoxjax.files.workbooks import Uncalculated

# A last line such as `"low" 0.25`, with its delimiter as the group.
_QUOTED_LABEL_AND_VALUE = re.compile(r'^"[^"\n]*"([;\t| ])[^,\s]\S*\s*\Z', re.MULTILINE)


class Column(NamedTuple):
    """A column's cells as they are written. Row labels have an empty name."""

    name: str
    cells: list[object]


class Sheet(NamedTuple):
    """A table's columns of numbers, and apart from them its other columns."""

    header_line: int
    names: list[str]
    lines: list[int]
    values: np.ndarray  # (row, column)
    texts: list[Column]
    guessed_encoding: bool


def composed(text: object) -> str:
    """The text with each accent joined to its letter, which macOS may store apart."""
    return unicodedata.normalize("NFC", str(text))


def folded(name: object) -> str:
    """A column's name, whatever its case and whatever joins its words."""
    return re.sub(r"[\s_-]+", "_", composed(name).strip().casefold())


def read_sheet(
    path: Path,
    recognised: Callable[[str], bool],
    holds_text: Callable[[str, list[object]], bool],
    decimal: str | None = None,
) -> Sheet:
    """The table under a header, which may have titles above it.

    `recognised` tells the names of columns from a title's words. `holds_text` tells,
    from its name and cells, a column that is not to be read as numbers.
    """
    check_decimal(decimal)
    data = read_bytes(path)
    if is_workbook(path, data):
        text = ""
        delimiter = None
        rows = sheet_with_numbers(path, workbook_sheets(path, data))
    else:
        text = decode(path, data)
        delimiter = _delimiter(path, text, recognised)
        rows = text_rows(path, text, delimiter)

    position = _header_position(rows, recognised)
    if position is None or position + 1 == len(rows):
        raise no_header(path, in_workbook=delimiter is None)
    header = rows[position]
    body = rows[position + 1 :]
    for row in rows[:position]:
        if _has_only_numbers(row):
            raise InputError(
                f"{path}, line {row.line}: there are numbers above the header on "
                f"line {header.line}. Move them."
            )

    has_known_names = _count_known(header, recognised) > 0
    texts = []
    numeric = []
    for column in named_columns(path, header, body, delimiter, text):
        is_unknown = has_known_names and not recognised(column.name)
        is_remark = is_unknown and _are_remarks(column.cells)
        if not column.name or is_remark or holds_text(column.name, column.cells):
            texts.append(column)
        else:
            numeric.append(column)

    lines = [row.line for row in body]
    cells = [
        Cell(line, column.name, column.cells[row])
        for row, line in enumerate(lines)
        for column in numeric
    ]
    numbers = numbers_in(path, cells, decimal, usual_mark(delimiter))
    return Sheet(
        header_line=header.line,
        names=[column.name for column in numeric],
        lines=lines,
        values=np.reshape(numbers, (len(body), len(numeric))),
        texts=texts,
        guessed_encoding=bool(text) and is_legacy_text(data),
    )


def no_header(path: Path, in_workbook: bool) -> InputError:
    """The error for a file in which no table is found."""
    where = ", on a sheet that is not hidden" if in_workbook else ""
    return InputError(
        f"{path} has no header with rows of numbers below it. "
        f"Put the names in a row above the values{where}."
    )


def named_columns(
    path: Path, header: Row, body: list[Row], delimiter: str | None, text: str
) -> list[Column]:
    """The row labels, if there are any, and each column that has a name.

    Any other cell that has no name above it is refused.
    """
    if len(body) > MAX_ROWS:
        raise LimitError(
            f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it."
        )
    names = [str(cell) for cell in header.cells]
    if names[0] == "Unnamed: 0":  # what pandas calls row labels that it has read back
        names[0] = ""
    elif _lacks_a_corner(names, body, delimiter, text):
        names.insert(0, "")

    positions = {position for position, name in enumerate(names) if name}
    if names[0] == "" and all(map(_is_label, cells_below(body, 0))):
        positions.add(0)

    hint = ""
    if delimiter == ",":
        hint = " A decimal comma needs quotes, or semicolons between the columns."
    for row in body:
        for position, cell in enumerate(row.cells):
            if cell != "" and position not in positions:
                raise InputError(
                    f"{path}, line {row.line}: {cell!r} has no name above it on "
                    f"line {header.line}.{hint}"
                )
    return [
        Column(names[position], cells_below(body, position))
        for position in sorted(positions)
    ]


def read_labelled(
    path: Path, labels: Collection[str], decimal: str | None = None
) -> pd.DataFrame:
    """A block of numbers, with the row labels and the header that it may have."""
    data = read_bytes(path)
    if is_workbook(path, data):
        delimiter = None
        rows = sheet_with_numbers(path, workbook_sheets(path, data))
    else:
        text = decode(path, data)
        # With no name to go by, the rarer marks come first: a comma or a space can
        # also be part of a number.
        last_line = text.strip().removesuffix("```").rstrip().rpartition("\n")[2]
        delimiter = next((mark for mark in ";\t|, " if mark in last_line), ";")
        rows = text_rows(path, text, delimiter, MAX_ROWS)
    if not rows:
        raise InputError(
            f"{path} has no numbers. Give a row or a column of them, or a matrix."
        )

    width = len(rows[-1].cells)
    # Short rows are titles, but for a header that lacks its corner.
    top = next(row for row in rows if len(row.cells) == width)
    has_whole_header = not any(map(looks_numeric, top.cells))
    shortest = width if has_whole_header else width - 1
    body = list(itertools.dropwhile(lambda row: len(row.cells) < shortest, rows))
    first = body[0].cells
    has_empty_corner = first[0] == "" or len(first) < width
    header = None
    if len(body) > 1 and (has_empty_corner or _are_names(first[1:] or first, labels)):
        header = [""] * (width - len(first)) + first
        body = body[1:]
    for row in body:
        if len(row.cells) != width:
            raise InputError(
                f"{path}, line {row.line}: the row is not as long as the last one. "
                f"Give {width} cells in each."
            )

    row_labels = None
    first_cells = cells_below(body, 0)
    is_under_corner = header is not None and has_empty_corner
    if width > 1 and (is_under_corner or _are_names(first_cells, labels)):
        row_labels = first_cells
    first_numeric = 0 if row_labels is None else 1
    cells = [
        Cell(row.line, f"column {position + 1}", row.cells[position])
        for row in body
        for position in range(first_numeric, width)
    ]
    numbers = numbers_in(path, cells, decimal, usual_mark(delimiter))
    column_labels = header[first_numeric:] if header else None
    return pd.DataFrame(np.reshape(numbers, (len(body), -1)), row_labels, column_labels)


def _are_names(cells: list[object], labels: Collection[str]) -> bool:
    """Whether the cells are words, or numbers that are the labels of groups."""
    texts = [str(cell) for cell in cells if cell != ""]
    if not all(map(looks_numeric, texts)):
        return True
    are_distinct = len(set(texts)) == len(texts)
    return len(texts) > 1 and are_distinct and set(texts) <= set(labels)


def _is_label(cell: object) -> bool:
    """A fraction under no name is more likely a column that has lost its name."""
    if cell == "":
        return False
    return not looks_numeric(cell) or str(cell).isdigit() or bool(readings(cell))


def _lacks_a_corner(
    names: list[str], body: list[Row], delimiter: str | None, text: str
) -> bool:
    """Whether rows start with a label that has no cell in the header, as R writes them.

    An unquoted decimal comma, or a space between thousands, adds a cell too, so the
    labels must be plainly labels.
    """
    if delimiter is None or names[0] == "":
        return False
    if any(len(row.cells) != len(names) + 1 for row in body):
        return False

    labels = cells_below(body, 0)
    row_numbers = [str(number) for number in range(1, len(body) + 1)]
    if delimiter != "," and labels == row_numbers:
        return True
    lines = text.split("\n")
    if all(lines[row.line - 1].lstrip().startswith('"') for row in body):
        return True
    return not any(looks_numeric(label) or readings(label) for label in labels)


def _are_remarks(cells: list[object]) -> bool:
    return not any(
        isinstance(cell, Uncalculated) or re.match(r"\W*\d", str(cell))
        for cell in cells
    )


def _delimiter(path: Path, text: str, recognised: Callable[[str], bool]) -> str:
    """The delimiter that finds the most known names in one row."""

    def most_known(delimiter: str) -> int:
        try:
            rows = text_rows(path, text, delimiter, HEADER_WITHIN)
        except InputError:
            return -1
        return max((_count_known(row, recognised) for row in rows), default=0)

    delimiter = max(DELIMITERS, key=most_known)
    # A header of one name shows no delimiter, but what follows a row label does.
    if most_known(delimiter) == 1 and (found := _QUOTED_LABEL_AND_VALUE.search(text)):
        return found[1]

    rows = text_rows(path, text, delimiter, HEADER_WITHIN)
    position = _header_position(rows, recognised)
    if position is not None:
        header = rows[position]
        whole_line = text.split("\n")[header.line - 1].strip()
        if header.cells == [whole_line]:
            return ";"  # in a single column a comma separates nothing
    return delimiter


def _count_known(row: Row, recognised: Callable[[str], bool]) -> int:
    return sum(isinstance(cell, str) and recognised(cell) for cell in row.cells)


def _has_only_numbers(row: Row) -> bool:
    return all(cell == "" or looks_numeric(cell) for cell in row.cells)


def _header_position(rows: list[Row], recognised: Callable[[str], bool]) -> int | None:
    """The row with the most known names and no number, or the last above numbers."""
    head = rows[:HEADER_WITHIN]
    scores = [
        0 if any(map(looks_numeric, row.cells)) else _count_known(row, recognised)
        for row in head
    ]
    above_numbers = list(
        itertools.takewhile(lambda i: not _has_only_numbers(head[i]), range(len(head)))
    )
    if any(scores[position] for position in above_numbers):
        # Of equal rows the lower is the header, and the upper a title.
        return max(reversed(above_numbers), key=lambda position: scores[position])
    if any(scores):
        return scores.index(max(scores))
    return above_numbers[-1] if above_numbers else None
