"""What a column's contents say about it, whatever it is called.

The shares and counts here are judgements about how trials are usually written down. The options of
`read_trials` override the roles that are guessed from them.
"""

import functools

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError
from jaxge.files.formats.numbers import is_missing, numeric_share
from jaxge.files.layout import names
from jaxge.files.layout.sheet import Sheet
from jaxge.files.request import Request


class Columns:
    """The evidence about a sheet's columns, gathered as it is asked for."""

    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet, self.header, self.rows = sheet, sheet.header, len(sheet.cells)
        self.all = range(len(self.header))
        self.missing = request.missing
        self.labels = functools.cache(self._labels)

    @functools.cached_property
    def shares(self) -> list[float]:
        """The share of numbers in each column; NaN in an empty one."""
        return [
            0.0 if name == self.sheet.part_column else numeric_share(column, self.missing)
            for name, column in zip(self.header, self.sheet.cells.T, strict=True)
        ]

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The columns of numbers."""
        return [j for j in self.all if self.shares[j] >= 0.5]

    @functools.cached_property
    def naming(self) -> list[int]:
        """The column that names each row's trait, if there is one."""
        named = names.matching(self.header, names.TRAIT_NAME)
        return [j for j in named if self.shares[j] < 0.5][:1]

    @functools.cached_property
    def text(self) -> list[int]:
        """The columns of text, apart from any that names traits."""
        return [
            j
            for j in self.all
            if self.shares[j] < 0.5 and not names.is_one_of(self.header[j], names.TRAIT_NAME)
        ]

    @functools.cached_property
    def label_column(self) -> int:
        """The first column, unless it only counts the rows and labels follow it."""
        first = next((j for j in self.all if self.header[j] or self.labels(j)), 0)
        counts = names.is_counter(self.header[first]) or self.counts_rows(first)
        labels_follow = first not in self.text and first + 1 in self.text
        return first + (labels_follow and counts and not self.is_years(first))

    def _labels(self, j: int) -> list[str]:
        """A column's first few hundred distinct labels, without the blank."""
        distinct = pd.unique(self.sheet.cells[:, j])[:300]
        return [self.sheet.grid.label(cell) for cell in distinct if cell != ""]

    def levels(self, *columns: int) -> int:
        """How many labels, or combinations of them, there are."""
        return self.sheet.distinct(list(columns))

    def is_whole(self, j: int) -> bool:
        """Whether it holds only whole numbers."""
        present = [label for label in self.labels(j) if not is_missing(label)]
        return bool(present) and all(label.removesuffix(".0").isdecimal() for label in present)

    def is_plot(self, j: int) -> bool:
        """Whether it places or numbers plots. Names that recur under `id` are no such numbers."""
        entries = j in self.text and names.is_one_of(self.header[j], names.ENTRY)
        return names.is_plot(self.header[j]) and not (entries and self.levels(j) < 0.9 * self.rows)

    def in_every_part(self, j: int) -> bool:
        """Whether each of the stacked files or sheets has something in it."""
        return len(set(self.sheet.origins[self.sheet.cells[:, j] != ""])) == len(
            set(self.sheet.origins)
        )

    def is_years(self, j: int) -> bool:
        """Whether a few years recur in it."""
        labels = self.labels(j)
        return 0 < len(labels) <= min(self.rows / 2, 130) and all(map(names.is_year, labels))

    def is_full(self, j: int) -> bool:
        """Whether nearly every row has a label in it, as a column of remarks does not."""
        return bool((self.sheet.cells[:, j] == "").mean() < 0.1)

    def counts_rows(self, j: int) -> bool:
        """Whether it gives each row its own whole number, with hardly a gap."""
        if self.rows < 5 or not self.is_whole(j) or self.levels(j) != self.rows:
            return False
        numbers = pd.to_numeric(self.sheet.cells[:, j], errors="coerce")
        return bool((np.diff(numbers) == 1).mean() > 0.75)

    def counts_replicates(self, j: int) -> bool:
        """Whether its labels are 1, 2, 3 or R1, R2, R3 or the like."""
        labels = self.labels(j)
        if not 1 < len(labels) <= 12 or not all(map(names.is_replicate_label, labels)):
            return False
        return not self.is_whole(j) or self.counts_from_one(j)

    def counts_from_one(self, j: int) -> bool:
        """Whether its labels are 1, 2, 3 and so on, without a gap."""
        labels = {label.removesuffix(".0").lstrip("0") for label in self.labels(j)}
        return labels == {str(k + 1) for k in range(len(labels))}

    def within(self, j: int, others: list[int]) -> bool:
        """Whether it is constant within each combination of the others."""
        return self.levels(j, *others) == self.levels(*others)

    def is_crossed(self, j: int, others: list[int]) -> bool:
        """Whether numbers in it are laid out by a design, and not measured.

        A design's codes come in runs, or each comes about equally often with each of the others.
        """
        if not self.is_whole(j) or not 1 < self.levels(j) <= self.rows / 3:
            return False
        codes = self.sheet.codes(j)[0]
        in_runs = np.count_nonzero(np.diff(codes)) < self.levels(j)
        pairs = np.bincount(self.sheet.joint([j, *others]))
        filled = len(pairs) / (self.levels(j) * self.levels(*others))
        even = (
            filled > 0.7
            and pairs.std() < 0.25 * pairs.mean()
            and np.bincount(codes).min() > self.rows / self.levels(j) / 2
        )
        return bool(even or (in_runs and not self.within(j, others) and filled > 0.3))

    def check_not_merged(self, labels: list[int]) -> None:
        """Refuse a column that names only the first row of each group, as merged cells do."""
        rows = self.sheet.joint(labels)
        repeats = self.rows - self.levels(*labels)
        for j in self.all:
            written = self.sheet.cells[:, j] != ""
            is_label = j in self.text or self.is_years(j)
            if not (repeats and is_label and written[0] and 1 < written.sum() <= self.rows / 2):
                continue
            if (written[1:] & written[:-1]).sum() > written.sum() / 2:
                continue
            if len(pd.unique(np.cumsum(written) * self.rows + rows)) > self.rows - 0.8 * repeats:
                raise TrialError(
                    f"{self.sheet.place(int(np.argmin(written)), j)} is empty, as under merged "
                    "cells, and rows need that label to tell them apart",
                    {
                        "If a blank repeats the label above it": {"fill_down": True},
                        "To ignore that column": {"drop_columns": [self.sheet.name(j)]},
                    },
                )

    def factors(self, beside: list[int]) -> list[int]:
        """The other columns that hold labels, not measurements or places in the field."""
        roles = (names.GENOTYPE, names.ENVIRONMENT, names.YEAR)

        def is_factor(j: int) -> bool:
            if j in self.text:
                return self.is_full(j)
            if not (self.is_whole(j) and self.is_full(j)):
                return False
            named = names.is_one_of(self.header[j], *roles) and len(names.key(self.header[j])) > 1
            measured = names.names_trait(self.header[j])
            return named or self.is_years(j) or (not measured and self.is_crossed(j, beside))

        return [j for j in self.all if j not in beside and not self.is_plot(j) and is_factor(j)]

    def crossing(self, labels: list[int], taken: set[int] | None = None) -> list[int]:
        """The factors that vary within these labels, and recur."""
        return [
            j
            for j in self.factors(labels)
            if j not in (taken or ()) and not self.within(j, labels) and self.levels(j) < self.rows
        ]
