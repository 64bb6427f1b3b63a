"""Rows and columns that are statistics of the others: means, ranks, an LSD.

One is left out only if its name says so, and its numbers or its place agree. Numbers alone bring a
question. The functions speak of rows; the columns are screened by turning the table.
"""

import collections
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files import names
from jaxge.files.errors import TrialError, drop_or_keep, listed
from jaxge.files.layout import Layout
from jaxge.files.proposer.derived import WHOLE, is_rank, statistic_of
from jaxge.files.reader.records import Records, unlabelled
from jaxge.files.reader.roles import roles_of
from jaxge.files.reader.table import Table

# Summaries are printed last, so in a large table only so many rows are queried for their numbers,
# and by so many of their entries.
_EDGE, _ENTRIES = 12, 60


def without_unlabelled_summaries(table: Table, layout: Layout) -> Layout:
    """Without the rows that are named as a statistic for their replicate, or lack a label."""
    roles = roles_of(table, layout)
    rows = table.cells[unlabelled(table, roles)[1][:1000], : max([2, *roles.labels]) + 1]
    counts = table.cells[:, table.columns(layout.design.blocks)]
    texts = dict.fromkeys([*rows.ravel(), *pd.unique(counts.ravel())])
    found = [cell for cell in texts if isinstance(cell, str) and names.is_summary(cell)]
    return replace(layout, drop_rows=list(dict.fromkeys([*layout.drop_rows, *found])))


def without_summaries(records: Records) -> Layout:
    """The layout that leaves them out, or else a question."""
    layout, roles, sheet = records.layout, records.roles, records.table
    if printed := bool(layout.across):
        table = records.parsed.values.reshape(-1, len(roles.values))
        pieces = [tuple(map(sheet.parts[0].label, row)) for row in sheet.cells[:, roles.labels]]
        flags = sheet.names(roles.values)
        sides: Any = [(roles.heads[k] or (name,) for k, name in enumerate(flags)), pieces]
    else:
        table = records.means(records.parsed.values)
        sides = records.environments.pieces, records.genotypes.pieces
    # A mean of the environments may be called so in one piece of its label only.
    across, down = (
        [next(filter(names.is_summary, each), " ".join(each)) for each in side] for side in sides
    )
    years = {
        piece for each in records.environments.pieces for piece in each if names.is_year(piece)
    }
    spans = [year for year in years - layout.kept if year[5:] and year[:4] in years]
    if spans and not printed:
        cause = f"{listed(spans)} may be a mean of years that the file has too"
        raise TrialError(cause, drop_or_keep("rows", spans))
    usual = np.array([not names.is_summary(label) for label in down])
    for labels, turned in ((across, True), (down, False)):
        kind, called = ("columns", flags) if turned and printed else ("rows", labels)
        kept = {a for a, b in zip(labels, called, strict=True) if {a, b} & layout.kept}
        rows = table.T if turned else table
        one_scale = turned == (layout.across == "genotype")
        sure, ambiguous = _summaries(
            rows if usual.all() else rows[:, usual], labels, kept, printed, one_scale
        )
        if suspects := list(dict.fromkeys(called[k] for k in ambiguous)):
            raise TrialError(
                f"{listed(suspects)} may be statistics rather than data, being "
                f"{ambiguous[min(ambiguous)]}",
                drop_or_keep(kind, suspects),
            )
        gone = dict.fromkeys([*getattr(layout, f"drop_{kind}"), *(called[k] for k in sure)])
        layout = replace(layout, **{f"drop_{kind}": list(gone)})  # type: ignore[arg-type]
        usual = np.isin(np.arange(len(labels)), sure, invert=True)
    return layout


