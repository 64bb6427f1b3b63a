"""One trait's values, each with its genotype, its environment and its place in the file."""

import collections
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import MAX_CELLS, TrialError, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.formats.grid import spelling
from jaxge.files.formats.numbers import Parsed
from jaxge.files.layout import Layout
from jaxge.files.reader.roles import Roles, roles_of
from jaxge.files.reader.rows import is_merged
from jaxge.files.reader.table import Table


class Side(NamedTuple):
    """Each value's number along one side of the table, that side's labels, and their pieces."""

    codes: np.ndarray
    labels: list[str]
    pieces: list[tuple[str, ...]]


@dataclass(frozen=True)
class Records:
    """The cells of a trait's columns, row by row."""

    table: Table
    layout: Layout
    roles: Roles
    parsed: Parsed
    genotypes: Side
    environments: Side

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of genotypes and of environments."""
        return len(self.genotypes.labels), len(self.environments.labels)

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """Each value's position in the flattened table."""
        return self.genotypes.codes * self.shape[1] + self.environments.codes

    @functools.cached_property
    def valued(self) -> np.ndarray:
        """The positions of the records that have a value."""
        return np.flatnonzero(~np.isnan(self.parsed.values))

    def column(self, j: int, at: np.ndarray) -> np.ndarray:
        """These records' numbers among the labels of a column."""
        return self.table.codes(j)[0][at // len(self.roles.values)]

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of each cell's values, leaving out NaN."""
        seen = ~np.isnan(values)
        cell, filled = pd.factorize(self.cells[seen])
        # JAX copies an array unless it starts at a multiple of 64 bytes.
        size = self.shape[0] * self.shape[1]
        room = np.full(size + 8, np.nan)
        table = room[-room.ctypes.data % 64 // 8 :][:size].reshape(self.shape)
        table.ravel()[filled] = np.bincount(cell, values[seen]) / np.bincount(cell)
        return table

    def with_values(self, values: np.ndarray, *warnings: str) -> "Records":
        """The same records with other values."""
        said = [*self.parsed.warnings, *warnings]
        return replace(self, parsed=self.parsed._replace(values=values, warnings=said))


def read_records(table: Table, layout: Layout) -> Records:
    """From the rows that the layout wants. A cell that is no number is left in `parsed.error`."""
    roles = roles_of(table, layout)
    table = _labelled(table, roles, layout)
    none: list[tuple[str, ...]] = [()] * len(roles.values)
    turned, merge = layout.across == "genotype", roles.replicates is not None
    genotypes = _side(table, roles.genotype, roles.heads if turned else none, merge)
    environments = _side(table, roles.environment, none if turned else roles.heads, merge)
    if not (turned or roles.genotype):
        counts = list(map(str, range(1, len(table.cells) + 1)))
        codes = np.arange(len(counts)).repeat(len(none))
        genotypes = Side(codes, counts, [(count,) for count in counts])
    n, p = len(genotypes.labels), len(environments.labels)
    if n * p > MAX_CELLS:
        raise TrialError(
            f"{n:,} genotypes by {p:,} environments is more than the limit of {MAX_CELLS:,} cells; "
            "check that --genotype and --environment do not name a column of plot numbers"
        )
    values = parsed(table, roles.values, layout)
    records = Records(table, layout, roles, values, genotypes, environments)
    return _merged(records) if layout.lookalikes == "merge" else records


def parsed(table: Table, columns: list[int], layout: Layout) -> Parsed:
    """These columns as numbers."""
    marks = layout.decimal or "."
    by_part = []
    for number in np.unique(table.origins):
        rows = np.flatnonzero(table.origins == number)

        def place(k: int, rows: np.ndarray = rows) -> str:
            return table.place(rows[k // len(columns)], columns[k % len(columns)])

        cells = table.cells[rows[0] : rows[-1] + 1, columns].ravel()
        by_part.append(numbers.parse(cells, place, marks[number % len(marks)], layout.missing))
    values, signs, notes, warnings, errors = zip(*by_part, strict=True)
    return Parsed(
        np.concatenate(values),
        np.concatenate(signs),
        [note for part_notes in notes for note in part_notes],
        [warning for part_warnings in warnings for warning in part_warnings],
        next(filter(None, errors), None),
    )


def unlabelled(table: Table, roles: Roles) -> tuple[np.ndarray, list[int]]:
    """The rows that lack an environment or any name of a genotype, and those with a value."""
    blank = np.zeros(len(table.cells), bool)
    for j in roles.environment:
        empty = table.cells[:, j] == ""
        # In a further column, such as that of a treatment, the control may be left blank.
        further = j != roles.environment[0] and not names.mentions(
            table.header[j], *names.PLACES[:3]
        )
        blank |= empty & (not further or empty.sum() < 3 or is_merged(table.cells[:, j]))
    blank |= (table.cells[:, roles.genotype] == "").all(1) & bool(roles.genotype)
    rows = np.flatnonzero(blank).tolist()
    return blank, [k for k in rows if any(map(numbers.is_value, table.cells[k, roles.values]))]


def _labelled(table: Table, roles: Roles, layout: Layout) -> Table:
    blank, valued = unlabelled(table, roles)
    for first in valued[: "" not in layout.drop_rows]:
        choices: dict[str, dict[str, object]] = {
            "To leave out the rows without labels": {"drop_rows": [""]}
        }
        if first and valued != [len(blank) - 1]:
            choices["If a blank repeats the label above it"] = {"fill_down": True}
        j = next(j for j in roles.labels if table.cells[first, j] == "")
        raise TrialError(
            f"{table.place(first, j)} is empty, but the row has a value and needs its labels",
            choices,
        )
    if blank.all():
        raise TrialError("no row has all of its labels")
    start = table.line(int(blank.argmax()))
    return table.only(~blank, f"skipped rows without labels, from {start}")


def _side(table: Table, columns: list[int], heads: list[tuple[str, ...]], merge: bool) -> Side:
    """The genotypes or the environments, labelled by these columns and these heads together.

    Unless they `merge`, columns with the same head stay apart, for the layout's test to refuse.
    """
    rows = table.joint(columns)
    first = np.unique(rows, return_index=True)[1]
    parts = [np.array(labels, object)[codes[first]] for codes, labels in map(table.codes, columns)]
    down = list(zip(*parts, strict=True)) or [()]
    apart = heads if merge or not any(heads) else list(enumerate(heads))
    along, _ = pd.factorize(pd.Series(apart, dtype=object))
    if len(down) * (along.max() + 1) > MAX_CELLS:
        raise TrialError(f"the table has more than the limit of {MAX_CELLS:,} cells")
    named = [heads[k] for k in np.unique(along, return_index=True)[1]]
    # The year comes last, whether it is in the header or in a column.
    dated = bool(down[0]) and any(named) and all(names.is_year(key[-1]) for key in down)
    pieces = [(*head, *key) if dated else (*key, *head) for key in down for head in named]
    labels = [" ".join(filter(None, piece)) for piece in pieces]
    if len(set(labels)) < len(set(pieces)):
        labels = [" ".join(map(repr, piece)) for piece in pieces]
    return Side(np.add.outer(rows * len(named), along).ravel(), labels, pieces)


def twins(records: Records, turned: bool) -> list[list[int]]:
    """Groups of genotypes, or environments if `turned`, that are probably one, commonest first.

    Their labels differ only in case, accents, punctuation or leading zeros, and they never stand
    side by side: in no cell would they together have more values than is usual there.
    """
    side, other = (records.genotypes, records.environments)[:: -1 if turned else 1]
    keys = pd.Series(list(map(names.bare, side.labels)))
    if not (alike := keys.duplicated(keep=False) & (keys != "")).any():
        return []
    at = records.valued
    counts = pd.DataFrame({"own": side.codes[at], "other": other.codes[at]}).value_counts()
    frame = counts.rename("count").reset_index()
    frame["usual"] = frame.groupby("other")["count"].transform("max" if turned else "median")
    frame = frame.assign(key=keys.to_numpy()[frame["own"]])[alike.to_numpy()[frame["own"]]]
    cells = frame.groupby(["key", "other"]).agg({"own": "size", "count": "sum", "usual": "max"})
    meet = ((cells["own"] > 1) & (cells["count"] > cells["usual"])).groupby("key").any()
    totals = frame[frame["key"].isin(meet.index[~meet])].groupby(["key", "own"])["count"].sum()
    groups = collections.defaultdict(list)
    for key, own in totals.sort_values(ascending=False, kind="stable").index:
        groups[key].append(own)
    return [group for group in groups.values() if len(group) > 1]


def _merged(records: Records) -> Records:
    for name in ("genotypes", "environments"):
        side, groups = getattr(records, name), twins(records, name == "environments")
        target = np.arange(len(side.labels))
        for first, *rest in groups:
            target[rest] = first
        kept, codes = np.unique(target, return_inverse=True)
        merged = Side(codes[side.codes], *([each[k] for k in kept] for each in side[1:]))
        said = [" and ".join(quoted(side.labels[k]) for k in group) for group in groups]
        more = f", and {len(said) - 5} more" * (len(said) > 5)
        said = [f"these {name} were taken as one: {'; '.join(said[:5])}{more}"] * bool(said)
        records = replace(records, **{name: merged})  # type: ignore[arg-type]
        records = records.with_values(records.parsed.values, *said)
    return records


def check_header(records: Records) -> None:
    """Refuse a wide table in which a column has no name, or shares one."""
    roles, table = records.roles, records.table
    if roles.replicates or not records.layout.across:
        return
    if unnamed := [j for j, head in zip(roles.values, roles.heads, strict=True) if not head]:
        raise TrialError(
            f"column {unnamed[0] + 1} has values but no header",
            {"To leave out the columns without one": {"drop_columns": table.names(unnamed)}},
        )
    counts = collections.Counter(spelling(" ".join(head)) for head in roles.heads)
    if twice := [label for label, count in counts.items() if count > 1]:
        raise TrialError(
            f"the header has {listed(twice)} more than once",
            {"If columns of one name are replicates": {"across": "replicate"}},
        )


def rescaled(records: Records) -> Records:
    """With the environments that `scale` names multiplied by their factors."""
    labels, scale = records.environments.labels, records.layout.scale
    for label in set(scale) - set(labels):
        raise TrialError(f"--scale names {quoted(label)}; the environments are {listed(labels)}")
    if not scale:
        return records
    factors = np.array([scale.get(label, 1) for label in labels])
    return records.with_values(records.parsed.values * factors[records.environments.codes])
