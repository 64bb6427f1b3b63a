"""The sheets of a workbook as grids."""

import contextlib
import functools
import io
import warnings
from collections.abc import Iterator

import python_calamine

from jaxge.files.errors import MAX_CELLS, TrialError, quoted
from jaxge.files.formats.grid import Grid, Part, as_cell
from jaxge.files.formats.numbers import is_number


def workbook_parts(data: bytes, is_xlsx: bool) -> list[Part]:
    """Each sheet, to be read when it is asked for."""
    with _reading():
        book = python_calamine.load_workbook(io.BytesIO(data))

    def grid(name: str, most: int | None = None) -> Grid:
        with _reading():
            sheet = book.get_sheet_by_name(name)
            if (sheet.total_height + 1) * (sheet.total_width + 1) > MAX_CELLS:
                raise TrialError(f"sheet {quoted(name)} has more than {MAX_CELLS:,} cells")
            rows = [tuple(map(as_cell, row)) for row in sheet.to_python(False, most)]
            found = Grid(rows, list(range(1, len(rows) + 1)), notes=[f"sheet {quoted(name)}"])
            if is_xlsx and most is None:
                _check_computed(data, name, found)
        return found

    def holds_table(name: str) -> bool:
        """Three cells in a row, or three rows of a label and a number."""
        rows = [[cell for cell in row if cell != ""] for row in grid(name, 200).rows]
        pairs = sum(len(row) == 2 and any(map(is_number, row)) for row in rows)
        return pairs > 2 or any(len(row) > 2 for row in rows)

    return [
        Part(name, functools.partial(grid, name), functools.partial(holds_table, name))
        for name in book.sheet_names
    ]


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        # openpyxl warns of styles and extensions, which hold no values.
        with warnings.catch_warnings(action="ignore"):
            yield
    except TrialError:
        raise
    except Exception as error:  # the readers raise a dozen unrelated types for damaged files
        raise TrialError(
            f"the workbook cannot be read ({error}); it may be damaged, protected by a password, "
            "or of another format. Save it again as xlsx or CSV"
        ) from error


def _check_computed(data: bytes, name: str, grid: Grid) -> None:
    """Refuse a sheet whose formulas are all 0 or blank: programs that cannot compute save that."""
    import openpyxl

    sheet, first = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[name], None
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        for cell in (cell for cell in row if cell.data_type == "f"):
            saved = grid.rows[cell.row - 1 : cell.row] or [()]
            if any(saved[0][cell.column - 1 : cell.column]):
                return
            first = first or (cell if '""' not in str(cell.value) else None)
    if first:
        raise TrialError(
            f"cell {first.coordinate} holds the formula {quoted(first.value)} with no saved "
            "value; open the workbook in a spreadsheet and save it again"
        )
