"""Finding the table in a case file, and the rows of one series in it.

The header is found by the shape of the rows, since its names may be in any language.
"""

import dataclasses
import difflib
import itertools
import re
import statistics
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from mpoxjax.core.support.dates import readings
from mpoxjax.core.support.errors import InputError, unknown_name, warn
from mpoxjax.files.cases.words import (
    COUNT_NAMES,
    calendar_part,
    is_missing,
    is_total,
    is_usual_name,
    plain_name,
)
from mpoxjax.files.numerals import (
    Cell,
    looks_numeric,
    numbers_in,
    usual_mark,
    values_by_mark,
)
from mpoxjax.files.periods import YEAR_AND_WEEK, read_period, read_short_month
from mpoxjax.files.rows import (
    DELIMITERS,
    HEADER_WITHIN,
    Row,
    decode,
    is_workbook,
    read_bytes,
    sheet_with_numbers,
    text_rows,
    workbook_sheets,
)
from mpoxjax.files.sheets import Column, composed, folded, named_columns, no_header
from mpoxjax.files.workbooks import Uncalculated

_MAX_COLUMNS = 16_384  # as in a spreadsheet; a wide table has one for each date
_SAMPLE_ROWS = HEADER_WITHIN + 10
_LONGEST_DATE = 60  # characters
_MOST_CHOICES = 8  # to list in a message


@dataclasses.dataclass(frozen=True)
class CaseTable:
    """The cells of a case file, as they are written."""

    path: Path
    header_line: int
    lines: list[int]
    columns: list[Column]
    usual_mark: str | None  # the decimal mark that its delimiter suggests
    is_wide: bool = False  # whether it has a column for each date

    def take(self, rows: Iterable[int]) -> "CaseTable":
        """The table of these rows alone."""
        rows = list(rows)
        columns = [
            Column(name, [cells[row] for row in rows]) for name, cells in self.columns
        ]
        lines = [self.lines[row] for row in rows]
        return dataclasses.replace(self, lines=lines, columns=columns)

    def column(self, name: str) -> Column:
        """The column of this name, in whatever case."""
        found = [column for column in self.columns if column.name == name]
        if not found:
            found = [own for own in self.columns if folded(own.name) == folded(name)]
        if not found:
            names = [column.name for column in self.columns if column.name]
            if self.is_wide:
                names = [name for name in names if not _heads_a_date(name)]
            raise InputError(f"{self.path}: {unknown_name('column', name, names)}")
        if len(found) > 1:
            raise InputError(
                f"{self.path} has {len(found)} columns named {name!r}. "
                "Rename all but one."
            )
        return found[0]

    def place(self, row: int) -> str:
        """The file and the line of a row, for a message."""
        return f"{self.path}, line {self.lines[row]}"

    def numbers(
        self, column: Column, rows: Iterable[int], decimal: str | None
    ) -> list[float]:
        """The numbers that a column has in these rows."""
        cells = [Cell(self.lines[row], column.name, column.cells[row]) for row in rows]
        return numbers_in(self.path, cells, decimal, self.usual_mark)

    def where_hint(self, row: int, other_row: int) -> str:
        """The flag that would tell two rows apart, with its value if one is found."""
        for name, cells in self.columns:
            is_label = _kind(cells[row]) == "text" or _kind(cells[other_row]) == "text"
            if name and is_label and cells[row] != cells[other_row]:
                return f"--where {name}={cells[row]}"
        return "--where"


