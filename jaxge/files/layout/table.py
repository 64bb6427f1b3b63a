"""Finding the table in a grid: its header, and its rows without titles, notes and blanks."""

import numpy as np

from jaxge.files.errors import MAX_CELLS, TrialError, counted
from jaxge.files.formats.grid import Grid
from jaxge.files.formats.numbers import is_missing, is_value
from jaxge.files.layout import names
from jaxge.files.layout.headers import header_levels, header_rows
from jaxge.files.layout.sheet import Sheet
from jaxge.files.request import Request


def find_table(grid: Grid, request: Request) -> Sheet:
    """The header and the rows of data."""
    sizes = [len(row) - row.count("") for row in grid.rows]
    if not any(sizes):
        raise TrialError("the file is empty")
    known = grid.has_header and request.header_rows is None
    heading, start = ([0], 1) if known else header_rows(grid, sizes, request)
    top = heading[0] if heading else start
    if request.skip is None:
        _check_titles(grid, sizes, top, start)
    return table_below(grid, sizes, heading, start)


def table_below(grid: Grid, sizes: list[int], heading: list[int], start: int) -> Sheet:
    """With these rows as its header, and its data from `start`. `sizes` counts filled cells."""
    top = heading[0] if heading else start
    if skipped := sum(size > 0 for size in sizes[:top]):
        grid.notes.append(
            f"{'header' if heading else 'data'} on line {grid.lines[top]}, "
            f"after {counted(skipped, 'title line')}"
        )
    if len(heading) != 1:
        grid.notes.append(f"a header of {len(heading)} rows" if heading else "no header")
    body = _body(grid, sizes, heading, start)
    if not body:
        raise TrialError(f"there are no rows below the header on line {grid.lines[top]}")
    width = max(len(grid.rows[k]) for k in heading or body)
    header = header_levels(grid, heading, width) or [(f"column {j + 1}",) for j in range(width)]
    if (
        grid.separator
        and all(len(grid.rows[k]) == width + 1 for k in body)
        and any(grid.rows[k][-1] != "" for k in body)
    ):
        header.insert(0, ("",))  # R writes no header for its row names.
    if len(body) * len(header) > 2 * MAX_CELLS:
        raise TrialError(
            f"the table has more than {2 * MAX_CELLS:,} fields; split it by trial or trait"
        )

    _check_lengths(grid, body, header)
    cells = np.full((len(body), len(header)), "", object)
    for i, k in enumerate(body):
        row = grid.rows[k][: len(header)]
        cells[i, : len(row)] = row
    used = [j for j, level in enumerate(header) if any(level) or (cells[:, j] != "").any()]
    # A small block of statistics may stand beside the table, beyond a blank column.
    for edge in [j for j in used[2:] if j - 1 not in used][-1:]:
        beside = cells[:, edge:]
        labels = [cell for cell in beside[:20].ravel() if isinstance(cell, str)]
        if (beside != "").any(1).mean() < 0.6 and any(map(names.is_summary, labels)):
            grid.notes.append(f"left out the statistics beside the table, from column {edge + 1}")
            used = [j for j in used if j < edge]
    lines = np.array([grid.lines[k] for k in body])
    return Sheet(
        grid, [header[j] for j in used], cells[:, used], lines, [grid], np.zeros_like(lines)
    )


def _check_titles(grid: Grid, sizes: list[int], top: int, start: int) -> None:
    """Refuse to skip a line that has its numbers and its text where the data have theirs."""

    def shape(k: int) -> list[tuple[int, bool]]:
        return [(j, is_value(c)) for j, c in enumerate(grid.rows[k]) if not is_missing(c)]

    data = [shape(k) for k in range(start, min(start + 20, len(sizes))) if sizes[k] > 2]
    for k in range(top):
        if sizes[k] > 2 and shape(k) in data and any(number for _, number in shape(k)):
            raise TrialError(
                f"line {grid.lines[k]} is like the data, but stands above what seems to be the "
                f"header, on line {grid.lines[top]}",
                {
                    "If all above that are titles": {"skip": grid.lines[top] - 1},
                    "If it is data, and there is no header": {
                        "skip": grid.lines[k] - 1,
                        "header_rows": 0,
                    },
                },
            )


def _body(grid: Grid, sizes: list[int], heading: list[int], start: int) -> list[int]:
    """The rows of data: not blank, not the header again, not a note under the table."""
    body = [k for k in range(start, len(sizes)) if sizes[k]]
    if grid.has_header:
        return body
    end = max((k for k in body if sizes[k] > 1), default=start - 1)
    gap = next((k for k in range(end + 1, len(sizes)) if not sizes[k]), len(sizes))
    notes = [
        k
        for k in body
        if sizes[k] == 1
        and (
            (k > end and (k > gap or (grid.separator and len(grid.rows[k]) == 1)))
            or (len(grid.rows[k]) == 1 and str(grid.rows[k][0]).startswith("#"))
        )
    ]
    headers = [grid.rows[k] for k in heading]
    repeats = [k for k in body if grid.rows[k] in headers]
    for rows, what in ((notes, "note"), (repeats, "repeated header")):
        if rows:
            grid.notes.append(f"skipped {counted(len(rows), what)} from line {grid.lines[rows[0]]}")
    skipped = {*notes, *repeats}
    return [k for k in body if k not in skipped]


def _check_lengths(grid: Grid, body: list[int], header: list[tuple[str, ...]]) -> None:
    width = len(header)
    named = max((j for j, level in enumerate(header) if any(level)), default=0) + 1
    short = [k for k in body if len(grid.rows[k]) < named] if grid.separator else []
    long = [k for k in body if any(cell != "" for cell in grid.rows[k][width:])]
    for k in long or (short if grid.separator == " " else []):
        hint = {
            ",": "a comma in a label or a decimal comma needs quotes round it",
            " ": (
                "with spaces between fields, write NA for a missing "
                "value and quote labels that have spaces"
            ),
        }.get(grid.separator or "", "every column needs a header")
        raise TrialError(
            f"line {grid.lines[k]} has {len(grid.rows[k])} fields, "
            f"but the header has {width}; {hint}"
        )
    if short:
        grid.warnings.append(
            f"{counted(len(short), 'line')} had fewer fields than the header, first line "
            f"{grid.lines[short[0]]}; the last columns were taken as missing there"
        )
