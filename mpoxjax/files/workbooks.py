"""The cells of an .xlsx workbook's visible sheets."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from mpoxjax.core.errors import LimitError

_MAX_UNPACKED_BYTES = 64 * 2**20
# A cell or a row with a style and nothing in it. openpyxl would pad its row out to it, or its sheet down to it.
_BLANK = r"<(?:\w+:)?{0}\s(?=[^<>]*\br=)[^<>]*?(?:/>|>\s*</(?:\w+:)?{0}>)"


class Uncalculated(str):
    """A formula for which the file holds no value."""

    address: str


def visible_sheets(path: Path, data: bytes) -> Iterator[tuple[str, Iterator[list[object]]]]:
    """Each sheet's title and rows."""
    import openpyxl

    trimmed, pending = _without_blanks(path, data)
    books = (openpyxl.load_workbook(io.BytesIO(trimmed), read_only=True, data_only=only) for only in (True, False))

    def value(stored: object, written: openpyxl.cell.Cell) -> object:
        # XlsxWriter stores 0 for every formula, and asks for all of them to be calculated on opening.
        unknown = stored is None or (pending and stored == 0)
        if not (unknown and written.data_type == "f"):
            return stored
        formula = Uncalculated(getattr(written.value, "text", written.value))
        formula.address = written.coordinate
        return formula

    for values, formulas in zip(*(book.worksheets for book in books)):
        if values.sheet_state == "visible":
            values.reset_dimensions()
            formulas.reset_dimensions()
            pairs = zip(values.iter_rows(values_only=True), formulas.iter_rows())
            yield values.title, (list(map(value, *pair)) for pair in pairs)


def _without_blanks(path: Path, data: bytes) -> tuple[bytes, bool]:
    """The workbook, and whether its formulas are still to be calculated."""
    pending, copy = False, io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(copy, "w") as target:
        if sum(part.file_size for part in source.infolist()) > _MAX_UNPACKED_BYTES:
            raise LimitError(f"{path} unpacks to more than the limit of {_MAX_UNPACKED_BYTES // 2**20} MiB. Split it.")
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            if "worksheets/" in name:
                for tag in ("c", "row"):
                    content = re.sub(_BLANK.format(tag).encode(), b"", content)
            elif name.endswith("workbook.xml"):
                pending = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", content))
            target.writestr(name, content)
    return copy.getvalue(), pending
