"""A header over a rectangle of cells, which remembers where each came from."""

import collections
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import Grid, spelling


def joint(*codes: np.ndarray) -> np.ndarray:
    """Each entry's number among the combinations of these codes, in order of first appearance."""
    together, size = np.zeros(len(codes[0]), np.int64), 1
    for each in codes:
        together, size = together * (count := int(each.max(initial=0)) + 1) + each, size * count
        if size > 2**31:
            together, size = pd.factorize(together)[0], len(together)
    return pd.factorize(together)[0]


def distinct(*codes: np.ndarray) -> int:
    """The number of those combinations."""
    return int(joint(*codes).max(initial=-1)) + 1


@dataclass(frozen=True)
class Table:
    """The rows of data, before their columns have roles.

    Attributes:
        levels: For each column, its text in each row of the header.
        cells: The rows of data.
        lines: Each row's line in its file.
        parts: The grids that were stacked, and `origins` each row's number among them.
        notes: What was understood, and `warnings` what deserves a look.
        units: For each column's levels, its text in the last of several lines of header.
    """

    levels: list[tuple[str, ...]]
    cells: np.ndarray
    lines: np.ndarray
    parts: list[Grid]
    origins: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    units: dict[tuple[str, ...], str] = field(default_factory=dict)
    _codes: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False)

    @functools.cached_property
    def header(self) -> list[str]:
        """Each column's heading."""
        return [" ".join(filter(None, level)) for level in self.levels]

    @functools.cached_property
    def _index(self) -> dict[tuple[str, str], list[int]]:
        index = collections.defaultdict(list)
        for j, header in enumerate(self.header):
            index["exact", header].append(j)
            index["loose", names.key(header)].append(j)
            index["number", f"column{j + 1}"].append(j)
        return dict(index)

    def name(self, column: int) -> str:
        """What a flag can call a column."""
        header = self.header[column]
        alone = header and len(self._index["exact", header]) == 1
        return header if alone else f"column {column + 1}"

    def names(self, columns: Iterable[int]) -> list[str]:
        """The same for several."""
        return list(map(self.name, columns))

    def lookup(self, name: str) -> list[int]:
        """The columns of this name: exactly, apart from case and punctuation, or by number."""
        keys = ("exact", name.strip()), ("loose", names.key(name)), ("number", names.key(name))
        return next((self._index[key] for key in keys if key[1] and key in self._index), [])

    def column(self, name: str, flag: str) -> int:
        """The one column that a flag names."""
        if len(matches := self.lookup(name)) != 1:
            problem = "fits more than one column" if matches else "is not a column"
            raise TrialError(
                f"{flag} {quoted(name)} {problem}; the columns are {listed(self.header, 30)}"
            )
        return matches[0]

    def columns(self, given: Iterable[str | None], flag: str = "") -> list[int]:
        """The same for several."""
        return [self.column(name, flag) for name in given if name]

    def line(self, row: int) -> str:
        """A row's place, in words."""
        part = self.parts[self.origins[row]]
        within = f" of {quoted(part.name)}" if len(self.parts) > 1 else ""
        return f"{'row' if part.has_header else 'line'} {self.lines[row]}{within}"

    def place(self, row: int, column: int) -> str:
        """A cell's place, in words."""
        name = quoted(self.header[column]) if self.header[column] else column + 1
        return f"{self.line(row)}, column {name}"

    def only(self, rows: np.ndarray, *notes: str) -> "Table":
        """The flagged rows, with notes on that if it leaves any out."""
        if rows.all():
            return self
        kept = {name: getattr(self, name)[rows] for name in ("cells", "lines", "origins")}
        return replace(self, **kept, notes=(*self.notes, *notes))

    def codes(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Each row's number among a column's labels, and those in order of first appearance."""
        if column not in self._codes:
            codes, cells = pd.factorize(self.cells[:, column])
            labels = list(map(self.parts[0].label, cells))
            merged, spelled = pd.factorize(np.array(list(map(spelling, labels)), object))
            labels = labels if len(spelled) == len(labels) else spelled.tolist()
            self._codes[column] = merged[codes], labels
        return self._codes[column]

    def joint(self, columns: Iterable[int]) -> np.ndarray:
        """Each row's number among the combinations of these columns' labels."""
        return joint(0 * self.lines, *(self.codes(j)[0] for j in columns))

    def has(self, column: int, label: str) -> np.ndarray:
        """Which rows have this label in this column."""
        codes, labels = self.codes(column)
        return np.array([spelling(written) == spelling(label) for written in labels], bool)[codes]