def read_table(path: Path, given_names: Collection[str]) -> CaseTable:
    """The table in a file. `given_names` are columns that the user says it has."""
    given = {folded(name) for name in given_names}
    data = read_bytes(path)
    if is_workbook(path, data):
        text = ""
        delimiter = None
        rows = _workbook_rows(path, data)
    else:
        text = decode(path, data)
        delimiter = _delimiter(path, text, given)
        rows = text_rows(path, text, delimiter, max_columns=_MAX_COLUMNS)

    position = _header_position(rows, given)
    if position is None:
        raise no_header(path, in_workbook=delimiter is None)
    header = rows[position]
    body = [row for row in rows[position + 1 :] if not _repeats(row, header)]
    if not body:
        raise no_header(path, in_workbook=delimiter is None)
    _refuse_data_above(path, rows[:position], header, body)
    if position and not _count_known(header, given):
        _warn_of_other_header(path, rows[position - 1], header)
    _refuse_open_quotes(path, body, delimiter)
    body = _without_notes(path, body)
    return CaseTable(
        path=path,
        header_line=header.line,
        lines=[row.line for row in body],
        columns=named_columns(path, header, body, delimiter, text),
        usual_mark=usual_mark(delimiter),
        is_wide=_is_wide_header(header, body[0]),
    )


def _workbook_rows(path: Path, data: bytes) -> list[Row]:
    sheets = workbook_sheets(path, data, _MAX_COLUMNS)
    if rows := sheet_with_numbers(path, sheets):
        return rows
    # A line list may have no number at all.
    dated = [title for title, rows in sheets.items() if any(map(_has_data, rows))]
    if len(dated) > 1:
        raise InputError(
            f"{path} has dates on the sheets {', '.join(dated)}. "
            "Save the one that is meant on its own."
        )
    return sheets[dated[0]] if dated else []


def _kind(cell: object) -> str:
    """Whether a cell holds a "number", a "date" or "text", or is "missing"."""
    if is_missing(cell):
        return "missing"
    if len(str(cell)) > _LONGEST_DATE:
        return "number" if isinstance(cell, Uncalculated) else "text"
    if isinstance(cell, Uncalculated) or values_by_mark(cell):
        return "number"
    if readings(cell) or read_period(cell) or read_short_month(cell):
        return "date"
    return "text"


def _has_data(row: Row) -> bool:
    return any(_kind(cell) in ("number", "date") for cell in row.cells)


def _date_in_heading(name: object) -> str:
    """R puts an X before a name that starts with a digit."""
    return re.sub(r"^X(?=\d)", "", str(name))


def _heads_a_date(name: object) -> bool:
    heading = _date_in_heading(name)
    if re.fullmatch(r"\d*\.?\d*", heading):
        # Of plain numbers, only those such as 20220531 and 202221 can be dates.
        is_week = YEAR_AND_WEEK.fullmatch(heading) is not None
        return is_week or (len(heading) == 8 and bool(readings(heading)))
    return bool(readings(heading) or read_period(heading) or read_short_month(heading))


def _is_wide_header(row: Row, below: Row) -> bool:
    """Whether the row has dates, with counts under them."""
    dated = [position for position, cell in enumerate(row.cells) if _heads_a_date(cell)]
    if len(dated) < 2:
        return False
    labels = row.cells[: dated[0]]
    for position, label in enumerate(labels):
        # As in "week,2021-22,2022-23", where the rows are times and not series.
        is_time = calendar_part(str(label)) and _kind(below.cell(position)) != "text"
        if is_time or _kind(label) == "number":
            return False
    # The first may have text under it, since R gives row labels no cell in the header.
    kinds = [_kind(below.cell(position)) for position in dated]
    if "date" in kinds:
        return False
    # A few dates with no number below them are more likely a row of a long table.
    return "number" in kinds or len(dated) > 5


def _count_known(row: Row, given: set[str]) -> int:
    return sum(
        folded(cell) in given or is_usual_name(str(cell))
        for cell in row.cells
        if not looks_numeric(cell)
    )


