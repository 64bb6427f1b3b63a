"""Cutting the table out of a grid, stacking several, and taking the rows that a layout wants."""

import collections
import re
from dataclasses import replace

import numpy as np

from jaxge.files import names
from jaxge.files.errors import MAX_CELLS, TrialError, counted, listed, quoted
from jaxge.files.formats.grid import Cell, Grid
from jaxge.files.formats.numbers import is_number, numeric_share
from jaxge.files.layout import Layout
from jaxge.files.reader.table import Table

_TOO_MANY = f"the table has more than {2 * MAX_CELLS:,} fields; split it by trial or trait"


def cut(grid: Grid, layout: Layout) -> Table:
    """With the header where the layout says."""
    rows, count = grid.filled(layout.skip), layout.header_rows or 0
    return cut_below(grid, rows[:count], rows[:count][-1] + 1 if count else rows[0])


def cut_below(grid: Grid, heading: list[int], start: int) -> Table:
    """With these rows as its header, and its data from `start`."""
    top, notes = (heading or [start])[0], list(grid.notes)
    if titles := sum(size > 0 for size in grid.sizes[:top]):
        where = f"{'header' if heading else 'data'} on line {grid.lines[top]}"
        notes.append(f"{where}, after {counted(titles, 'title line')}")
    if len(heading) != 1:
        notes.append(f"a header of {len(heading)} rows" if heading else "no header")
    body, skipped = _body(grid, heading, start)
    if not body:
        raise TrialError(f"there are no rows below the header on line {grid.lines[top]}")
    width = max(len(grid.rows[k]) for k in heading or body)
    levels = header_levels(grid, heading, width) or [(f"column {j + 1}",) for j in range(width)]
    if all(len(grid.rows[k]) == width + 1 for k in body) and any(
        grid.rows[k][-1] != "" for k in body
    ):
        levels.insert(0, ("",))  # R writes no header for its row names.
    if len(body) * len(levels) > 2 * MAX_CELLS:
        raise TrialError(_TOO_MANY)
    warnings = _uneven_lines(grid, body, levels)
    blanks = ("",) * len(levels)
    cells = np.array([(grid.rows[k] + blanks)[: len(levels)] for k in body], object)
    used = [j for j, level in enumerate(levels) if any(level) or (cells[:, j] != "").any()]
    lines = np.array([grid.lines[k] for k in body])
    cells = cells if len(used) == len(levels) else cells[:, used]
    cells[:, :5][cells[:, :5] == '"'] = ""  # A ditto mark is as a merged cell.
    last = header_levels(grid, heading[-1:], len(levels)) if heading[1:] else []
    units = {levels[j]: last[j][0] for j in used if last}
    table = Table(
        [levels[j] for j in used],
        cells,
        lines,
        [grid],
        0 * lines,
        (*notes, *skipped),
        warnings,
        units,
    )
    title = [max(grid.rows[k], key=str) for k in range(top)[-2:] if grid.sizes[k] == 1]
    return _with_sections(table, np.array([grid.sizes[k] == 1 for k in body]), title[-1:] or [""])


def _with_sections(table: Table, alone: np.ndarray, first: list[Cell]) -> Table:
    """Where labels recur, a line of one cell is no empty genotype: it heads the rows below it."""
    if not alone.any() or alone.mean() > 0.3 or table.parts[0].has_header:
        return table
    if len(set(table.cells[~alone, 0])) > 0.7 * (~alone).sum():
        return table
    headings = np.array([*first, *(max(row, key=str) for row in table.cells[alone])], object)
    cells = np.column_stack([table.cells, headings[np.cumsum(alone)]])
    return replace(table, levels=[*table.levels, ("section",)], cells=cells).only(~alone)


def header_levels(grid: Grid, rows: list[int], width: int) -> list[tuple[str, ...]]:
    """Each column's texts. A merged cell in an upper row covers the blanks to its right.

    A lower row that tells no more columns apart, as one of units does not, is no part of a name.
    """
    texts = [[*map(grid.label, grid.rows[k]), *[""] * width][:width] for k in rows]
    for k, row in enumerate(texts[:-1]):
        for j in range(1, width):
            covers = any(below[j] for below in texts[k + 1 :])
            if not row[j] and covers and not names.describes_design(row[j - 1]):
                row[j] = row[j - 1]
    kept = texts[:1]
    for row in texts[1:]:
        before, after = (set(zip(*each, strict=True)) for each in (kept, [*kept, row]))
        blank = [text for j, text in enumerate(row) if text and not any(each[j] for each in kept)]
        unnamed = blank and (blank != row[:1] or names.describes_design(row[0]))
        if len(after) > len(before) or unnamed or sum(map(names.is_year, row)) > 1:
            kept.append(row)
    levels = list(zip(*kept, strict=True))
    if len(kept) < 2:
        return levels
    # Over a column of labels, the texts may be captions of the header's own rows.
    captions = (names.TRAIT_NAME, names.ENVIRONMENT, names.LOCATION, names.YEAR, names.REPLICATE)
    if all(names.is_one_of(text, *captions) for text in levels[0]):
        levels[0] = ("",)
    return [
        next(((text,) for text in level if names.is_one_of(text, names.GENOTYPE)), level)
        for level in levels
    ]


