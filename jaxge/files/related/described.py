"""A table of labels and what describes them. Its first full line is its header, never a title."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import Cell, Grid, as_cell
from jaxge.files.formats.parts import all_parts, chosen_parts
from jaxge.files.layout import Layout
from jaxge.files.reader.cutting import cut_below
from jaxge.files.related.matching import loose


class Described(NamedTuple):
    """Cells under a header, beside a column of labels.

    `corner` heads that column. `starred` counts the columns of metadata in a DArT report.
    """

    rows: list[str]
    columns: list[str]
    cells: np.ndarray
    corner: str = ""
    separator: str | None = None
    starred: int = 0

    def label(self, cell: Cell) -> str:
        """A cell as a label, cleaned as those of the first column were."""
        return Grid([], [], self.separator).label(as_cell(cell))

    def column(self, j: int) -> list[str]:
        """The labels in a column of `cells`."""
        return list(map(self.label, self.cells[:, j]))

    def turned(self) -> "Described":
        """With rows and columns exchanged."""
        return self._replace(rows=self.columns, columns=self.rows, cells=self.cells.T)

    def without_header(self) -> "Described":
        """With the first line as a row like the rest."""
        cells = np.vstack([np.array(self.columns, object), self.cells.astype(object)])
        columns = [f"column {j + 2}" for j in range(len(self.columns))]
        return Described([self.corner, *self.rows], columns, cells, "", self.separator)

    def facing(self, labels: Sequence[str]) -> "Described":
        """With the row labels taken from wherever most of `labels` are: a column, or the header."""
        wanted = set(map(loose, labels))

        def matches(table: Described) -> int:
            return len(wanted.intersection(map(loose, table.rows)))

        best = max(self, self.turned(), key=matches)
        for j in range(len(self.columns)) if self.cells.dtype == object else ():
            if min(j, len(self.columns) - j) > 5 or not all(
                isinstance(c, str) for c in self.cells[:, j]
            ):
                continue
            other = self._replace(rows=self.column(j))
            if len(set(other.rows)) == len(other.rows) and matches(other) > matches(best):
                # The first column then holds either numbers of rows, or values like the rest.
                first = [self.corner] * (len(set(self.rows)) < len(self.rows))
                cells = np.column_stack([*[self.rows] * len(first), np.delete(self.cells, j, 1)])
                best = other._replace(
                    columns=first + self.columns[:j] + self.columns[j + 1 :], cells=cells
                )
        return best

    def only(self, rows: Int[np.ndarray, " kept"]) -> "Described":
        """These rows."""
        return self._replace(rows=[self.rows[k] for k in rows], cells=self.cells[rows])

    def only_columns(self, kept: Sequence[bool] | np.ndarray) -> "Described":
        """The flagged columns."""
        return self if all(kept) else self.turned().only(np.flatnonzero(kept)).turned()

    def renamed(self, names: Mapping[str, str]) -> "Described":
        """With these row labels in place of those."""
        return self._replace(rows=[names.get(label, label) for label in self.rows])

    def values(self) -> Float[np.ndarray, "rows columns"]:
        """The cells as numbers; NaN where one is missing."""
        try:
            floats = self.cells.astype(float)
            if not np.isinf(floats).any():
                return floats
        except (TypeError, ValueError):
            pass

        def place(k: int) -> str:
            i, j = divmod(k, len(self.columns))
            return f"{quoted(self.rows[i])} at {quoted(self.columns[j])}"

        cells = self.cells.astype(object).ravel()
        try:
            parsed = numbers.parse(cells, place, numbers.decimal_mark(cells, self.separator))
            if parsed.error:
                raise parsed.error
        except TrialError as error:
            # The flags that it offers are for the trial's own file.
            raise TrialError(error.cause) from None
        return parsed.values.reshape(self.cells.shape)


def described(source: Any) -> Described:
    """From a file or a data frame whose first column, or index, holds the labels."""
    if not isinstance(source, pd.DataFrame):
        parts = chosen_parts(all_parts(source, Layout()), None)
        if len(parts) > 1:
            raise TrialError(f"there are several tables, {listed(p.name for p in parts)}; keep one")
        if parts[0].frame is None:
            return _from_grid(parts[0].grid())
        source = parts[0].frame
        # R numbers rows that have no names from 1.
        if source.index.equals(pd.RangeIndex(1, len(source) + 1)):
            source = source.reset_index(drop=True)
    counting = source.index.equals(pd.RangeIndex(len(source))) and source.index.name is None
    frame = source.set_index(source.columns[0]) if counting else source
    label, cells = Grid([], []).label, frame.to_numpy()
    rows, columns = ([label(as_cell(name)) for name in side] for side in frame.axes)
    if cells.dtype.kind not in "fiu":
        cells = np.frompyfunc(as_cell, 1, 1)(cells.astype(object))
    return Described(rows, columns, cells, str(frame.index.name or ""))


def _from_grid(grid: Grid) -> Described:
    sizes, filled = grid.sizes, grid.filled(None)
    if not filled:
        raise TrialError("the file is empty")
    usual = statistics.median_high(sizes[k] for k in filled[:200])
    starred = [k for k in filled[:20] if grid.rows[k][0] == "*"]

    def is_preamble(k: int) -> bool:
        short = sizes[k] == 1 or sizes[k] < usual / 3
        # A founder's line in a pedigree has its blanks, and a title has none or is no label.
        prose = len(grid.rows[k]) < usual - 1 or " " in str(grid.rows[k][0])
        comment = str(grid.rows[k][0]).startswith(("##", "# "))
        return k in starred or comment or (short and prose and usual > 1)

    top = next((k for k in filled if not is_preamble(k)), filled[0])
    sheet = cut_below(grid, [top], top + 1)
    if len(sheet.header) < 2:
        raise TrialError("there is only one column; labels come first, and then their values")
    rows = [grid.label(cell) for cell in sheet.cells[:, 0]]
    corner, *columns = sheet.header
    stars = max(j + 1 for j, c in enumerate(grid.rows[starred[0]]) if c == "*") if starred else 0
    return Described(rows, columns, sheet.cells[:, 1:], corner, grid.separator, stars)
