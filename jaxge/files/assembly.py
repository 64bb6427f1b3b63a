"""From the rows of one trait to a table of cell means."""

import collections
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxge.files import names, numbers
from jaxge.files.errors import MAX_CELLS, TrialError, listed, quoted
from jaxge.files.grid import Cell
from jaxge.files.labelled import Labelled
from jaxge.files.roles import Layout
from jaxge.files.table import Sheet

Side = tuple[np.ndarray, list[str]]


def assemble(
    trait: str,
    sheet: Sheet,
    layout: Layout,
    columns: list[int],
    error_column: int | None,
    decimal: str | None,
    missing: Sequence[Cell],
) -> Labelled:
    """Label each value, and average the values that share a cell."""
    grid = replace(sheet.grid, notes=list(sheet.grid.notes), warnings=list(sheet.grid.warnings))
    sheet = _labelled_rows(replace(sheet, grid=grid), layout, columns)

    def read(columns: list[int]) -> np.ndarray:
        def place(k: int) -> str:
            return sheet.place(k // len(columns), columns[k % len(columns)])

        return numbers.parse(sheet.cells[:, columns].ravel(), place, grid, decimal, missing)

    values = read(columns)
    seen = ~np.isnan(values)
    if not seen.any():
        raise TrialError(f"{quoted(trait)} has no values")
    (rows, genotypes), (places, environments) = (
        _labels(sheet, side, columns) for side in (layout.genotype, layout.environment)
    )
    _check_size(genotypes, environments, len(values))
    for kind, labels in (("genotypes", genotypes), ("environments", environments)):
        grid.warnings += _lookalikes(kind, labels)

    shape = (len(genotypes), len(environments))
    cell, filled = pd.factorize((rows * shape[1] + places)[seen])
    counts = np.bincount(cell)
    means = np.bincount(cell, values[seen]) / counts
    error_df = int(seen.sum()) - len(counts)
    squares = np.square(values[seen] - means[cell]).sum()

    def table(of_cells: np.ndarray, elsewhere: float) -> np.ndarray:
        spread = np.full(shape, elsewhere, of_cells.dtype)
        spread.ravel()[filled] = of_cells
        return spread

    weights = None
    if error_column is not None:
        errors = read([error_column])
        if len(bad := np.flatnonzero(seen & ~(errors > 0))):
            raise TrialError(
                f"{sheet.place(bad[0], error_column)}: a standard error must be above 0"
            )
        weights = table(counts**2 / np.bincount(cell, np.square(errors[seen])), 0)
    return Labelled(
        table(means, np.nan),
        tuple(genotypes),
        tuple(environments),
        trait,
        replicates=table(counts.astype(np.int32), 0),
        error_variance=float(squares / error_df) if error_df else None,
        error_df=error_df,
        weights=weights,
        notes=(_described(sheet, layout), *dict.fromkeys(grid.notes)),
        warnings=tuple(grid.warnings),
    )


def _described(sheet: Sheet, layout: Layout) -> str:
    genotypes, environments = (
        " and ".join(
            quoted(sheet.header[j]) if sheet.header[j] else f"column {j + 1}" for j in side
        )
        or "the header"
        for side in (layout.genotype, layout.environment)
    )
    kind = "wide" if layout.across else "long"
    return f"{kind} table, genotypes in {genotypes}, environments in {environments}"


def _labelled_rows(sheet: Sheet, layout: Layout, columns: list[int]) -> Sheet:
    """Without a row of units or closing rows of means. Any other value needs its labels."""
    sides = [*layout.genotype, *layout.environment]
    blank = sheet.cells[:, sides] == ""
    keep = ~blank.any(1)
    for k in range(len(keep) - 1, 1, -1):
        label = next((str(c) for c in sheet.cells[k, sides] if names.is_summary(str(c))), None)
        if label is None or (keep[k] and not layout.across):
            break
        keep[k], blank[k] = False, False
        sheet.grid.warnings.append(
            f"line {sheet.lines[k]}, {quoted(label)}, was left out as a summary"
        )
    for k in np.flatnonzero(blank.any(1)).tolist():
        if any(map(numbers.is_number, sheet.cells[k, columns])):
            place = sheet.place(k, sides[int(np.argmax(blank[k]))])
            raise TrialError(
                f"{place} is empty, but the row has a value; every row "
                "needs its labels, so fill them down"
            )
    if blank.any():
        sheet.grid.notes.append(
            "skipped rows without labels or numbers, from line "
            f"{sheet.lines[np.argmax(blank.any(1))]}"
        )
    return sheet.only(keep)


def _labels(sheet: Sheet, side: list[int], columns: list[int]) -> Side:
    """Each value's number along one side of the table, and that side's labels."""
    if not side:
        labels = [sheet.header[j] for j in columns]
        if "" in labels:
            raise TrialError(f"column {columns[labels.index('')] + 1} has values but no header")
        if twice := [label for label, count in collections.Counter(labels).items() if count > 1]:
            raise TrialError(
                f"the header has {listed(twice)} more than once; give each column "
                "its own name, or put replicates in rows"
            )
        return np.tile(np.arange(len(columns)), len(sheet.cells)), labels
    parts = [sheet.codes(j) for j in side]
    codes, combinations = pd.MultiIndex.from_arrays([part[0] for part in parts]).factorize()
    pieces = [
        [part[1][k] for part, k in zip(parts, combination, strict=True)]
        for combination in combinations
    ]
    labels = [" ".join(piece) for piece in pieces]
    if len(set(labels)) < len(labels):
        labels = [" ".join(map(repr, piece)) for piece in pieces]
    return np.repeat(codes.astype(np.int64), len(columns)), labels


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


def _lookalikes(kind: str, labels: list[str]) -> list[str]:
    groups = collections.defaultdict(list)
    for label in labels:
        groups[" ".join(unicodedata.normalize("NFKC", label).casefold().split())].append(label)
    alike = [group for group in groups.values() if len(group) > 1]
    more = f" (and {len(alike) - 5} more such groups)" if len(alike) > 5 else ""
    shown = "; ".join(map(listed, alike[:5]))
    return [
        f"these {kind} differ only in case or spacing, and are kept apart: {shown}{more}"
    ] * bool(alike)
