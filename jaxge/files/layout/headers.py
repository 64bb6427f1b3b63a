"""Which rows of a grid are its header."""

import itertools
import re

import numpy as np

from jaxge.files.errors import TrialError
from jaxge.files.formats.grid import Cell, Grid
from jaxge.files.formats.numbers import is_missing, is_number, is_value, parse
from jaxge.files.layout import names
from jaxge.files.request import Request

# How many rows, and columns, are looked at to find the header; this bounds the time on a large
# file.
_SAMPLE = 200


def header_rows(grid: Grid, sizes: list[int], request: Request) -> tuple[list[int], int]:
    """The rows of the header, and the first row after it. `sizes` counts filled cells."""
    filled = [k for k, size in enumerate(sizes) if size and grid.lines[k] > (request.skip or 0)]
    filled, count = filled[:_SAMPLE], request.header_rows
    if not filled:
        raise TrialError(f"there is nothing after line {request.skip}")
    if request.skip is not None and count is not None:
        return filled[:count], filled[:count][-1] + 1 if count else filled[0]
    usual = int(np.median([sizes[k] for k in filled[len(filled) // 3 :]]))
    wide_enough = [k for k in filled if sizes[k] >= max(2, usual - 1)]
    if not wide_enough:
        raise TrialError("no line has more than one field; name the separator with --separator")
    if count == 0:
        # A first row with holes is as long as the others, though less is filled.
        return [], next(
            k
            for k in filled
            if k == wide_enough[0] or (sizes[k] > 1 and any(map(is_number, grid.rows[k][1:])))
        )
    top = _top(grid, sizes, wide_enough, usual, request)
    at = filled.index(top)
    if count is None:
        _check_is_header(grid, top, filled[at + 1 :], request)
        rows = _with_further_rows(grid, filled, at)
    else:
        while (
            filled.index(top) - at < count - 1 and at and _spans(grid, filled[at - 1], filled[at])
        ):
            at -= 1
        rows = filled[at : at + count]
    return rows, rows[-1] + 1


def header_levels(grid: Grid, rows: list[int], width: int) -> list[tuple[str, ...]]:
    """Each column's texts. A merged cell in an upper row covers the blanks to its right."""
    texts = [[grid.label(cell) for cell in grid.rows[k]] for k in rows]
    texts = [row + [""] * (width - len(row)) for row in texts]
    for row, below in itertools.pairwise(texts):
        for j in range(1, width):
            if not row[j] and below[j] and not names.describes_design(row[j - 1]):
                row[j] = row[j - 1]
    levels = list(zip(*texts, strict=True))
    # Over a column of labels, the texts may be captions of the header's own rows: all or some.
    captions = (names.TRAIT_NAME, names.ENVIRONMENT, names.YEAR, names.REPLICATE)
    spans = len(rows) > 1 and any(len(set(row[1:])) < len(row[1:]) for row in texts)
    if spans and all(names.is_one_of(text, *captions) for text in levels[0]):
        levels[0] = ("",)
    return [
        next(
            ((t,) for t in level if len(rows) > 1 and names.is_one_of(t, names.GENOTYPE[:2])), level
        )
        for level in levels
    ]


def _top(grid: Grid, sizes: list[int], wide_enough: list[int], usual: int, request: Request) -> int:
    """The row that is most like a header: one that names labels, or else text above the data."""
    wanted = {names.key(name) for name in request.label_columns}

    def names_labels(k: int) -> bool:
        texts = [cell for cell in grid.rows[k] if isinstance(cell, str) and cell]
        return any(
            names.key(t) in wanted or names.is_one_of(t, names.GENOTYPE, names.ENVIRONMENT)
            for t in texts
        )

    first_data = next((k for k in wide_enough if any(map(_has_decimals, grid.rows[k]))), len(sizes))
    above = [k for k in wide_enough[:30] if k < first_data]
    named = [k for k in above if names_labels(k) and sizes[k] >= min(3, usual)]
    if named:
        # Below the first header, such a word is a label: a site may be called Local.
        head = [
            k
            for k in named
            if not any(_is_data(grid, i, request) for i in above if named[0] < i <= k)
        ]
        return max(head, key=lambda k: sizes[k])
    if not above:
        return first_data
    # A title may happen to be as wide as the table; the header is then the next line of text.
    top = above[0]
    for k in above[1:]:
        texts = [cell for cell in grid.rows[k] if cell != ""]
        one_code = len(texts) > 2 and len(set(texts[1:])) == 1
        if sizes[k] < sizes[top] or one_code or _is_data(grid, k, request):
            break
        top = k
    return top


def _is_data(grid: Grid, k: int, request: Request) -> bool:
    return any(
        is_value(c) or (c != "" and (is_missing(c) or c in request.missing)) for c in grid.rows[k]
    )


def _has_decimals(cell: Cell) -> bool:
    return is_number(cell) and (
        any(mark in cell for mark in ".,") if isinstance(cell, str) else cell % 1 != 0
    )


def _check_is_header(grid: Grid, top: int, below: list[int], request: Request) -> None:
    """Refuse a first row that is like the rows under it."""
    row = grid.rows[top]
    texts = [cell for cell in row if isinstance(cell, str) and cell and not is_value(cell)]
    roles = (names.GENOTYPE, names.ENVIRONMENT, names.YEAR)
    named = any(names.is_one_of(text, *roles) or text in request.label_columns for text in texts)
    if named or (row[0] == "" and not any(map(_has_decimals, row))):
        return
    columns = [
        np.array([cell, *(grid.rows[k][j] for k in below if j < len(grid.rows[k]))], object)
        for j, cell in enumerate(row[:_SAMPLE])
    ]
    numbers = [parse(c, str, grid.separator, request).values for c in columns if is_value(c[0])]
    words = [
        c for c in columns if c[0] in texts and not is_missing(c[0]) and c[0] not in request.missing
    ]
    heads_numbers = any(sum(map(is_value, c[1:])) > len(c) / 2 for c in words[1:])
    recurs = any((c[1:] == c[0]).mean() > 0.01 for c in words if len(c) > 1) and not any(
        grid.rows[k] == row for k in below
    )
    if heads_numbers or not (any(map(_has_decimals, row)) or recurs or _on_scale(numbers)):
        return
    raise TrialError(
        f"line {grid.lines[top]} holds values like the lines below it, so there seems to be no "
        "header. Add a line that names the columns",
        {"To number the columns": {"header_rows": 0}, "If it is the header": {"header_rows": 1}},
    )


def _on_scale(columns: list[np.ndarray]) -> bool:
    """Whether the columns' first numbers could be values, rather than years or counters."""
    heads = np.array([column[0] for column in columns])
    steps = np.diff(heads)
    years = all(names.is_year(f"{head:g}") for head in heads)
    if len(heads) > 1 and (
        (years and (abs(steps) > 0).all() and abs(steps).max() <= 3)
        or (len(heads) > 2 and (steps == 1).all())
    ):
        return False
    near = []
    for head, *rest in columns:
        if rest := [value for value in rest if value == value]:
            reach = 2 * (max(rest) - min(rest)) + 0.1 * abs(np.median(rest))
            near.append(min(rest) - reach <= head <= max(rest) + reach)
    return bool(near) and np.mean(near) > 0.5


def _with_further_rows(grid: Grid, filled: list[int], at: int) -> list[int]:
    """The header row `filled[at]`, with up to two rows beside it that tell more columns apart."""
    rows = [filled[at]]
    for _ in range(2):
        first, last = filled.index(rows[0]), filled.index(rows[-1])
        if last + 2 < len(filled) and _continues(grid, rows, filled[last + 1]):
            rows.append(filled[last + 1])
        elif (
            first
            and _spans(grid, filled[first - 1], rows[0])
            and _tells_more(grid, [filled[first - 1], *rows], rows)
        ):
            rows.insert(0, filled[first - 1])
    return rows


def _continues(grid: Grid, rows: list[int], k: int) -> bool:
    """Whether row `k`, below these rows of the header, is part of it too."""
    corner, *cells = map(grid.label, grid.rows[k])
    unlabelled = (
        not corner
        or (
            names.mentions(corner, names.GENOTYPE, names.ENVIRONMENT, names.YEAR, names.REPLICATE)
            and not re.search(r"\d", corner)
        )
        or grid.rows[rows[-1]][0] == ""
    )
    labels = [cell for cell in cells if cell]
    as_labels = all(
        not is_value(c) or names.is_year(c) or names.is_replicate_label(c) for c in labels
    )
    recurring = len(set(labels)) < len(labels)
    return bool(
        unlabelled
        and as_labels
        and (recurring or not corner)
        and _tells_more(grid, [*rows, k], rows)
    )


def _spans(grid: Grid, k: int, below: int) -> bool:
    """Whether a row stands over the columns of values, as a title does not."""
    return k == below - 1 and any(cell != "" for cell in grid.rows[k][1:])


def _tells_more(grid: Grid, rows: list[int], fewer: list[int]) -> bool:
    """Whether a header of these rows tells more columns apart than one of the `fewer` does."""
    width = max(len(grid.rows[k]) for k in rows)
    more, less = (
        {level for level in header_levels(grid, heading, width)[1:] if any(level)}
        for heading in (rows, fewer)
    )
    return len(more) > len(less)
