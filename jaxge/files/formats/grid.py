"""A file or a data frame as a grid of cells, before any of them has a meaning."""

import datetime
import decimal
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Cell: TypeAlias = str | float | int

_EDGES = re.compile(r"^[\s\u200b\u200e\u200f\u2060\ufeff]+|[\s\u200b\u200e\u200f\u2060\ufeff]+$")
# What a spreadsheet would take for a formula, behind any apostrophes that guard it.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass
class Grid:
    """Rows of cells, with what is needed to name a place in the source.

    Attributes:
        rows: Text is stripped; numbers from workbooks and frames stay numbers.
        lines: Each row's line in the file.
        separator: Its name, in a text file; None for workbooks and frames.
        encoding: Of a text file.
        has_header: Whether the first row is known to be the header.
        notes: What was understood.
        name: Of the sheet or file, where a trial has several.
    """

    rows: list[tuple[Cell, ...]]
    lines: list[int]
    separator: str | None = None
    encoding: str | None = None
    has_header: bool = False
    notes: list[str] = field(default_factory=list)
    name: str = ""

    @functools.cached_property
    def sizes(self) -> list[int]:
        """How many cells of each row are filled."""
        return [len(row) - row.count("") for row in self.rows]

    def filled(self, skip: int | None) -> list[int]:
        """The rows that are not blank, after so many lines."""
        return [k for k, size in enumerate(self.sizes) if size and self.lines[k] > (skip or -1)]

    def label(self, cell: Cell) -> str:
        """A cell as a label, on one line, without the apostrophe that `guarded` gave it."""
        if not isinstance(cell, str):
            return str(int(cell)) if math.isfinite(cell) and cell == int(cell) else repr(cell)
        if not cell.isprintable():
            cell = " ".join(filter(None, map(str.strip, cell.splitlines())))
        if not self.separator or not cell.startswith(("'", "=")):
            return cell
        if cell.startswith("'") and _FORMULA.match(cell):
            return cell[1:]
        # Excel's way of keeping 007 as text in a CSV file.
        return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell


class Part(NamedTuple):
    """A sheet, a file in an archive or an R object, which is not read until it is needed."""

    name: str
    grid: Callable[[], Grid]
    holds_table: Callable[[], bool] = lambda: True
    frame: pd.DataFrame | None = None


def spelling(label: str) -> str:
    """The same for labels that differ only in how Unicode writes their accents."""
    return label if label.isascii() else unicodedata.normalize("NFC", label)


def guarded(label: str) -> str:
    """A label that a spreadsheet will not run when it opens a CSV file."""
    return "'" + label if _FORMULA.match(label) else label


def stripped(text: str) -> str:
    """Without spaces or invisible marks at either end; a no-break space is a space."""
    return text.strip() if text.isascii() else _EDGES.sub("", text).replace("\xa0", " ")


def as_cell(value: Any) -> Cell:
    """A value of a workbook or a frame."""
    if isinstance(value, str):
        return stripped(value)
    if type(value) is float:
        return value if value == value else ""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def frame_grid(frame: Any) -> Grid:
    """A pandas or polars frame. An index that is not a row count becomes its first columns."""
    header: list[Any]
    rows: Iterable[Iterable[Any]]
    if isinstance(frame, pd.DataFrame):
        header = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
        rows = frame.itertuples(index=False, name=None)
        numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
        counts_rows = numbered and frame.index.isin(range(len(frame) + 1)).all()
        kind = pd.api.types.is_float_dtype if counts_rows else pd.api.types.is_numeric_dtype
        if not numbered or all(map(kind, frame.dtypes)):
            header = [*frame.index.names, *header]
            keys = frame.index.to_frame().itertuples(index=False, name=None)
            rows = ((*key, *row) for key, row in zip(keys, rows, strict=True))
    else:
        header, rows = frame.columns, frame.iter_rows()
    cells = [tuple(map(as_cell, row)) for row in (header, *rows)]
    return Grid(cells, list(range(len(cells))), has_header=True)
