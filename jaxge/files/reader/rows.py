"""The rows that a layout wants."""

import itertools
import re
from dataclasses import replace

import numpy as np

from jaxge.files import names
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats.numbers import is_number, numeric_share
from jaxge.files.layout import Layout
from jaxge.files.reader.table import Table


def wanted_rows(table: Table, layout: Layout) -> Table:
    """After `fill_down`, `where`, `drop_rows` and `drop_lines`, and of the layout's trait."""
    if layout.fill_down:
        table = _filled_down(table, layout)
    if layout.drop_lines and len(table.parts) > 1:
        raise TrialError("--drop-line is for one table; with several, edit them or use --drop-row")
    if absent := set(layout.drop_lines).difference(table.lines.tolist()):
        raise TrialError(f"--drop-line {min(absent)} is not a row of the table")
    dropped = np.isin(table.lines, layout.drop_lines)
    for label in filter(None, layout.drop_rows):
        dropped |= _labelled(table, label, layout)
    if dropped.all():
        raise TrialError("no row is left")
    table = table.only(~dropped, f"left out {counted(int(dropped.sum()), 'row')}")
    for name, wanted in layout.where.items():
        column = table.column(name, "--where")
        rows, (codes, labels) = table.has(column, str(wanted)), table.codes(column)
        if re.fullmatch(rf"{names.DATE_PATTERN}|\d{{4}}", day := str(wanted)):
            # A date stands for all its times, and a year for all its dates.
            pattern = re.compile(rf"(?={names.DATE_PATTERN}).*?(?<!\d){re.escape(day)}(?!\d)")
            rows |= np.array([bool(pattern.match(label)) for label in labels])[codes]
        if not rows.any():
            raise TrialError(
                f"--where: no row has {quoted(wanted)} in {quoted(name)}; "
                f"there are {listed(labels)}"
            )
        table = table.only(rows, f"only rows with {quoted(wanted)} in {quoted(name)}")
    if layout.trait_column and len(layout.traits) == 1:
        column = table.column(layout.trait_column, "--trait-column")
        rows = table.has(column, layout.trait)
        table = table.only(rows) if rows.any() else table
    return table


def label_columns(table: Table, layout: Layout) -> list[int]:
    """Those that the layout names, those of text or years, and those named for such a role."""
    given = [j for name in (*layout.genotype, *layout.environment) for j in table.lookup(name)]
    roles = (names.GENOTYPE, names.LINE, *names.PLACES, names.REPLICATE)
    named = [j for j, name in enumerate(table.header) if name[1:] and names.is_one_of(name, *roles)]
    rest = [
        j
        for j, cells in enumerate(table.cells[:2000].T)
        if numeric_share(cells, layout.missing) < 0.5
        or (j < 3 and all(names.is_year(table.parts[0].label(c)) for c in set(cells) - {""}))
    ]
    return list(dict.fromkeys([*given, *named, *rest]))


def is_merged(cells: np.ndarray) -> bool:
    """Whether labels stand only in the first row of their groups."""
    at = np.flatnonzero(cells != "")
    apart = np.diff(at) > 1
    changing = cells[at[1:]] != cells[at[:-1]]
    return bool(1 < len(at) <= len(cells) / 2 and not at[0] and (apart & changing).mean() > 0.5)


def _labelled(table: Table, label: str, layout: Layout) -> np.ndarray:
    """The rows with this label in the first column of labels that has it."""
    # A mean may stand among the genotypes and among the environments; a number means only one.
    for j in [] if is_number(label) else table.columns(layout.environment):
        if (rows := table.has(j, label)).any():
            return np.any([rows, *(table.has(k, label) for k in table.columns(layout.genotype))], 0)
    for column in (*label_columns(table, layout), 0):
        if (rows := table.has(column, label)).any():
            return rows
    # An environment's own label, such as "North 2021", may be made of two columns.
    for space in re.finditer(" ", label):
        halves = label[: space.start()], label[space.end() :]
        for pair in itertools.permutations(label_columns(table, layout)[:20], 2):
            if (rows := np.logical_and(*map(table.has, pair, halves))).any():
                return rows
    raise TrialError(f"--drop-row: no row is labelled {quoted(label)}")


def _filled_down(table: Table, layout: Layout) -> Table:
    """A blank in a column of labels repeats the label above it, as in merged cells."""
    cells, starts = table.cells.copy(), np.diff(table.origins, prepend=-1) != 0
    for j in label_columns(table, layout):
        written = np.where((cells[:, j] != "") | starts, np.arange(len(cells)), 0)
        cells[:, j] = cells[np.maximum.accumulate(written), j]
    return replace(table, cells=cells, notes=(*table.notes, "labels filled down"))
