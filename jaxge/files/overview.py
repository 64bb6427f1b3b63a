"""How a file was understood, as plain text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxge.files.errors import counted, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.formats.numbers import is_missing
from jaxge.files.layout import Layout
from jaxge.files.pipeline import Reading
from jaxge.files.reader.roles import dropped
from jaxge.files.reader.table import Table
from jaxge.files.trial_table import TrialTable

# What fits a terminal: the columns listed in full, the side of the corner that is shown, and the
# rows and columns of the map of holes.
_COLUMNS, _CORNER, _MAP = 40, 6, (20, 60)


def columns(sheet: Table, given: Layout, readings: list[Reading]) -> str:
    """Each column's role, if there are readings, and what it holds."""
    table, roles = Columns(sheet, Layout(missing=given.missing)), dict[int, str]()
    for found, layout in ((each.records.roles, each.records.layout) for each in readings):
        roles |= dict.fromkeys(dropped(sheet, layout), "left out")
        roles |= found.other | dict.fromkeys(found.values, "values")
        roles |= dict.fromkeys(found.genotype, "genotype")
        roles |= dict.fromkeys(found.environment, "environment")
    shown = [j for j in table.free if sheet.header[j] or table.labels(j)]
    # Of a very wide table, the last columns and those without values matter most.
    brief = [
        j
        for k, j in enumerate(shown)
        if len(shown) <= _COLUMNS or k < 10 or k >= len(shown) - 5 or roles.get(j) != "values"
    ][: 2 * _COLUMNS]
    rows = [["Column", "Role", "Holds"]]
    for j in brief:
        kind = "number" if j in table.numeric else "label"
        first = ", ".join(map(quoted, table.labels(j)[:3]))
        absent = sum(map(is_missing, sheet.codes(j)[1]))
        holds = f"{counted(table.levels(j) - absent, 'different ' + kind)}: {first}"
        role = roles.get(j, "not used") if readings else "?"
        rows.append([_text(sheet.name(j)), role, holds if table.labels(j) else "nothing"])
    more = f"\n  and {counted(len(shown) - len(brief), 'more column')}" * (len(shown) > len(brief))
    return f"\n{_aligned(rows, right=False)}{more}"


def trait(reading: Reading) -> str:
    """The size, the layout as flags, the first rows and columns, and the holes."""
    table = reading.table
    corner = [["", *map(_text, table.environments[:_CORNER])]]
    for label, values in zip(table.genotypes[:_CORNER], table.values, strict=False):
        corner.append([_text(label), *("." if v != v else f"{v:.6g}" for v in values[:_CORNER])])
    lines = ["", f"Trait {table.describe()}.", f"Read as: {'; '.join(table.notes)}."]
    lines.append(f"Flags: {reading.records.layout.flags()}")
    if table.years and table.locations:
        lines.append(
            f"The environments are {counted(len(set(table.locations)), 'location')} in "
            f"{counted(len(set(table.years)), 'year')}."
        )
    lines += [f"Warning: {warning}." for warning in table.warnings]
    return "\n".join([*lines, "", _aligned(corner, right=True), "", *_holes(table)])


def relationships(
    matrix: Any, labels: Sequence[str], notes: Sequence[str], warnings: Sequence[str]
) -> str:
    """What was matched and what was not, and the first rows and columns of the matrix."""
    corner = [["", *map(_text, labels[:_CORNER])]]
    for label, values in zip(labels[:_CORNER], matrix, strict=False):
        corner.append([_text(label), *(f"{v:.3f}" for v in values[:_CORNER])])
    lines = ["", f"Matched: {'; '.join(notes)}, of {len(labels):,}."]
    lines += [f"Warning: {warning}." for warning in warnings]
    return "\n".join([*lines, "", _aligned(corner, right=True)])


def _holes(table: TrialTable) -> list[str]:
    """A map of the holes, and the genotypes and environments with the fewest values."""
    seen = table.observed
    if seen.all():
        return ["There are no holes."]
    steps = [math.ceil(size / most) for size, most in zip(seen.shape, _MAP, strict=True)]
    starts = [np.arange(0, size, step) for size, step in zip(seen.shape, steps, strict=True)]
    counts = np.add.reduceat(np.add.reduceat(seen, starts[0], 0, int), starts[1], 1)
    sizes = np.outer(
        *(np.diff(first, append=size) for first, size in zip(starts, seen.shape, strict=True))
    )
    marks = np.select([counts == sizes, counts > 0], ["#", "+"], ".")
    legend = "# observed, . missing"
    if steps != [1, 1]:
        legend += f", + some of each; a mark is {steps[0]} x {steps[1]} cells"
    rows = [
        [_text(table.genotypes[k]), "".join(row)] for k, row in zip(starts[0], marks, strict=True)
    ]
    lines = [f"Holes ({legend}):", _aligned(rows, right=False)]
    for kind, labels, tested in (
        ("genotype", table.genotypes, seen.sum(1)),
        ("environment", table.environments, seen.sum(0)),
    ):
        fewest = [
            label for label, count in zip(labels, tested, strict=True) if count == tested.min()
        ]
        span = f"{tested.min()} to {tested.max()}"
        lines.append(f"Values for each {kind}: {span}; fewest in {listed(fewest, 4)}.")
    return lines


def _text(label: str) -> str:
    shown = quoted(label)[1:-1]
    return shown if len(shown) <= 28 else shown[:25] + "..."


def _aligned(rows: list[list[str]], right: bool) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  "
        + "  ".join(
            cell.rjust(width) if right and j else cell.ljust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