def _header_position(rows: list[Row], given: set[str]) -> int | None:
    """Which row is most like a header, if any with data below it is."""
    sample = rows[:_SAMPLE_ROWS]
    has_data = [_has_data(row) for row in sample]
    widths = [len(row.cells) for row, is_data in zip(sample, has_data) if is_data]
    if not widths:
        return None
    usual_width = statistics.median_low(widths)

    ranks = {}
    is_below_wide = False
    for position, row in enumerate(sample[:HEADER_WITHIN]):
        if not any(has_data[position + 1 :]):
            break
        known = _count_known(row, given)
        # Below a wide header, large counts could pass for dates too.
        is_wide = not is_below_wide and _is_wide_header(row, sample[position + 1])
        is_below_wide = is_below_wide or (is_wide and len(row.cells) >= usual_width - 1)
        is_all_names = is_wide or not has_data[position]
        if not is_all_names and not _names_a_calendar(row, given):
            continue
        # R leaves out the name of the row labels, so a header may be one cell short.
        is_wide_enough = len(row.cells) >= max(usual_width - 1, min(usual_width, 2))
        named = sum(not is_missing(cell) for cell in row.cells)
        is_above_data = has_data[position + 1]
        # Each of these counts only between rows that are equal in those before it.
        ranks[position] = (
            is_wide_enough,
            is_all_names,
            min(known, 2),  # dates and counts; a title may well have more such words
            is_wide,
            known > 0 and is_above_data,
            named,
            is_above_data,
        )
    # Of equal rows, max takes the first.
    return max(ranks, key=lambda position: ranks[position], default=None)


def _names_a_calendar(row: Row, given: set[str]) -> bool:
    """Whether a row with numbers can still be a header, as "week,2021,2022" is."""
    words = (cell for cell in row.cells if not looks_numeric(cell))
    return any(folded(word) in given or calendar_part(str(word)) for word in words)


def _delimiter(path: Path, text: str, given: set[str]) -> str:
    """The delimiter that gives a header with known names, or with dates below it."""
    ranks: dict[str, tuple[bool, bool, int, bool]] = {}
    for delimiter in DELIMITERS:
        # Spaces also occur in names and dates, so they are the last resort.
        if delimiter == " " and any(rank[0] for rank in ranks.values()):
            break
        try:
            rows = text_rows(path, text, delimiter, _SAMPLE_ROWS, _MAX_COLUMNS)
        except InputError:
            continue
        position = _header_position(rows, given)
        if position is None:
            continue
        header = rows[position]
        has_columns = len(header.cells) > 1
        known = _count_known(header, given)
        cells = (cell for row in rows[position:][:10] for cell in row.cells)
        has_dates = any(_kind(cell) == "date" for cell in cells)
        is_table = has_dates or (has_columns and known > 0)
        ranks[delimiter] = (is_table, has_columns, known, has_dates)
    return max(ranks, key=lambda delimiter: ranks[delimiter], default=",")


def _repeats(row: Row, header: Row) -> bool:
    """Whether the row is the header again, or the row of #tags that HXL puts below."""
    are_tags = all(re.match(r"#[a-z]{2}|$", str(cell)) for cell in row.cells)
    return are_tags or row.cells == header.cells


def _refuse_data_above(
    path: Path, titles: list[Row], header: Row, body: list[Row]
) -> None:
    """What is above the header is left out, so it must not be rows of the table."""
    body_shapes = [list(map(_kind, row.cells)) for row in body[:10]]
    shapes = [list(map(_kind, row.cells)) for row in titles]
    for row, shape in zip(titles, shapes):
        has_number = "number" in shape
        is_bare = has_number and "text" not in shape
        # One row such as "Updated,2022-06-01" is no evidence, even over a line list.
        is_alike = _has_data(row) and shape in body_shapes
        is_evident = (has_number and "date" in shape) or shapes.count(shape) > 1
        if is_bare or (is_alike and is_evident):
            raise InputError(
                f"{path}, line {row.line}: there are numbers above the header on "
                f"line {header.line}. Keep one header, above all the rows."
            )


def _warn_of_other_header(path: Path, above: Row, header: Row) -> None:
    """With no known name to go by, a row as long as the header could be the header."""
    if len(above.cells) >= len(header.cells):
        warn(
            f"{path}: line {header.line} is taken for the header, and line "
            f"{above.line} for a title. To be sure, name the dates with date=, or "
            "--date."
        )


