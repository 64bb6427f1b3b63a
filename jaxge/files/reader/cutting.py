"""Cutting the table out of a grid: its header, and its rows without notes and blanks."""

from dataclasses import replace

import numpy as np

from jaxge.files import names
from jaxge.files.errors import MAX_CELLS, TrialError, counted
from jaxge.files.formats.grid import Grid
from jaxge.files.layout import Layout
from jaxge.files.reader.table import Table

TOO_MANY = f"the table has more than {2 * MAX_CELLS:,} fields; split it by trial or trait"


def cut(grid: Grid, layout: Layout) -> Table:
    """With the header where the layout says."""
    rows, count = grid.filled(layout.skip), layout.header_rows or 0
    heading = rows[:count]
    table = cut_below(grid, heading, heading[-1] + 1 if count else rows[0])
    table.cells[:, :5][table.cells[:, :5] == '"'] = ""  # A ditto mark is as a merged cell.
    # Where labels recur, a line with nothing but its first cell heads the rows below it.
    alone = np.isin(table.lines, np.array(grid.lines)[np.equal(grid.sizes, 1)])
    alone &= table.cells[:, 0] != ""
    if (
        grid.has_header
        or not 0 < alone.mean() < 0.3
        or len(set(table.cells[~alone, 0])) > 0.7 * (~alone).sum()
    ):
        return table
    titles = [grid.rows[k][0] for k in range(rows[0])[-2:] if grid.sizes[k] == 1]
    headings = np.array([["", *titles][-1], *table.cells[alone, 0]], object)
    cells = np.column_stack([table.cells, headings[np.cumsum(alone)]])
    return replace(table, levels=[*table.levels, ("section",)], cells=cells).only(~alone)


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
    longer = all(len(grid.rows[k]) == width + 1 for k in body)
    if longer and any(grid.rows[k][-1] != "" for k in body):
        levels.insert(0, ("",))  # R writes no header for its row names.
    if len(body) * len(levels) > 2 * MAX_CELLS:
        raise TrialError(TOO_MANY)
    warnings = _uneven_lines(grid, body, levels)
    blanks = ("",) * len(levels)
    cells = np.array([(grid.rows[k] + blanks)[: len(levels)] for k in body], object)
    used = [j for j, level in enumerate(levels) if any(level) or (cells[:, j] != "").any()]
    lines = np.array([grid.lines[k] for k in body])
    cells = cells if len(used) == len(levels) else cells[:, used]
    last = header_levels(grid, heading[-1:], len(levels)) if heading[1:] else []
    units = {levels[j]: last[j][0] for j in used if last}
    levels, said = [levels[j] for j in used], (*notes, *skipped)
    return Table(levels, cells, lines, [grid], 0 * lines, said, warnings, units)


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
