"""Relationships between genotypes: a labelled matrix, a list of pairs, or a pedigree."""

import graphlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import Grid, spelling
from jaxge.files.related.matching import Described, others, positions

# A bound on memory: the relationship matrix of this many takes 1.8 GB.
MOST_ANCESTORS = 15_000


class Matrix(NamedTuple):
    """Relationships as they were given."""

    labels: list[str]
    values: Float[np.ndarray, "m m"]

    def among(self, labels: Sequence[str]) -> Float[np.ndarray, "n n"]:
        """The relationships between these labels, in their order."""
        places = positions(labels, self.labels, "genotype")
        return self.values[np.ix_(places, places)]


class Pedigree(NamedTuple):
    """Each one's known parents. `labels` are in the trial, or else have no offspring."""

    labels: list[str]
    parents: dict[str, tuple[str, ...]]

    def among(self, labels: Sequence[str]) -> Float[np.ndarray, "n n"]:
        """The numerator relationship matrix, by the tabular method.

        With parents before their offspring, and s and d the parents of k,

            A[k, j] = (A[s, j] + A[d, j]) / 2 for each earlier j,  A[k, k] = 1 + A[s, d] / 2

        An unknown parent adds nothing.
        """
        needed, waiting = {}, list(map(spelling, labels))
        while waiting:
            if (name := waiting.pop()) not in needed:
                needed[name] = self.parents.get(name, ())
                waiting += needed[name]
        if len(needed) > MOST_ANCESTORS:
            raise TrialError(
                f"the genotypes and their ancestors number {len(needed):,}, and the limit is "
                f"{MOST_ANCESTORS:,}; leave out the oldest generations"
            )
        try:
            order = graphlib.TopologicalSorter(needed).static_order()
            place = {name: k for k, name in enumerate(order)}
        except graphlib.CycleError as error:
            circle = error.args[1]
            raise TrialError(f"{quoted(circle[0])} is its own ancestor: {listed(circle)}") from None
        a = np.zeros((len(place), len(place)))
        for name, k in place.items():
            parents = [place[parent] for parent in needed[name]]
            a[k, :k] = a[:k, k] = a[parents, :k].sum(0) / 2
            a[k, k] = 1 + (a[tuple(parents)] / 2 if len(parents) == 2 else 0)
        rows = [place[spelling(label)] for label in labels]
        return a[np.ix_(rows, rows)]


def relationships(table: Described, genotypes: Sequence[str]) -> Matrix | Pedigree:
    """Whichever of the three forms the table has."""
    square = len(table.rows) == len(table.columns)
    if square and not others(table.rows, table.columns):
        return Matrix(table.rows, table.values()[:, positions(table.rows, table.columns, "row")])
    if len(table.columns) == 2:
        lines = [[table.corner, *table.columns]] + [
            [label, *map(Grid([], []).label, rest)]
            for label, rest in zip(table.rows, table.cells.tolist(), strict=True)
        ]
        below = {cell for line in lines[1:] for cell in line}
        headed = not (below | {*genotypes, "0"}) & (set(lines[0]) - {""})
        lines = [list(map(spelling, line)) for line in lines[headed:]]
        with_itself = sum(line[0] == line[1] for line in lines)
        is_list = 1 < with_itself == len({line[0] for line in lines})
        return _pairs(lines, table.separator) if is_list else _pedigree(lines, genotypes)
    if square:
        raise TrialError(
            "the rows and the columns have different labels: only the rows have "
            f"{listed(others(table.rows, table.columns), 4)}"
        )
    raise TrialError(
        f"there are {len(table.rows):,} rows and {len(table.columns):,} columns of values, so this "
        "is neither a square matrix nor a pedigree of three columns; markers go with --markers"
    )


def _pairs(lines: list[list[str]], separator: str | None) -> Matrix:
    """The matrix from lines of two labels and a value. A pair that is not listed is unrelated."""
    cells = np.array(lines, object)
    codes, labels = pd.factorize(cells[:, :2].ravel())
    if len(labels) > MOST_ANCESTORS:
        raise TrialError(f"there are {len(labels):,} genotypes; the limit is {MOST_ANCESTORS:,}")
    given = Described(list(cells[:, 0]), ["value"], cells[:, 2:], "", separator).values()[:, 0]
    values = np.zeros((len(labels), len(labels)))
    values[codes[1::2], codes[::2]] = given
    values[codes[::2], codes[1::2]] = given
    return Matrix(list(labels), values)


def _pedigree(lines: list[list[str]], genotypes: Sequence[str]) -> Pedigree:
    """The pedigree from lines of a genotype and its two parents."""

    def is_known(label: str) -> bool:
        unknown = numbers.is_missing(label) or label.casefold() in ("0", "unknown")
        return label in grown or not unknown

    grown = set(map(spelling, genotypes))
    parents: dict[str, tuple[str, ...]] = {}
    for name, *both in lines:
        known = tuple(sorted(filter(is_known, both)))
        if parents.setdefault(name, known) != known:
            raise TrialError(
                f"{quoted(name)} is there twice, with other parents; the columns must be the "
                "genotype and then its two parents"
            )
    ancestors = dict.fromkeys(parent for known in parents.values() for parent in known)
    every = dict.fromkeys([*parents, *ancestors])
    return Pedigree([name for name in every if name in grown or name not in ancestors], parents)
