"""What a column's contents say about it, whatever it is called."""

import copy
import functools
import re

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.formats.numbers import is_missing, numeric_share, rough
from jaxge.files.layout import Layout
from jaxge.files.reader.roles import dropped, other_roles
from jaxge.files.reader.table import Table


class Columns:
    """The evidence on a table's columns, gathered as it is asked for.

    Attributes:
        given: What is settled already.
        part: The column that names each row's sheet or file, if there are several.
        free: The columns that are neither dropped, nor given a role beside the labels and values.
        shares: The share of numbers in each; NaN in an empty one.
    """

    def __init__(self, table: Table, given: Layout) -> None:
        self.table, self.given, self.header = table, given, table.header
        self.rows, self.part = len(table.cells), [len(table.header) - 1] * (len(table.parts) > 1)
        taken = {*dropped(table, given), *other_roles(table, given)}
        self.free = [j for j in range(len(self.header)) if j not in taken]
        self.shares = {j: numeric_share(table.cells[:, j], given.missing) for j in self.free}
        self.shares |= dict.fromkeys(self.part, 0.0)
        self.numeric = dict.fromkeys(j for j in self.free if self.shares[j] >= 0.5)
        self.text = dict.fromkeys(j for j in self.free if self.shares[j] < 0.5)
        self.labels, self.levels = functools.cache(self._labels), functools.cache(self._levels)

    def of(self, table: Table, given: Layout) -> "Columns":
        """The same for one trait. What is known already is kept, if the rows and roles are."""
        if table is not self.table or given.trait_column:
            return Columns(table, given)
        own = copy.copy(self)
        own.given = given
        return own

    @property
    def asked(self) -> list[int]:
        """The column that is named as that of the values, if there is one."""
        given = self.given
        return self.of_name(
            given.value_column or "".join([] if given.trait_column else given.traits)
        )

    def of_name(self, name: str) -> list[int]:
        """The free columns of this name. A small block of statistics beside them may repeat it."""
        found = [j for j in self.table.lookup(name) if j in self.shares]
        return [j for j in found if self.filled(j) > 0.6] or found

    def _labels(self, j: int) -> list[str]:
        """A column's first few hundred distinct labels, without codes for a missing value."""
        cells = pd.unique(self.table.cells[:3000, j])
        cells = (cells if len(cells) >= 300 else pd.unique(self.table.cells[:, j]))[:300]
        return [self.table.parts[0].label(cell) for cell in cells if not is_missing(cell)]

    def _levels(self, *columns: int) -> int:
        """How many labels, or combinations of them, there are."""
        return int(self.table.joint(columns).max()) + 1

    def named(self, *roles: frozenset[str]) -> list[int]:
        """The free columns with a usual name for these roles; of `Site / Variety`, the first."""
        return [j for j in self.free if names.is_one_of(self.title(j), *roles)]

    def mentioning(self, *roles: frozenset[str]) -> list[int]:
        """The columns of labels with such a word in a longer name, as `Test location` has."""
        found = [j for j in self.free if names.mentions(self.title(j), *roles)]
        return [j for j in found if not names.is_plot(self.header[j]) and self._may_label(j)]

    def title(self, j: int) -> str:
        """The part of a heading that speaks of the rows."""
        return re.split(r"[\\/]", self.header[j])[0]

    def _may_label(self, j: int) -> bool:
        name = self.header[j]
        valued = re.search(r"\d", name) or names.names_trait(name) or names.summary_rank(name)
        return j in self.text or (not valued and self.is_whole(j) and self.recurs(j))

    def within(self, j: int, others: list[int]) -> bool:
        """Whether it is constant within each combination of the others."""
        return self.levels(j, *others) == self.levels(*others)

    def recurs(self, j: int) -> bool:
        """Whether its labels stand in two rows each, on average."""
        return self.levels(j) <= self.rows / 2 + 1

    def filled(self, j: int) -> float:
        """The share of rows with something in it, which is low in a column of remarks."""
        cells = self.table.cells[:: 1 + self.rows // 5000, j]
        return float(((cells != "") & ((cells != "NA") | (j in self.text))).mean())

    def is_whole(self, j: int) -> bool:
        """Whether it holds only whole numbers."""
        labels = self.labels(j)
        return bool(labels) and all(label.removesuffix(".0").isdecimal() for label in labels)

    def is_years(self, j: int) -> bool:
        """Whether a few years recur in it."""
        labels = self.labels(j)
        return 0 < len(labels) <= min(self.rows / 2, 130) and all(map(names.is_year, labels))

    def is_dates(self, j: int) -> bool:
        """Whether it holds dates, perhaps with times."""
        return j in self.text and all(re.match(names.DATE_PATTERN, t) for t in self.labels(j))

    def counts_rows(self, j: int) -> bool:
        """Whether it gives each row its own whole number, with hardly a gap."""
        numbers = rough(self.table.cells[:300, j])
        rising = self.rows > 4 and (np.diff(numbers) == 1).mean() > 0.7
        return bool(rising and self.levels(j) > 0.7 * self.rows)

    def counts_from_one(self, j: int) -> bool:
        """Whether its labels are 1, 2, 3 and so on, without a gap."""
        labels = {label.removesuffix(".0").lstrip("0") for label in self.labels(j)}
        return labels == {str(k + 1) for k in range(len(labels))}

    def is_plot(self, j: int) -> bool:
        """Whether its name or its labels, such as R1 and R2, make it a place in the field."""
        name = self.header[j]
        if j in self.text and names.is_one_of(name, names.ENTRY):
            return self.levels(j) > 0.9 * self.rows
        if names.key(name) in ("r", "b", "y"):
            return self.is_whole(j) and self.counts_from_one(j) and name not in self.given.traits
        labelled = (
            j in self.text
            and self.labels(j)[1:]
            and all(
                (parts := names.replicate_of(label)) and not parts[0] for label in self.labels(j)
            )
        )
        return names.is_plot(name) or bool(labelled and not names.describes_design(name))
