"""Which rows of a grid are its header."""

import itertools
import re
from dataclasses import replace

import numpy as np

from jaxge.files import names
from jaxge.files.errors import TrialError
from jaxge.files.formats.grid import Cell, Grid
from jaxge.files.formats.numbers import is_missing, is_number, is_value, rough
from jaxge.files.layout import Layout
from jaxge.files.reader.cutting import header_levels

# How many rows and columns are looked at, and how far down a header may stand.
_SAMPLE, _LOWEST = 80, 50


def with_header(grid: Grid, given: Layout) -> Layout:
    """With `skip` and `header_rows`."""
    rows, count = grid.filled(given.skip)[:_SAMPLE], given.header_rows
    if not rows:
        raise TrialError(
            f"there is nothing after line {given.skip}" if given.skip else "the file is empty"
        )
    if (grid.has_header and not given.skip) or (given.skip is not None and count is not None):
        return replace(given, skip=given.skip or 0, header_rows=1 if count is None else count)
    top = _Top(grid, rows, given)
    if count == 0:
        # A first row with holes is as long as the others, though less is filled.
        heading = [next(k for k in rows if k in top.wide or (grid.sizes[k] > 1 and top.numbers(k)))]
    else:
        heading = [top.main()]
        while count is None and top.continues(heading):
            heading.append(rows[rows.index(heading[-1]) + 1])
        while len(heading) < (count or 3) and top.stands_over(heading, surely=bool(count)):
            heading.insert(0, heading[0] - 1)
    skip = grid.lines[heading[0]] - 1
    return replace(given, skip=skip, header_rows=len(heading) if count is None else count)


def _has_decimals(cell: Cell) -> bool:
    return is_number(cell) and bool(re.search("[.,]", cell) if isinstance(cell, str) else cell % 1)


