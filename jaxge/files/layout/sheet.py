"""A header over a rectangle of cells, which remembers where each came from."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import Grid, spelling
from jaxge.files.layout import names


@dataclass(frozen=True)
class Sheet:
    """A table before its columns have roles.

    Attributes:
        grid: Gathers the notes and warnings.
        levels: For each column, its text in each row of the header.
        cells: The rows of data.
        lines: Each row's line in its file.
        parts: The grids that were stacked, and `origins` each row's number among them.
        part_column: The added column that names each row's sheet or file.
    """

    grid: Grid
    levels: list[tuple[str, ...]]
    cells: np.ndarray
    lines: np.ndarray
    parts: list[Grid]
    origins: np.ndarray
    part_column: str | None = None
    _codes: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False)

    @functools.cached_property
    def header(self) -> list[str]:
        """Each column's name."""
        return [" ".join(filter(None, level)) for level in self.levels]

    def name(self, column: int) -> str:
        """What a flag can call a column."""
        header = self.header[column]
        return header if header and self.header.count(header) == 1 else f"column {column + 1}"

    def line(self, row: int) -> str:
        """A row's place, in words."""
        part = self.parts[self.origins[row]]
        within = f" of {quoted(part.name)}" if len(self.parts) > 1 else ""
        return f"{'row' if part.has_header else 'line'} {self.lines[row]}{within}"

    def place(self, row: int, column: int) -> str:
        """A cell's place, in words."""
        name = quoted(self.header[column]) if self.header[column] else column + 1
        return f"{self.line(row)}, column {name}"

    def only(self, rows: np.ndarray) -> "Sheet":
        """The flagged rows."""
        if rows.all():
            return self
        return replace(
            self, cells=self.cells[rows], lines=self.lines[rows], origins=self.origins[rows]
        )

    def codes(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column as labels in order of first appearance, and each row's number among them."""
        if column not in self._codes:
            codes, distinct = pd.factorize(self.cells[:, column])
            written = [self.grid.label(cell) for cell in distinct]
            merged = pd.factorize(np.array(list(map(spelling, written)), object))[0]
            labels = [written[k] for k in np.unique(merged, return_index=True)[1]]
            if twins := set(map(spelling, set(written) - set(labels))):
                labels = [spelling(text) if spelling(text) in twins else text for text in labels]
                self.grid.notes.append(f"two Unicode forms of {listed(sorted(twins))} as one")
            self._codes[column] = merged[codes], labels
        return self._codes[column]

    def joint(self, columns: list[int]) -> np.ndarray:
        """Each row's number among the combinations of these columns' labels."""
        joint = np.zeros(len(self.cells), np.int64)
        for column in columns:
            codes, labels = self.codes(column)
            joint = pd.factorize(joint * len(labels) + codes)[0]
        return joint

    def distinct(self, columns: list[int]) -> int:
        """The number of those combinations."""
        return int(self.joint(columns).max(initial=-1)) + 1

    def has(self, column: int, label: str) -> np.ndarray:
        """Which rows have this label in this column."""
        codes, labels = self.codes(column)
        return np.array([spelling(written) == spelling(label) for written in labels], bool)[codes]

    def lookup(self, name: str) -> list[int]:
        """The columns of this name: exactly, apart from case and punctuation, or by number."""
        loose = names.key(name)
        return (
            [j for j, header in enumerate(self.header) if header == name.strip()]
            or [j for j, header in enumerate(self.header) if loose and names.key(header) == loose]
            or [j for j in range(len(self.header)) if loose == f"column{j + 1}"]
        )

    def column(self, name: str, flag: str) -> int:
        """The one column that a flag names."""
        matches = self.lookup(name)
        if len(matches) != 1:
            problem = "fits more than one column" if matches else "is not a column"
            raise TrialError(
                f"{flag} {quoted(name)} {problem}; the columns are {listed(self.header, 30)}"
            )
        return matches[0]
