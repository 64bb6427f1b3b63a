"""One trait's values, each with its genotype, its environment and its place in the file."""

import collections
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxge.files.errors import MAX_CELLS, TrialError, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import spelling
from jaxge.files.formats.numbers import Parsed
from jaxge.files.layout import names
from jaxge.files.layout.roles import Layout
from jaxge.files.layout.sheet import Sheet
from jaxge.files.layout.traits import Trait
from jaxge.files.request import Request


class Side(NamedTuple):
    """Each value's number along one side of the table, that side's labels, and their pieces."""

    codes: np.ndarray
    labels: list[str]
    pieces: list[tuple[str, ...]]


@dataclass(frozen=True)
class Records:
    """The cells of a trait's columns, row by row."""

    trait: Trait
    parsed: Parsed
    genotypes: Side
    environments: Side

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of genotypes and of environments."""
        return len(self.genotypes.labels), len(self.environments.labels)

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """Each value's position in the flattened table."""
        return self.genotypes.codes * self.shape[1] + self.environments.codes

    @property
    def shares_cells(self) -> bool:
        """Whether any cell has several values."""
        return bool(pd.Series(self.cells[~np.isnan(self.parsed.values)]).duplicated().any())

    def table(self, values: np.ndarray) -> np.ndarray:
        """The mean of each cell's values, leaving out NaN."""
        seen = ~np.isnan(values)
        cell, filled = pd.factorize(self.cells[seen])
        table = np.full(self.shape, np.nan)
        table.ravel()[filled] = np.bincount(cell, values[seen]) / np.bincount(cell)
        return table


def find_records(trait: Trait, layout: Layout, request: Request) -> Records:
    """Parse a trait's values, and give each its genotype and its environment.

    Columns with the same header stay apart, for `check_header` to refuse.
    """
    heads = trait.heads
    none: list[tuple[str, ...]] = [()] * len(heads)
    genotypes = _side(trait, layout.genotype, none if layout.genotype else heads)
    environments = _side(trait, layout.environment, heads if layout.genotype else none)
    _check_size(genotypes.labels, environments.labels, len(genotypes.codes))
    return Records(trait, parsed(trait.sheet, trait.columns, request), genotypes, environments)


