"""Tables as CSV or xlsx in which a label is always text."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError
from jaxge.files.formats.grid import guarded

# Excel's limits for one sheet.
_XLSX_ROWS, _XLSX_COLUMNS = 1_048_576, 16_384


class Page(NamedTuple):
    """A table to write, and which of its cells to highlight."""

    name: str
    frame: pd.DataFrame
    highlighted: np.ndarray | None = None


def csv_bytes(
    frame: pd.DataFrame, separator: str = ",", missing: str = "", header: bool = True
) -> bytes:
    """UTF-8, with every number at full precision."""

    def field(value: Any) -> Any:
        if isinstance(value, str):
            return guarded(value)
        if isinstance(value, bool):
            return str(value).upper()
        return missing if value != value else value

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    quoting = csv.writer(
        text, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    heading = [tuple(frame.columns)] * header
    for row in itertools.chain(heading, frame.itertuples(index=False, name=None)):
        fields = [field(value) for value in row]
        # A spreadsheet in another locale would split a bare label at its own separator.
        risky = any(isinstance(value, str) and re.search(r"[;\t\r]", value) for value in fields)
        (quoting if risky else writer).writerow(fields)
    return text.getvalue().encode()


def xlsx_bytes(pages: Sequence[Page], notes: Sequence[str]) -> bytes:
    """One sheet for each page, and one of notes."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font, PatternFill

    for page in pages:
        if len(page.frame) >= _XLSX_ROWS or page.frame.shape[1] > _XLSX_COLUMNS:
            raise TrialError(
                f"{page.frame.shape[0]:,} rows by {page.frame.shape[1]:,} "
                "columns do not fit a sheet; write CSV"
            )
    book = openpyxl.Workbook(write_only=True)
    fill, bold, italic = PatternFill("solid", fgColor="FFE9B3"), Font(bold=True), Font(italic=True)

    def cell(sheet: Any, value: Any, font: Font | None = None) -> Any:
        if isinstance(value, str):
            sheet_cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
            sheet_cell.data_type, sheet_cell.number_format = "s", "@"
        elif isinstance(value, float) and value == value:
            # openpyxl would round to 16 digits, one short of an exact round trip.
            sheet_cell = WriteOnlyCell(sheet, repr(value))
            sheet_cell.data_type = "n"
        else:
            sheet_cell = WriteOnlyCell(sheet, None if value != value else value)
        if font:
            sheet_cell.font = font
        if font is italic:
            sheet_cell.fill = fill
        return sheet_cell

    for page in pages:
        sheet = book.create_sheet(
            re.sub(r"[\\/*?:\[\]'\x00-\x1f]", " ", page.name)[:28].strip() or "trait"
        )
        sheet.freeze_panes = "B2"
        sheet.column_dimensions["A"].width = 18
        sheet.append([cell(sheet, name, bold) for name in page.frame.columns])
        marks = np.zeros(page.frame.shape, bool) if page.highlighted is None else page.highlighted
        for row, marked in zip(page.frame.itertuples(index=False, name=None), marks, strict=True):
            fonts = [italic if mark else None for mark in marked]
            sheet.append([cell(sheet, value, font) for value, font in zip(row, fonts, strict=True)])
    sheet = book.create_sheet("notes")
    for note in notes:
        sheet.append([cell(sheet, note)])
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()
