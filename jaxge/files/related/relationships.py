"""Relationships between genotypes: a matrix, a list of pairs, or else a pedigree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import spelling
from jaxge.files.related.described import Described
from jaxge.files.related.matching import others, positions, respellings
from jaxge.files.related.pedigree import MOST_ANCESTORS, Pedigree, pedigree


class Matrix(NamedTuple):
    """Relationships as they were given."""

    labels: list[str]
    values: Float[np.ndarray, "m m"]
    warnings: list[str]

    def among(self, labels: Sequence[str]) -> Float[np.ndarray, "n n"]:
        """The relationships between these labels, in their order."""
        places = positions(labels, self.labels, "genotype")
        return self.values[np.ix_(places, places)]


def relationships(table: Described, genotypes: Sequence[str]) -> Matrix | Pedigree:
    """Whichever of the three forms the table has."""
    if matrix := _square(table) or _pairs(table):
        renamed, said = respellings(genotypes, matrix.labels)
        labels = [renamed.get(label, label) for label in matrix.labels]
        return Matrix(labels, matrix.values, said)
    corner = table.cells[:50, :50].astype(object).ravel()
    few_values = len(pd.unique(corner)) < 6 or any(map(_is_fraction, corner))
    if len(table.columns) < 6 or not (numbers.numeric_share(corner) > 0.9 and few_values):
        return pedigree(table, genotypes)
    if len(table.rows) == len(table.columns):
        raise TrialError(
            "the rows and the columns have different labels: only the rows have "
            f"{listed(others(table.rows, table.columns), 4)}"
        )
    raise TrialError(
        f"there are {len(table.rows):,} rows and {len(table.columns):,} columns of values, so this "
        "is neither a square matrix nor a pedigree; markers go with --markers"
    )


def _is_fraction(cell: object) -> bool:
    text = str(cell)
    return numbers.is_number(text) and not text.lstrip("-").removesuffix(".0").isdecimal()


def _square(table: Described) -> Matrix | None:
    """With the labels also in the header, perhaps as R respells them; or, as GAPIT's, without."""
    rows, columns = table.rows, table.columns
    if (
        len(columns) == len(rows) + 1
        and all(map(numbers.is_number, columns))
        and any(map(_is_fraction, columns))
    ):
        return Matrix([table.corner, *rows], table.without_header().values(), [])
    if len(rows) != len(columns):
        return None
    renamed = respellings(rows, columns)[0]
    columns = [renamed.get(label, label) for label in columns]
    if not others(rows, columns):
        values = table.values()[:, positions(rows, columns, "row")]
        return Matrix(rows, np.where(np.isnan(values), values.T, values), [])
    numbered = all(label.lstrip("VX") == str(j + 1) for j, label in enumerate(columns))
    return Matrix(rows, table.values(), []) if numbered else None


def _pairs(table: Described) -> Matrix | None:
    """From lines of two labels and a value. A pair that is not listed is unrelated."""
    if len(table.columns) == 3 and not table.corner:  # R's row names
        table = Described(
            table.column(0),
            table.columns[1:],
            table.cells[:, 1:],
            table.columns[0],
            table.separator,
        )
    if len(table.columns) != 2:
        return None
    table = (
        table.without_header() if table.corner and numbers.is_number(table.columns[1]) else table
    )
    first, second = (
        np.array(list(map(spelling, side)), object) for side in (table.rows, table.column(0))
    )
    with_itself = set(first[first == second])
    values = table.only_columns([False, True])
    if not any(map(_is_fraction, values.cells[:, 0])) and not (
        1 < len(with_itself) == len(set(first)) and numbers.numeric_share(values.cells[:, 0]) > 0.9
    ):
        return None
    codes, labels = pd.factorize(np.column_stack([first, second]).ravel())
    if lacking := [label for label in labels if label not in with_itself]:
        raise TrialError(
            f"a list of pairs needs each genotype with itself, but lacks {listed(lacking)}"
        )
    if len(labels) > MOST_ANCESTORS:
        raise TrialError(f"there are {len(labels):,} genotypes; the limit is {MOST_ANCESTORS:,}")
    given, matrix = values.values()[:, 0], np.zeros((len(labels), len(labels)))
    low, high = np.sort(codes.reshape(-1, 2)).T
    matrix[low, high] = matrix[high, low] = given
    for k in np.flatnonzero(np.abs(matrix[low, high] - given) > 1e-3 * np.abs(given).max())[:1]:
        raise TrialError(
            f"the pair {quoted(first[k])} and {quoted(second[k])} is given twice, as "
            f"{given[k]:g} and {matrix[low[k], high[k]]:g}"
        )
    return Matrix(list(labels), matrix, [])
