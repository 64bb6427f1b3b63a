"""Tables that describe a trial's genotypes or environments, matched to them by label."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import Grid, as_cell, spelling
from jaxge.files.formats.parts import find_parts
from jaxge.files.layout.table import find_table
from jaxge.files.request import Request


class Described(NamedTuple):
    """Cells under a header, beside a column of labels. `corner` heads that column."""

    rows: list[str]
    columns: list[str]
    cells: np.ndarray
    corner: str = ""
    separator: str | None = None

    def facing(self, labels: Sequence[str]) -> "Described":
        """With the row labels taken from wherever most of `labels` are: a column, or the header."""
        wanted, label = set(map(spelling, labels)), Grid([], []).label

        def matches(table: Described) -> int:
            return len(wanted.intersection(map(spelling, table.rows)))

        turned = self._replace(rows=self.columns, columns=self.rows, cells=self.cells.T)
        best = max(self, turned, key=matches)
        for j in range(len(self.columns)) if self.cells.dtype == object else ():
            if min(j, len(self.columns) - j) > 5 or not all(
                isinstance(c, str) for c in self.cells[:, j]
            ):
                continue
            other = self._replace(rows=list(map(label, self.cells[:, j])))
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

        parsed = numbers.parse(self.cells.astype(object).ravel(), place, self.separator, Request())
        if parsed.error:
            # The flags that it offers are for the trial's own file.
            raise TrialError(str(parsed.error).partition(". Run it again")[0])
        return parsed.values.reshape(self.cells.shape)


def described(source: Any) -> Described:
    """From a file or a data frame whose first column, or index, holds the labels."""
    if isinstance(source, pd.DataFrame):
        counting = source.index.equals(pd.RangeIndex(len(source))) and source.index.name is None
        frame = source.set_index(source.columns[0]) if counting else source
        label, cells = Grid([], []).label, frame.to_numpy()
        rows, columns = ([label(as_cell(name)) for name in side] for side in frame.axes)
        if cells.dtype.kind not in "fiu":
            cells = np.frompyfunc(as_cell, 1, 1)(cells.astype(object))
        return Described(rows, columns, cells, str(frame.index.name or ""))
    parts = find_parts(source, Request())
    if len(parts) > 1:
        raise TrialError(f"there are several tables, {listed(p.name for p in parts)}; keep one")
    sheet = find_table(parts[0].grid(), Request(header_rows=1))
    if len(sheet.header) < 2:
        raise TrialError("there is only one column; labels come first, and then their values")
    rows = [sheet.grid.label(cell) for cell in sheet.cells[:, 0]]
    corner, *columns = sheet.header
    return Described(rows, columns, sheet.cells[:, 1:], corner, sheet.grid.separator)


def positions(labels: Sequence[str], given: Sequence[str], kind: str) -> Int[np.ndarray, " labels"]:
    """Each label's place among the given ones, or -1."""
    places: dict[str, int] = {}
    wanted = set(map(spelling, labels))
    for k, label in enumerate(map(spelling, given)):
        if label in places and label in wanted:
            raise TrialError(f"{quoted(label)} is there twice")
        places[label] = k
    indices = np.array([places.get(spelling(label), -1) for label in labels])
    if (indices < 0).all():
        raise TrialError(
            f"no label matches one of the trial's {kind}s: these are {listed(given, 4)}, and the "
            f"trial has {listed(labels, 4)}"
        )
    return indices


def others(given: Sequence[str], labels: Sequence[str]) -> list[str]:
    """The given labels that are not among these."""
    known = set(map(spelling, labels))
    return [label for label in dict.fromkeys(given) if spelling(label) not in known]


def unmatched(labels: Sequence[str], given: Sequence[str], kind: str, what: str) -> list[str]:
    """A sentence for the labels that each side lacks."""
    lacking, spare = others(labels, given), others(given, labels)
    hint = "; --predict-untested adds them to the trial" * (kind == "genotype")
    return [
        f"counted as unrelated, because they are not in the {what}: "
        f"{counted(len(lacking), kind)}, {listed(lacking, 30)}"
    ] * bool(lacking) + [
        f"not used, because they match no {kind} of the trial: "
        f"{counted(len(spare), 'label')} of the {what}, {listed(spare, 30)}{hint}"
    ] * bool(spare)


def spread(kernel: Float[np.ndarray, "m m"], matched: np.ndarray) -> Float[np.ndarray, "n n"]:
    """Extend a kernel between the `matched` labels to all of them.

    The others are unrelated to any, and have the mean diagonal.
    """
    if matched.all():
        return kernel
    whole = np.eye(len(matched)) * np.diagonal(kernel).mean()
    whole[np.ix_(matched, matched)] = kernel
    return whole


def naming(what: str, source: Any, read: Callable[[], Any]) -> Any:
    """Call `read()`, and say in any error which table it is about."""
    try:
        return read()
    except (ArgumentError, TrialError) as error:
        name = f" {quoted(os.fspath(source))}" if isinstance(source, str | os.PathLike) else ""
        raise TrialError(f"in the {what}{name}, {error}") from None
