"""Reading, stage by stage: bytes, grid, table, roles of the columns, labelled arrays."""

from typing import Any

import pandas as pd

from jaxge.files.assembly import assemble
from jaxge.files.errors import TrialError
from jaxge.files.grid import Grid, frame_grid
from jaxge.files.labelled import Labelled
from jaxge.files.request import Request
from jaxge.files.roles import find_layout, find_traits
from jaxge.files.source import contents
from jaxge.files.table import find_table
from jaxge.files.text import text_grid
from jaxge.files.workbook import XLS_MARK, XLSX_MARK, workbook_grid


def read(source: Any, request: Request) -> list[Labelled]:
    """One labelled table for each trait."""
    grid = _grid(source, request)
    table = find_table(grid, [name for name in (request.genotype, *request.environment) if name])
    for column, label in (request.where or {}).items():
        table = table.where(column, str(label))
    layout = find_layout(table, request)
    errors = None if request.std_error is None else table.column(request.std_error, "--std-error")
    if errors is not None and layout.across:
        raise TrialError("--std-error needs a long table, with one row for each value")
    return [
        assemble(name, rows, layout, columns, errors, request.decimal, request.missing)
        for name, rows, columns in find_traits(table, layout, request)
    ]


def _grid(source: Any, request: Request) -> Grid:
    if isinstance(source, pd.DataFrame) or hasattr(source, "iter_rows"):
        return frame_grid(source)
    data = contents(source)
    if isinstance(data, bytes) and data.startswith((XLSX_MARK, XLS_MARK)):
        return workbook_grid(data, request.sheet)
    if request.sheet is not None:
        raise TrialError("--sheet was given, but this is a text file and has no sheets")
    return text_grid(data, request.encoding, request.separator)
