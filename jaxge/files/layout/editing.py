"""Stacking several tables into one, and leaving out what the user named."""

import re
from dataclasses import replace

import numpy as np

from jaxge.files.errors import MAX_CELLS, TrialError, counted, listed, quoted
from jaxge.files.formats.grid import Grid
from jaxge.files.formats.numbers import numeric_share
from jaxge.files.layout import names
from jaxge.files.layout.sheet import Sheet
from jaxge.files.request import Request

_ROLES = (names.GENOTYPE[:2], names.ENVIRONMENT[:1], names.ENVIRONMENT[1:2], names.YEAR)


def stacked(sheets: list[Sheet], kind: str) -> Sheet:
    """Columns matched by name, and a last one called `kind` that names each row's part."""
    if len(sheets) == 1:
        return sheets[0]
    keys = [column_keys(sheet) for sheet in sheets]
    levels: dict[tuple[str, int], tuple[str, ...]] = {}
    for sheet, sheet_keys in zip(sheets, keys, strict=True):
        for key, level in zip(sheet_keys, sheet.levels, strict=True):
            levels.setdefault(key, level)
    places = {key: j for j, key in enumerate(levels)}
    origins = np.repeat(np.arange(len(sheets)), [len(sheet.cells) for sheet in sheets])
    if len(origins) * len(places) > 2 * MAX_CELLS:
        raise TrialError(f"together, the {kind}s have more than {2 * MAX_CELLS:,} fields")
    cells = np.full((len(origins), len(places) + 1), "", object)
    for k, (sheet, sheet_keys) in enumerate(zip(sheets, keys, strict=True)):
        cells[np.ix_(origins == k, [places[key] for key in sheet_keys])] = sheet.cells
        cells[origins == k, -1] = sheet.grid.name
    parts = [sheet.grid for sheet in sheets]
    column = f"{kind} name" if (kind, 0) in places else kind
    notes = [note for part in parts for note in part.notes if not note.startswith("sheet ")]
    grid = Grid([], [], parts[0].separator)
    grid.notes = [f"the {kind}s {listed(part.name for part in parts)} as one table", *notes]
    grid.warnings = [f"in {quoted(part.name)}, {text}" for part in parts for text in part.warnings]
    lines = np.concatenate([sheet.lines for sheet in sheets])
    return Sheet(grid, [*levels.values(), (column,)], cells, lines, parts, origins, column)


def column_keys(sheet: Sheet) -> list[tuple[str, int]]:
    """What columns share when they hold the same thing: `Variety` and `gen` do."""
    keys = [" ".join(header.casefold().split()) for header in sheet.header]
    for role in _ROLES:
        role_columns = [j for j in names.matching(sheet.header, role) if len(keys[j]) > 1]
        for j in role_columns[:1]:
            keys[j] = role[0]
    seen: dict[str, int] = {}
    numbered = []
    for key in keys:
        seen[key] = seen.get(key, -1) + 1
        numbered.append((key, seen[key]))
    return numbered


def edited(sheet: Sheet, request: Request) -> Sheet:
    """The rows and columns that the request leaves."""
    if request.fill_down:
        sheet = _filled_down(sheet, request)
    for name, label in (request.where or {}).items():
        column = sheet.column(name, "--where")
        if not (rows := sheet.has(column, str(label))).any():
            raise TrialError(
                f"--where: no row has {quoted(label)} in {quoted(name)}; "
                f"there are {listed(sheet.codes(column)[1])}"
            )
        sheet.grid.notes.append(f"only rows with {quoted(label)} in {quoted(name)}")
        sheet = sheet.only(rows)
    dropped = _on_lines(sheet, request.drop_lines)
    for label in request.drop_rows:
        dropped |= _rows_with_label(sheet, label, request)
    if dropped.all():
        raise TrialError("no row is left")
    if dropped.any():
        sheet.grid.notes.append(f"left out {counted(int(dropped.sum()), 'row')}, as asked")
    return _without_columns(sheet.only(~dropped), request.drop_columns)


def with_row_numbers(sheet: Sheet) -> Sheet:
    """A table of nothing but measurements gets a first column that numbers its rows."""
    first = [sheet.grid.label(cell) for cell in sheet.cells[:50, 0]]
    measured = np.mean([re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", text) is not None for text in first])
    if measured < 0.5 or names.describes_design(sheet.header[0].replace("column ", "c")):
        return sheet
    if any(numeric_share(cells) < 0.5 for cells in sheet.cells.T):
        return sheet
    sheet.grid.warnings.append("no column holds labels, so the rows were numbered from 1")
    numbers = np.arange(1, len(sheet.cells) + 1).astype(object)
    levels = [("",) * len(sheet.levels[0]), *sheet.levels]
    return replace(sheet, levels=levels, cells=np.column_stack([numbers, sheet.cells]))


def _on_lines(sheet: Sheet, lines: list[int]) -> np.ndarray:
    if lines and len(sheet.parts) > 1:
        raise TrialError("--drop-line is for one table; with several, edit them or use --drop-row")
    if absent := [line for line in lines if line not in sheet.lines]:
        raise TrialError(f"--drop-line {absent[0]} is not a row of the table")
    return np.isin(sheet.lines, lines)


def _rows_with_label(sheet: Sheet, label: str, request: Request) -> np.ndarray:
    """The rows with this label in the first column of labels that has it."""
    given = [j for name in request.label_columns for j in sheet.lookup(name)]
    roles = (names.GENOTYPE, names.ENVIRONMENT, names.YEAR)
    named = [j for role in roles for j in names.matching(sheet.header, role)]
    text = (j for j, cells in enumerate(sheet.cells.T) if numeric_share(cells) < 0.5)
    for column in (*given, *named, *text, 0):
        if (rows := sheet.has(column, label)).any():
            return rows
    raise TrialError(f"--drop-row: no row is labelled {quoted(label)}")


def _without_columns(sheet: Sheet, asked: list[str]) -> Sheet:
    """Dropped columns are emptied, so that the others keep their numbers."""
    if not asked:
        return sheet
    dropped = set()
    for name in asked:
        under = [j for j, level in enumerate(sheet.levels) if name in level]
        dropped |= set(sheet.lookup(name) or under or [sheet.column(name, "--drop-column")])
    sheet.grid.notes.append(f"left out {listed(map(sheet.name, sorted(dropped)))}, as asked")
    cells = sheet.cells.copy()
    cells[:, list(dropped)] = ""
    levels = [("",) if j in dropped else level for j, level in enumerate(sheet.levels)]
    return replace(sheet, levels=levels, cells=cells)


def _filled_down(sheet: Sheet, request: Request) -> Sheet:
    """A blank in a column of labels repeats the label above it, as in merged cells."""
    cells = sheet.cells.copy()
    given = [j for name in request.label_columns for j in sheet.lookup(name)]
    roles = (names.GENOTYPE, names.ENVIRONMENT, names.YEAR, names.REPLICATE)
    starts = np.diff(sheet.origins, prepend=-1) != 0
    for j, header in enumerate(sheet.header):
        if (
            j in given
            or all(names.is_year(sheet.grid.label(cell)) for cell in set(cells[:, j]) - {""})
            or numeric_share(cells[:, j], request.missing) < 0.5
            or (names.is_one_of(header, *roles) and len(names.key(header)) > 1)
        ):
            written = np.where((cells[:, j] != "") | starts, np.arange(len(cells)), 0)
            cells[:, j] = cells[np.maximum.accumulate(written), j]
    sheet.grid.notes.append("labels filled down")
    return replace(sheet, cells=cells)
