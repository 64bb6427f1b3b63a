"""Finding the table in a grid: its header, and its rows without titles, notes and blanks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import MAX_CELLS, TrialError, counted, listed, quoted
from jaxge.files.grid import Cell, Grid
from jaxge.files.numbers import is_missing, is_number


@dataclass(frozen=True)
class Sheet:
    """A header and a rectangle of cells."""

    grid: Grid
    header: list[str]
    cells: np.ndarray
    lines: np.ndarray

    def place(self, row: int, column: int) -> str:
        """A cell's place, in words."""
        name = quoted(self.header[column]) if self.header[column] else column + 1
        return f"{'row' if self.grid.has_header else 'line'} {self.lines[row]}, column {name}"

    def only(self, rows: np.ndarray) -> "Sheet":
        """The flagged rows."""
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def where(self, column: str, label: str) -> "Sheet":
        """The rows that have this label in this column."""
        codes, labels = self.codes(self.column(column, "--where"))
        if label not in labels:
            raise TrialError(
                f"--where: no row has {quoted(label)} in {quoted(column)}; "
                f"there are {listed(labels)}"
            )
        self.grid.notes.append(f"only rows with {quoted(label)} in {quoted(column)}")
        return self.only(codes == labels.index(label))

    def codes(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column as labels in order of first appearance, and each row's number among them."""
        codes, distinct = pd.factorize(self.cells[:, column])
        merged, labels = pd.factorize(np.array([self.grid.label(c) for c in distinct], object))
        return merged[codes], list(labels)

    def lookup(self, name: str) -> list[int]:
        """The columns of this name: exactly, or else apart from case and punctuation."""
        exact = [j for j, header in enumerate(self.header) if header == name.strip()]
        loose = names.key(name)
        return exact or [
            j for j, header in enumerate(self.header) if loose and names.key(header) == loose
        ]

    def column(self, name: str, flag: str) -> int:
        """The one column that a flag names."""
        found = self.lookup(name)
        if len(found) != 1:
            problem = "fits more than one column" if found else "is not a column"
            raise TrialError(
                f"{flag} {quoted(name)} {problem}; the columns are {listed(self.header, 30)}"
            )
        return found[0]


def find_table(grid: Grid, expected: list[str]) -> Sheet:
    """`expected` are column names that the user gave, which help to find the header."""
    sizes = [sum(cell != "" for cell in row) for row in grid.rows]
    if not any(sizes):
        raise TrialError("the file is empty")
    top = 0 if grid.has_header else _header_row(grid, sizes, expected)
    if skipped := sum(size > 0 for size in sizes[:top]):
        grid.notes.append(
            f"header on line {grid.lines[top]}, after {counted(skipped, 'title line')}"
        )
    header, body = list(grid.rows[top]), _body(grid, sizes, top)
    if not body:
        raise TrialError(f"there are no rows below the header on line {grid.lines[top]}")
    if (
        grid.separator
        and all(len(grid.rows[k]) == len(header) + 1 for k in body)
        and any(grid.rows[k][-1] != "" for k in body)
    ):
        header.insert(0, "")  # R writes no header for its row names.
    if len(body) * len(header) > 2 * MAX_CELLS:
        raise TrialError(
            f"the table has more than {2 * MAX_CELLS:,} fields; split it by trial or trait"
        )

    cells = np.full((len(body), len(header)), "", object)
    for i, k in enumerate(body):
        row = grid.rows[k][: len(header)]
        cells[i, : len(row)] = row
    _check_lengths(grid, body, header)
    used = [j for j, name in enumerate(header) if name != "" or (cells[:, j] != "").any()]
    lines = np.array([grid.lines[k] for k in body])
    return Sheet(grid, [grid.label(header[j]) for j in used], cells[:, used], lines)


def _header_row(grid: Grid, sizes: list[int], expected: list[str]) -> int:
    filled = [k for k, size in enumerate(sizes) if size][:200]
    usual = int(np.median([sizes[k] for k in filled[len(filled) // 3 :]]))
    wide_enough = [k for k in filled if sizes[k] >= max(2, usual - 1)]
    if not wide_enough:
        raise TrialError("no line has more than one field; name the separator with --separator")
    wanted = {names.key(name) for name in expected}

    def names_labels(k: int) -> bool:
        texts = [cell for cell in grid.rows[k] if isinstance(cell, str) and cell]
        return any(
            names.key(t) in wanted or names.is_one_of(t, names.GENOTYPE, names.ENVIRONMENT)
            for t in texts
        )

    def is_data(k: int) -> bool:
        return any(_has_decimals(cell) for cell in grid.rows[k])

    first_data = next((k for k in wide_enough if is_data(k)), len(sizes))
    above = [k for k in wide_enough[:30] if k < first_data]
    named = [k for k in above if names_labels(k) and sizes[k] >= min(3, usual)]
    if named:
        return max(named, key=lambda k: sizes[k])
    if not above:
        if names_labels(first_data):
            return first_data
        raise TrialError(
            f"line {grid.lines[first_data]} holds values, but no header comes "
            "before it; add a line that names the columns"
        )
    # A title may happen to be as wide as the table; the header is then the next line of text.
    top = above[0]
    for k in above[1:]:
        if sizes[k] < sizes[top] or any(
            is_number(c) or (c and is_missing(c)) for c in grid.rows[k]
        ):
            break
        top = k
    return top


def _has_decimals(cell: Cell) -> bool:
    return is_number(cell) and (
        any(mark in cell for mark in ".,") if isinstance(cell, str) else cell % 1 != 0
    )


def _body(grid: Grid, sizes: list[int], top: int) -> list[int]:
    """The rows of data: not blank, not the header again, not a note under the table."""
    body = [k for k in range(top + 1, len(sizes)) if sizes[k]]
    if grid.has_header:
        return body
    end = max((k for k in body if sizes[k] > 1), default=top)
    notes = [
        k
        for k in body
        if sizes[k] == 1
        and (
            (k > end and (0 in sizes[end:k] or (grid.separator and len(grid.rows[k]) == 1)))
            or (len(grid.rows[k]) == 1 and str(grid.rows[k][0]).startswith("#"))
        )
    ]
    repeats = [k for k in body if grid.rows[k] == grid.rows[top]]
    for rows, what in ((notes, "note"), (repeats, "repeated header")):
        if rows:
            grid.notes.append(f"skipped {counted(len(rows), what)} from line {grid.lines[rows[0]]}")
    skipped = {*notes, *repeats}
    return [k for k in body if k not in skipped]


def _check_lengths(grid: Grid, body: list[int], header: list[Cell]) -> None:
    width = len(header)
    named = max(j for j, name in enumerate(header) if name != "") + 1
    short = [k for k in body if len(grid.rows[k]) < named] if grid.separator else []
    long = [k for k in body if any(cell != "" for cell in grid.rows[k][width:])]
    for k in long or (short if grid.separator == " " else []):
        hint = {
            ",": "a comma in a label or a decimal comma needs quotes round it",
            " ": (
                "with spaces between fields, write NA for a missing "
                "value and quote labels that have spaces"
            ),
        }.get(grid.separator or "", "every column needs a header")
        raise TrialError(
            f"line {grid.lines[k]} has {len(grid.rows[k])} fields, "
            f"but the header has {width}; {hint}"
        )
    if short:
        grid.warnings.append(
            f"{counted(len(short), 'line')} had fewer fields than the header, first line "
            f"{grid.lines[short[0]]}; the last columns were taken as missing there"
        )