def _summaries(
    table: Float[np.ndarray, "rows entries"],
    labels: list[str],
    kept: set[str],
    printed: bool,
    one_scale: bool,
) -> tuple[list[int], dict[int, str]]:
    """The rows that are no data, and the ambiguous ones with the reason.

    `printed` says that the file shows this very table, so that summaries would come last, and
    `one_scale` that rows of data are all of about one size, as genotypes are.
    """
    count, edge = len(labels), max(0, len(labels) - _EDGE)
    shapes = [re.sub(r"\d+", "0", label) for label in labels]
    alike, named = collections.Counter(shapes), np.array(list(map(names.summary_rank, labels)))
    data = (named < 2) | np.array([label in kept for label in labels])
    tried = {*range(count if count <= WHOLE else 1), *np.flatnonzero(named)[-WHOLE:]}
    most_numbered = not one_scale and sum("0" in shape for shape in shapes) > count / 2
    sure, ambiguous = list[int](), dict[int, str]()
    for k in sorted(tried | set(range(edge, count))):
        # G01 and G02 are numbered like several others, as no statistic is.
        coded = "0" in shapes[k] and (alike[shapes[k]] > 3 or most_numbered) and named[k] < 2
        if labels[k] in kept or (coded and k < edge and not printed):
            continue
        data[k], late = False, printed and k >= max(edge, count / 2)
        entries = np.flatnonzero(~np.isnan(table[k]))
        row, rest = table[k, entries[:_ENTRIES]], table[:, entries[:_ENTRIES]][data]
        present = ~np.isnan(rest).all(1)
        rest, above = rest[present], present[: data[:k].sum()].sum()
        match = statistic_of(row, rest, above, suspect=bool(named[k] or (late and not coded)))
        ordered = k == count - 1 and len(row) > 5 and sorted(row) == list(range(1, len(row) + 1))
        others = table[np.flatnonzero(data)[:WHOLE]]
        if (printed and ordered) or ((printed or not coded) and is_rank(table[k], others)):
            match = "ranks"
        near = (rest[:above] if above > 4 else rest)[-200:]
        off_scale, central = _standing(row, near) if named[k] or late else (False, False)
        follows = late and bool(sure) and count - sure[-1] <= _EDGE and not data[sure[-1] : k].any()
        # Under a subtotal, the next group of genotypes follows.
        last = follows and not (named[k:] > 2)[3:].any()
        worded = named[k] and all(map(names.summary_rank, re.findall(r"[^\W\d_]+\d?", labels[k])))
        if (
            (named[k] and match)
            or (named[k] > 1 and (off_scale or follows or (central and (printed or named[k] > 2))))
            or (named[k] > 1 and printed and named[k:].all() and named[k:].max() > 2)
            or (worded and not coded and (follows or (off_scale and one_scale)))
        ):
            sure.append(k)
        elif match or named[k] > 2 or (named[k] > 1 and late and k == count - 1):
            ambiguous[k] = match or "named like a summary"
        elif one_scale and late and not coded and names.describes_a_site(labels[k]):
            ambiguous[k] = "named like a note on the sites"
        elif one_scale and not coded and (last or (off_scale and late and count > 5)):
            ambiguous[k] = "after a summary" if last else "off the scale of the rest"
        else:
            data[k] = True
    # Only a row that no data follow is queried for its scale alone.
    return sure, {
        k: why for k, why in ambiguous.items() if "scale" not in why or not data[k:].any()
    }


def _standing(row: np.ndarray, rest: np.ndarray) -> tuple[bool, bool]:
    """Whether a row is off the scale of the rest, and whether it lies as near them as a mean."""
    if len(rest) < 2 or not row.any():
        return False, not len(row)
    centre = np.nanmean(rest, 0)
    far = np.nanmedian(np.abs(row - centre) / np.nanstd(rest, 0, ddof=1))
    small = np.nanmedian(np.abs(row / centre)) < 0.25
    scatter = np.nanstd(rest - centre - np.nanmean(rest - centre, 1, keepdims=True))
    central = len(row) > 3 and np.sqrt(np.nanmean((row - centre) ** 2)) <= 0.4 * scatter
    return far > 12 or (small and far > 2.5), central
