"""A sheet of an xlsx or xls workbook as a grid."""

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxge.files.errors import MAX_BYTES, MAX_CELLS, TrialError, listed, quoted
from jaxge.files.grid import Grid, as_cell

XLSX_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
Sheets = dict[str, Callable[[], Iterator[Sequence[Any]]]]


def workbook_grid(data: bytes, sheet: str | int | None) -> Grid:
    """The named or numbered sheet, or the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no values.
            warnings.simplefilter("ignore")
            sheets = _xlsx(data) if data.startswith(XLSX_MARK) else _xls(data)
            name = _chosen(sheets, sheet)
            return _grid(sheets[name](), name)
    except TrialError:
        raise
    except Exception as error:  # the readers raise a dozen unrelated types for damaged files
        raise TrialError(
            f"the workbook cannot be read ({error}); it may be damaged, protected by a password, "
            "or of another format. Save it again as xlsx or CSV"
        ) from error


def _xlsx(data: bytes) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > 5 * MAX_BYTES:
            raise TrialError("the workbook unpacks to more than 1,000 MiB; save the sheet as CSV")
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
                if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                    raise TrialError(
                        f"cell {source.coordinate} holds the formula "
                        f"{quoted(source.value)} with no "
                        "saved value; open the workbook in a spreadsheet and save it again"
                    )
            yield [cell.value for cell in row]

    return {page.title: lambda name=page.title: rows(name) for page in values.worksheets}  # type: ignore[misc]


def _xls(data: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    def rows(page: Any) -> Iterator[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in page.get_rows())

    return {page.name: lambda page=page: rows(page) for page in book.sheets()}  # type: ignore[misc]


def _chosen(sheets: Sheets, sheet: str | int | None) -> str:
    names = list(sheets)
    if sheet is None:
        tables = (
            [name for name in names if _holds_table(sheets[name]())] if len(names) > 1 else names
        )
        if len(tables) != 1:
            raise TrialError(
                f"the workbook has the sheets {listed(tables or names)}; choose one with --sheet"
            )
        return tables[0]
    matches = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    if matches:
        return matches[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise TrialError(f"--sheet {quoted(sheet)} is not in the workbook, which has {listed(names)}")


def _holds_table(rows: Iterator[Sequence[Any]]) -> bool:
    return any(sum(as_cell(v) != "" for v in row) >= 3 for row in itertools.islice(rows, 200))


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