def _body(grid: Grid, heading: list[int], start: int) -> tuple[list[int], list[str]]:
    """The rows that are not blank, not the header again, and not a note of one cell."""
    sizes, rows = grid.sizes, grid.rows
    body = [k for k in range(start, len(sizes)) if sizes[k]]
    if grid.has_header:
        return body, []
    end = max((k for k in body if sizes[k] > 1), default=start - 1)
    gap = next((k for k in range(end + 1, len(sizes)) if not sizes[k]), len(sizes))
    notes = [
        k
        for k in body
        if sizes[k] == 1
        and (k > gap or (len(rows[k]) == 1 and (k > end or str(rows[k][0]).startswith("#"))))
    ]
    headers = [rows[k] for k in heading]
    repeats = [k for k in body if rows[k] in headers]
    skipped = {*notes, *repeats}
    return [k for k in body if k not in skipped], [
        f"skipped {counted(len(found), what)} from line {grid.lines[found[0]]}"
        for found, what in ((notes, "note"), (repeats, "repeated header"))
        if found
    ]


def _uneven_lines(grid: Grid, body: list[int], levels: list[tuple[str, ...]]) -> tuple[str, ...]:
    """Refuse lines that are too long. One that stops early lacks its last values."""
    width = len(levels)
    named = max((j for j, level in enumerate(levels) if any(level)), default=0) + 1
    short = [k for k in body if 1 < len(grid.rows[k]) < named]
    long = [k for k in body if len(grid.rows[k]) > width and set(grid.rows[k][width:]) != {""}]
    for k in long or (short if grid.separator == "space" else []):
        hint = {
            "comma": "a comma in a label or a decimal comma needs quotes round it",
            "space": "with spaces between fields, write NA for a missing value and quote labels "
            "that have spaces",
        }.get(grid.separator or "", "every column needs a header")
        raise TrialError(
            f"line {grid.lines[k]} has {len(grid.rows[k])} fields, but the header has {width}; "
            f"{hint}"
        )
    return tuple(
        f"{counted(len(short), 'line')} had fewer fields than the header, first line "
        f"{grid.lines[k]}; the last columns were taken as missing there"
        for k in short[:1]
    )


def stacked(tables: list[Table], kind: str) -> Table:
    """Columns matched by name, and a last one called `kind` that names each row's part."""
    if len(tables) == 1:
        return tables[0]
    keys, parts = list(map(column_keys, tables)), [table.parts[0] for table in tables]
    levels: dict[tuple[str, int], tuple[str, ...]] = {}
    for table, own in zip(tables, keys, strict=True):
        levels |= {k: level for k, level in zip(own, table.levels, strict=True) if k not in levels}
    places = {key: j for j, key in enumerate(levels)}
    origins = np.repeat(np.arange(len(tables)), [len(table.cells) for table in tables])
    if len(origins) * len(places) > 2 * MAX_CELLS:
        raise TrialError(_TOO_MANY)
    cells, start = np.full((len(origins), len(places) + 1), "", object), 0
    for table, own, part in zip(tables, keys, parts, strict=True):
        rows = slice(start, start := start + len(table.cells))
        cells[rows, [places[key] for key in own]], cells[rows, -1] = table.cells, part.name
    notes = [note for table in tables for note in table.notes if not note.startswith("sheet ")]
    return Table(
        [*levels.values(), (f"{kind} name" if (kind, 0) in places else kind,)],
        cells,
        np.concatenate([table.lines for table in tables]),
        parts,
        origins,
        (f"the {kind}s {listed(part.name for part in parts)} as one table", *notes),
        tuple(f"in {quoted(t.parts[0].name)}, {text}" for t in tables for text in t.warnings),
    )


def column_keys(table: Table) -> list[tuple[str, int]]:
    """What columns share when they hold the same thing: `Variety` and `gen` do."""
    keys = [" ".join(header.casefold().split()) for header in table.header]
    for role in (names.GENOTYPE, names.ENVIRONMENT, names.LOCATION, names.YEAR):
        for j in [j for j, key in enumerate(keys) if key[1:] and names.is_one_of(key, role)][:1]:
            keys[j] = min(role)
    seen: collections.Counter[str] = collections.Counter()
    numbered = []
    for key in keys:
        numbered.append((key, seen[key]))
        seen[key] += 1
    return numbered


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
    raise TrialError(f"--drop-row: no row is labelled {quoted(label)}")


def _filled_down(table: Table, layout: Layout) -> Table:
    """A blank in a column of labels repeats the label above it, as in merged cells."""
    cells, starts = table.cells.copy(), np.diff(table.origins, prepend=-1) != 0
    for j in label_columns(table, layout):
        written = np.where((cells[:, j] != "") | starts, np.arange(len(cells)), 0)
        cells[:, j] = cells[np.maximum.accumulate(written), j]
    return replace(table, cells=cells, notes=(*table.notes, "labels filled down"))
