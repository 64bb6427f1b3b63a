"""Tables as CSV or xlsx in which a label is always text."""

import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError
from jaxge.files.formats.grid import guarded

# Excel's limits for one sheet.
_XLSX_ROWS, _XLSX_COLUMNS = 1_048_576, 16_384
_CELLS_AT_ONCE = 2**18
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Page(NamedTuple):
    """A table to write, and which of its cells to highlight."""

    name: str
    frame: pd.DataFrame
    highlighted: np.ndarray | None = None


def _plain(value: Any) -> Any:
    """Python's own type, for NumPy's have another `repr`; None for a missing value."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if value is pd.NA or value != value else value


def csv_parts(
    frame: pd.DataFrame, separator: str = ",", missing: str = "", header: bool = True
) -> Iterator[bytes]:
    """UTF-8, a few rows at a time, with every number at full precision."""
    mark = separator.encode()

    @functools.lru_cache(2**16, typed=True)
    def field(value: Any) -> bytes:
        value = _plain(value)
        if not isinstance(value, str):
            return (
                missing
                if value is None
                else str(value).upper()
                if isinstance(value, bool)
                else str(value)
            ).encode()
        text = guarded(value)
        # A spreadsheet in another locale would split a bare label at its own separator.
        quoted = re.search(r'[,;\t\r\n"]', text)
        return ('"{}"'.format(text.replace('"', '""')) if quoted else text).encode()

    def fields(block: pd.DataFrame) -> Iterable[bytes]:
        """Each row's, of one column or of several that hold floats."""
        values = block.to_numpy()
        if values.dtype != float or np.isinf(values).any():
            columns = (map(field, column) for column in values.T.tolist())
            return map(mark.join, zip(*columns, strict=True))
        # Python takes several times as long to write a float.
        text = msgspec.json.encode(values.tolist())
        rows = text[2:-2].replace(b"null", missing.encode()).replace(b",", mark)
        return rows.split(b"]" + mark + b"[")

    if header:
        yield mark.join(map(field, frame.columns)) + b"\n"
    floats = (frame.dtypes == np.float64).to_numpy()
    edges = [0, *np.flatnonzero(~(floats[1:] & floats[:-1])) + 1, len(floats)]
    step = max(1, _CELLS_AT_ONCE // len(floats))
    for start in range(0, len(frame), step):
        blocks = (frame.iloc[start : start + step, a:b] for a, b in itertools.pairwise(edges))
        yield b"\n".join(map(mark.join, zip(*map(fields, blocks), strict=True))) + b"\n"


def is_ascii(frame: pd.DataFrame) -> bool:
    """Whether its header and its labels are."""
    labels = (set(column) for _, column in frame.items() if column.dtype.kind not in "biuf")
    return all(str(text).isascii() for text in itertools.chain(frame.columns, *labels))


def xlsx_bytes(pages: Sequence[Page], notes: Sequence[str]) -> bytes:
    """One sheet for each page, and one of notes."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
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
        value = _plain(value)
        # A workbook has no number for an infinity, so it gets R's word.
        value = {np.inf: "Inf", -np.inf: "-Inf"}.get(value, value)
        if isinstance(value, str):
            sheet_cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value))
            sheet_cell.data_type, sheet_cell.number_format = "s", "@"
        elif isinstance(value, float):
            # openpyxl would round to 16 digits, one short of an exact round trip.
            sheet_cell = WriteOnlyCell(sheet, repr(value))
            sheet_cell.data_type = "n"
        else:
            sheet_cell = WriteOnlyCell(sheet, value)
        if font:
            sheet_cell.font = font
        if font is italic:
            sheet_cell.fill = fill
        return sheet_cell

    for page in pages:
        title = re.sub(r"[\\/*?:\[\]'\s]", " ", _NOT_IN_XML.sub(" ", page.name))
        sheet = book.create_sheet(title[:28].strip() or "trait")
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