class _Top:
    """The first rows of a grid, each compared with the columns of numbers further down."""

    def __init__(self, grid: Grid, rows: list[int], given: Layout) -> None:
        self.grid, self.rows, self.given = grid, rows, given
        self.below = [k for k in rows[len(rows) // 2 :] if grid.sizes[k] > 1] or rows
        self.usual = int(np.median([grid.sizes[k] for k in self.below]))
        self.wide = [k for k in rows if grid.sizes[k] >= max(2, 0.75 * self.usual - 0.5)]
        if not self.wide:
            raise TrialError("no line has more than one field; name the separator with --separator")
        lower = itertools.zip_longest(*(grid.rows[k][:_SAMPLE] for k in self.below), fillvalue="")
        self.columns = [[c for c in column if not self.absent(c)] for column in lower]
        counts = [(sum(map(is_value, cells)), len(cells)) for cells in self.columns]
        self.numeric = [j for j, (values, size) in enumerate(counts) if 2 * values >= size > 0]

    def absent(self, cell: Cell) -> bool:
        return is_missing(cell) or cell in self.given.missing

    def over_numbers(self, k: int) -> dict[int, Cell]:
        row = self.grid.rows[k]
        return {j: row[j] for j in self.numeric if j < len(row) and not self.absent(row[j])}

    def numbers(self, k: int) -> dict[int, Cell]:
        return {j: cell for j, cell in self.over_numbers(k).items() if is_value(cell)}

    def names_roles(self, k: int) -> bool:
        asked = set(map(names.key, (*self.given.genotype, *self.given.environment)))
        roles = (names.GENOTYPE, names.LINE, *names.PLACES[:2])
        texts = [cell for cell in self.grid.rows[k][:_SAMPLE] if isinstance(cell, str) and cell]
        return any(names.key(text) in asked or names.is_one_of(text, *roles) for text in texts)

    def counts(self, k: int) -> bool:
        """Whether a row's numbers are years in order, or count 1, 2, 3 and perhaps again."""
        cells = list(self.numbers(k).values())
        steps = np.diff(values := rough(cells))
        if len(cells) > 1 and all(names.is_year(self.grid.label(cell)) for cell in cells):
            return bool(np.abs(steps).max() <= 3 or np.isnan(steps).any())
        return len(cells) > 2 and values[1] == 2 and bool(((steps == 1) | (values[1:] == 1)).all())

    def heads(self, k: int) -> bool:
        """Whether a row has words, years or a count where those below have values."""
        numbers = self.numbers(k)
        words = len(self.over_numbers(k)) - len(numbers)
        plain = [cell for cell in numbers.values() if not names.is_year(self.grid.label(cell))]
        whole = not any(map(_has_decimals, plain))
        return (words > 0 and words >= len(plain) * (1 if whole else 4)) or self.counts(k)

    def main(self) -> int:
        """The row that names the columns."""
        grid, wide = self.grid, self.wide[:_LOWEST]
        heading = [k for k in wide if self.heads(k) or not self.numeric]
        data = [k for k in wide if k not in heading and self.numbers(k)]
        named = [k for k in wide if self.names_roles(k) and (k in heading or k == wide[0])]
        named = [k for k in named if grid.sizes[k] >= min(3, self.usual)]
        end = next((k for k in data if not named or k > named[0]), len(grid.rows))
        if not (above := [k for k in named or heading if k < end]):
            return self._numbered(end if data else wide[0])
        # A title may be as wide as the table, and then the header follows it.
        main = max(above, key=lambda k: (len(set(grid.rows[k]) - {""}), -k if named else k))
        shapes = [self._shape(k) for k in self.below]
        for k in [k for k in data if k < main and grid.sizes[k] > 2 and self._shape(k) in shapes]:
            if self.given.skip is None:
                raise TrialError(
                    f"line {grid.lines[k]} is like the data, but stands above what seems to be the "
                    f"header, on line {grid.lines[main]}",
                    {"If all above the header are titles": {"skip": grid.lines[main] - 1}},
                )
        return main if self.numeric else above[0]

    def _shape(self, k: int) -> list[tuple[int, bool]]:
        return [(j, is_value(c)) for j, c in enumerate(self.grid.rows[k]) if not is_missing(c)]

    def _numbered(self, k: int) -> int:
        """A first row of numbers is a header if they are whole, and unlike those below them."""
        row, numbers, near = self.grid.rows[k], self.numbers(k), []
        for j, head in zip(numbers, rough(list(numbers.values())), strict=True):
            low, middle, high = np.nanquantile([*rough(self.columns[j]), np.nan], [0, 0.5, 1])
            near.append(abs(head - middle) <= 2.5 * (high - low) + 0.1 * abs(middle))
        unlike = row[0] == "" or not (self._shares_a_label(k) or np.mean(near or [0]) > 0.5)
        if self.given.header_rows or (unlike and not any(map(_has_decimals, row))):
            return k
        raise TrialError(
            f"line {self.grid.lines[k]} holds values like the lines below it, so there seems to be "
            "no header. Add a line that names the columns",
            {
                "If the first line is data": {"header_rows": 0},
                "If the first line is the header": {"header_rows": 1},
            },
        )

    def _shares_a_label(self, k: int) -> bool:
        labels = {*enumerate(self.grid.rows[k][:_SAMPLE])}
        labels = {(j, cell) for j, cell in labels if cell != "" and j not in self.numeric}
        return any(labels & {*enumerate(self.grid.rows[i][:_SAMPLE])} for i in self.rows if i > k)

    def continues(self, heading: list[int]) -> bool:
        """Whether the next row belongs to the header too, as one of years, units or remarks."""
        grid, rest = self.grid, self.rows[self.rows.index(heading[-1]) + 1 :]
        # A row of data with a slip in its only value shares a label with those below.
        if len(rest) < 3 or self._shares_a_label(k := rest[0]):
            return False
        corner, tells = grid.label(grid.rows[k][0]), self._tells([*heading, k], heading)
        if not self.numbers(k):
            # One word beside a label is a slip in a value, unless either is plainly a heading.
            words = [str(cell) for cell in self.over_numbers(k).values()]
            plain = names.describes_design(corner) or re.search(r"\D/\D|^\W*%\W*$", " ".join(words))
            return len(words) > 1 or bool(words and plain) or (tells and not corner)
        unlabelled = grid.rows[heading[-1]][0] == "" or names.describes_design(corner)
        return self.heads(k) and (not corner or (unlabelled and tells))

    def stands_over(self, heading: list[int], surely: bool) -> bool:
        """Whether the row above spans the columns of values, as a title does not."""
        k = heading[0] - 1
        spans = k in self.rows and any(self.grid.rows[k][1:])
        return spans and (surely or self._tells([k, *heading], heading))

    def _tells(self, rows: list[int], fewer: list[int]) -> bool:
        """Whether a header of these rows tells more columns apart than one of the `fewer` does."""
        width = max(len(self.grid.rows[k]) for k in rows)
        more, less = (
            {level for level in header_levels(self.grid, heading, width)[1:] if any(level)}
            for heading in (rows, fewer)
        )
        return len(more) > len(less)
