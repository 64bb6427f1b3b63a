"""The sheets of an xlsx or xls workbook as grids."""

import contextlib
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxge.files.errors import MAX_BYTES, MAX_CELLS, TrialError, quoted
from jaxge.files.formats.grid import Grid, Part, as_cell
from jaxge.files.formats.numbers import is_number

ZIP_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# For each sheet, a function for its rows, and one for whether any row or column is hidden.
Sheets = dict[str, tuple[Callable[[], Iterator[Sequence[Any]]], Callable[[], bool]]]


def workbook_parts(data: bytes) -> list[Part]:
    """Each sheet, to be read when it is asked for."""
    with _reading():
        sheets = _xlsx(data) if data.startswith(ZIP_MARK) else _xls(data)

    def holds_table(name: str) -> bool:
        with _reading():
            return _holds_table(sheets[name][0]())

    def grid(name: str) -> Grid:
        with _reading():
            grid = _grid(sheets[name][0](), name)
            grid.notes += ["hidden rows or columns read like the rest"] * sheets[name][1]()
            return grid

    return [
        Part(name, functools.partial(grid, name), functools.partial(holds_table, name))
        for name in sheets
    ]


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no values.
            warnings.simplefilter("ignore")
            yield
    except TrialError:
        raise
    except Exception as error:  # the readers raise a dozen unrelated types for damaged files
        raise TrialError(
            f"the workbook cannot be read ({error}); it may be damaged, protected by a password, "
            "or of another format. Save it again as xlsx or CSV"
        ) from error


def _xlsx(data: bytes) -> Sheets:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > 5 * MAX_BYTES:
        raise TrialError("the workbook unpacks to more than 1,000 MiB; save the sheet as CSV")

    def holds(name: str, pattern: bytes) -> bool:
        if name not in archive.namelist():
            return False
        with archive.open(name) as part:
            blocks = itertools.chain([b""], iter(lambda: part.read(2**22), b""))
            return any(re.search(pattern, a[-500:] + b) for a, b in itertools.pairwise(blocks))

    # Programs that write formulas without computing them save 0, and ask for this.
    uncomputed = holds("xl/workbook.xml", rb'fullCalcOnLoad="(1|true)"')
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
        for only in (True, False)
    )

    def rows(name: str) -> Iterator[Sequence[Any]]:
        for book in (values, formulas):
            book[name].reset_dimensions()
        pairs = zip(values[name].iter_rows(), formulas[name].iter_rows(), strict=True)
        for row, written in pairs:
            for cell, source in zip(row, written, strict=True):
                unsaved = cell.value is None or (uncomputed and cell.value == 0)
                if unsaved and source.data_type == "f" and cell.data_type == "n":
                    raise TrialError(
                        f"cell {source.coordinate} holds the formula "
                        f"{quoted(source.value)} with no "
                        "saved value; open the workbook in a spreadsheet and save it again"
                    )
            yield [cell.value for cell in row]

    return {
        page.title: (
            functools.partial(rows, page.title),
            functools.partial(holds, getattr(page, "_worksheet_path", ""), rb' hidden="(1|true)"'),
        )
        for page in values.worksheets
    }


def _xls(data: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    def rows(page: Any) -> Iterator[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in page.get_rows())

    def hidden(page: Any) -> bool:
        return any(line.hidden for line in (*page.rowinfo_map.values(), *page.colinfo_map.values()))

    return {
        page.name: (functools.partial(rows, page), functools.partial(hidden, page))
        for page in book.sheets()
    }


def _holds_table(rows: Iterator[Sequence[Any]]) -> bool:
    """Three cells in a row, or three rows of a label and a number."""
    pairs = 0
    for row in itertools.islice(rows, 200):
        cells = [cell for cell in map(as_cell, row) if cell != ""]
        pairs += len(cells) == 2 and is_number(cells[1])
        if len(cells) >= 3 or pairs >= 3:
            return True
    return False


def _grid(rows: Iterator[Sequence[Any]], name: str) -> Grid:
    grid, cells, dates = Grid([], [], notes=[f"sheet {quoted(name)}"]), 0, []
    for line, row in enumerate(rows, 1):
        cells += len(row)
        if cells > MAX_CELLS:
            raise TrialError(f"sheet {quoted(name)} has more than {MAX_CELLS:,} cells")
        dates += [line for value in row if isinstance(value, datetime.date)][:1]
        grid.rows.append([as_cell(value) for value in row])
        grid.lines.append(line)
    if 0 < len(dates) < len(grid.rows) / 2:
        grid.warnings.append(
            f"line {dates[0]} holds a date; if that was a label such as "
            "Mar-01, the spreadsheet has changed it"
        )
    return grid
