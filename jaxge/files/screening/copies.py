"""Rows that were pasted twice."""

import numpy as np
import pandas as pd

from jaxge.files.errors import counted, listed
from jaxge.files.evidence.columns import Columns
from jaxge.files.reader.records import Records
from jaxge.files.reader.table import distinct


def without_copies(records: Records, columns: Columns) -> Records:
    """With the values of each copy made missing, and a warning that names them."""
    table, roles = records.table, records.roles
    values = records.parsed.values.reshape(len(table.cells), -1)
    valued, rows = ~np.isnan(values).all(1), np.arange(len(values))
    if distinct(table.joint(roles.labels)) == len(rows):
        return records
    blocks = [j for j in roles.other if columns.levels(j) <= len(rows) / 3]
    same = table.joint([*roles.labels, *blocks, *roles.values])
    if distinct(same[valued]) == valued.sum():
        return records
    # Row numbers and files differ between copies, and tell plots apart only if nothing else does.
    apart = [*columns.part, *filter(columns.counts_rows, list(columns.numeric)[:30])] * bool(blocks)
    same = table.joint(j for j in range(len(table.header)) if j in roles.labels or j not in apart)
    original = np.unique(same, return_index=True)[1][same]
    copies = (original != rows) & valued
    # Equal scores happen. Copies are nearly all of the repeats, or come as a run in order.
    repeats = valued.sum() - distinct(table.joint([*roles.labels, *blocks])[valued])
    varied = len(pd.unique(values.ravel())) > max(len(rows) / 10, 9)
    if copies.sum() < 0.8 * repeats or not (varied or blocks):
        runs = np.cumsum(~(copies & (np.diff(original, prepend=-2) == 1) & np.roll(copies, 1)))
        copies &= (np.bincount(runs)[runs] >= 4) & varied
    if not len(found := rows[copies]):
        return records
    named = [", ".join(map(table.parts[0].label, table.cells[k, roles.labels])) for k in found[:10]]
    return records.with_values(
        np.where(copies[:, None], np.nan, values).ravel(),
        f"{counted(len(found), 'row')} that copied earlier ones counted only once, from "
        f"{table.line(found[0])} to {table.line(found[-1])}: {listed(named, 10)}"
        f"{' and more' * (len(found) > 10)}; to count them again, pass --keep-duplicates",
    )