def parsed(sheet: Sheet, columns: list[int], request: Request) -> Parsed:
    """These columns as numbers. Each file has its own decimal mark."""
    by_part = []
    for number, part in enumerate(sheet.parts):
        rows = sheet.only(sheet.origins == number)

        def place(k: int, rows: Sheet = rows) -> str:
            return rows.place(k // len(columns), columns[k % len(columns)])

        by_part.append(
            numbers.parse(rows.cells[:, columns].ravel(), place, part.separator, request)
        )
    values, signs, notes, warnings, errors = zip(*by_part, strict=True)
    return Parsed(
        np.concatenate(values),
        np.concatenate(signs),
        [note for part_notes in notes for note in part_notes],
        [warning for part_warnings in warnings for warning in part_warnings],
        next(filter(None, errors), None),
    )


def labelled_rows(
    trait: Trait, layout: Layout, request: Request
) -> tuple[np.ndarray, list[str], list[str]]:
    """Which rows have all their labels, with notes and warnings on the others.

    A row with a value but a blank label is refused, unless it is named as a summary.
    """
    sheet, sides = trait.sheet, layout.labels
    blank = sheet.cells[:, sides] == ""
    notes: list[str] = []
    warnings, valued = [], []
    for k in np.flatnonzero(blank.any(1)).tolist():
        if label := next((str(c) for c in sheet.cells[k, sides] if names.is_summary(str(c))), None):
            warnings.append(f"{sheet.line(k)}, {quoted(label)}, was left out as a summary")
        elif any(map(numbers.is_value, sheet.cells[k, trait.columns])):
            valued.append(k)
        elif not notes:
            notes.append(f"skipped rows without labels or numbers, from {sheet.line(k)}")
    if valued:
        first, choices = valued[0], {}
        if first and not request.fill_down and not (len(valued) == 1 and first == len(blank) - 1):
            choices["If a blank repeats the label above it"] = {"fill_down": True}
        if len(valued) <= 10 and len(sheet.parts) == 1:
            lines = [*request.drop_lines, *sheet.lines[valued].tolist()]
            choices["To leave such rows out"] = {"drop_lines": lines}  # type: ignore[dict-item]
        place = sheet.place(first, sides[int(np.argmax(blank[first]))])
        raise TrialError(f"{place} is empty, but the row has a value and needs its labels", choices)
    return ~blank.any(1), notes, warnings[:10]


def check_header(trait: Trait) -> None:
    """Refuse a wide table in which a column has no name, or shares one."""
    if trait.replicates or len(trait.columns) == 1:
        return
    if () in trait.heads:
        unnamed = [j for j, head in zip(trait.columns, trait.heads, strict=True) if not head]
        raise TrialError(
            f"column {unnamed[0] + 1} has values but no header",
            {"To leave it out": {"drop_columns": [f"column {j + 1}" for j in unnamed]}},
        )
    counts = collections.Counter(spelling(" ".join(head)) for head in trait.heads)
    if twice := [label for label, count in counts.items() if count > 1]:
        raise TrialError(
            f"the header has {listed(twice)} more than once",
            {
                "If such columns are replicates": {"across": "replicate"},
                "If the next line belongs to the header": {
                    "header_rows": len(trait.sheet.levels[-1]) + 1
                },
            },
        )


def _side(trait: Trait, columns: list[int], heads: list[tuple[str, ...]]) -> Side:
    """The genotypes or the environments, labelled by these columns and these headers together."""
    sheet = trait.sheet
    rows = sheet.joint(columns)
    first = np.unique(rows, return_index=True)[1]
    parts = [sheet.codes(j) for j in columns]
    down = [tuple(labels[codes[k]] for codes, labels in parts) for k in first]
    apart = heads if trait.replicates or not any(heads) else list(enumerate(heads))
    along, _ = pd.factorize(pd.Series(apart, dtype=object))
    if len(down) * (along.max() + 1) > MAX_CELLS:
        raise TrialError(f"the table has more than the limit of {MAX_CELLS:,} cells")
    named = [heads[k] for k in np.unique(along, return_index=True)[1]]
    # The year comes last, whether it is in the header or in a column.
    dated = bool(down[0]) and all(names.is_year(key[-1]) for key in down)
    pieces = [(*head, *key) if dated else (*key, *head) for key in down for head in named]
    labels = [" ".join(piece) for piece in pieces]
    if len(set(labels)) < len(set(pieces)):
        labels = [" ".join(map(repr, piece)) for piece in pieces]
    return Side(np.add.outer(rows * len(named), along).ravel(), labels, pieces)


def _check_size(genotypes: list[str], environments: list[str], values: int) -> None:
    n, p = len(genotypes), len(environments)
    if n * p > MAX_CELLS:
        raise TrialError(
            f"{n:,} genotypes by {p:,} environments is more than the limit of {MAX_CELLS:,} cells; "
            "check that --genotype and --environment do not name a column of plot numbers"
        )
    for flag, count in (("--genotype", n), ("--environment", p)):
        if count == values > 3 and min(n, p) > 1:
            raise TrialError(
                f"every row has its own {flag[2:]}, as with plot numbers; "
                f"name the right column with {flag}"
            )


def rescaled(records: Records, request: Request) -> Records:
    """With the environments that `scale` names multiplied by their factors."""
    if not request.scale:
        return records
    labels, factors = records.environments.labels, np.ones(records.shape[1])
    for label, factor in request.scale.items():
        if label not in labels:
            raise TrialError(
                f"--scale names {quoted(label)}; the environments are {listed(labels)}"
            )
        factors[labels.index(label)] = factor
        records.trait.sheet.grid.notes += [f"{quoted(label)} times {factor:g}"] * (factor != 1)
    values = records.parsed.values * factors[records.environments.codes]
    return replace(records, parsed=records.parsed._replace(values=values))