def _refuse_open_quotes(path: Path, body: list[Row], delimiter: str | None) -> None:
    """A quote that is never closed takes the rows after it into its own cell."""
    if delimiter is None:
        return
    for row in body:
        for cell in row.cells:
            for line in str(cell).split("\n")[1:]:
                parts: list[object] = list(line.split(delimiter))
                is_whole_row = len(parts) >= max(len(row.cells), 2)
                if is_whole_row and delimiter != " " and _has_data(Row(0, parts)):
                    raise InputError(
                        f"{path}, line {row.line}: the cell that starts "
                        f"{str(cell)[:20]!r} has other rows inside it. "
                        "Close or remove its quote."
                    )


def _is_note(row: Row) -> bool:
    """Whether the row has no date or number, and no cell that is a mistyped one."""
    return not _has_data(row) and not any(str(cell)[:1].isdigit() for cell in row.cells)


def _without_notes(path: Path, body: list[Row]) -> list[Row]:
    """The rows without those of units above them and of footnotes below them."""
    above = list(itertools.takewhile(_is_note, body))
    if len(above) == len(body):
        return body
    below = list(itertools.takewhile(_is_note, reversed(body)))[::-1]
    for notes in filter(None, (above, below)):
        first_words = next(str(cell) for cell in notes[0].cells if cell != "")
        others = f", with the {len(notes) - 1} below it" if len(notes) > 1 else ""
        warn(
            f"{path}, line {notes[0].line}: {first_words[:40]!r} has no date or "
            f"number, so the row is left out{others}."
        )
    return body[len(above) : len(body) - len(below)]


def rows_where(table: CaseTable, where: Mapping[str, object]) -> CaseTable:
    """The rows that have the given value in each given column."""
    for name, value in where.items():
        # A workbook may hold the code 7 as 7.0.
        wanted = composed(value).removesuffix(".0")
        texts = [composed(cell).removesuffix(".0") for cell in table.column(name).cells]
        if wanted not in texts:
            choices = list(dict.fromkeys(texts))
            if len(choices) > _MOST_CHOICES:
                choices = difflib.get_close_matches(wanted, choices, _MOST_CHOICES, 0)
            raise InputError(f"{table.path}: {unknown_name(name, value, choices)}")
        table = table.take(row for row, text in enumerate(texts) if text == wanted)
    return table


def one_row_by_date(table: CaseTable, label: str | None) -> CaseTable:
    """One row of a wide table, turned into the columns date and cases.

    `label` names the row, as it would name the column of a long table.
    """
    row = _wide_row(table, label)
    dated = [
        position
        for position, column in enumerate(table.columns)
        if _heads_a_date(column.name)
    ]
    dates: list[object] = []
    counts = []
    for position, (name, cells) in enumerate(table.columns):
        if is_total(name):
            continue
        # A mistyped date is kept, so that it is refused and its cases are not lost.
        is_like_a_date = re.match(r"X?\d+[./-]\d", name) is not None
        if dated[0] <= position <= dated[-1] or is_like_a_date:
            dates.append(_date_in_heading(name))
            counts.append(cells[row])
        elif position > dated[-1] and _kind(cells[row]) == "number":
            warn(f"{table.path}: the column {name!r} is no date, and is left out.")
    return dataclasses.replace(
        table,
        lines=[table.lines[row]] * len(dates),
        columns=[Column("date", dates), Column("cases", counts)],
    )


def _wide_row(table: CaseTable, label: str | None) -> int:
    rows = range(len(table.lines))
    if len(rows) == 1 and label is None:
        return 0
    wanted = COUNT_NAMES if label is None else [plain_name(label)]
    labels = [cells for name, cells in table.columns if not _heads_a_date(name)]
    named = [
        row
        for row in rows
        if any(plain_name(str(cells[row])) in wanted for cells in labels)
    ]
    if len(named) == 1:
        return named[0]
    if len(rows) == 1 and label == "cases":
        return 0
    if label is not None and not named:
        raise InputError(
            f"{table.path} has a column for each date, and no row named {label!r}. "
            "Leave out column=, or --column, and choose a row with where=, or --where."
        )
    rows_left = named or rows
    raise InputError(
        f"{table.path} has a column for each date, and {len(rows_left)} rows. Choose "
        f"one with where=, or {table.where_hint(rows_left[0], rows_left[1])}."
    )
