"""Nothing that a layout leaves unused may divide the values that it pools in a cell."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.accounting import division
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.proposer.columns import Columns
from jaxge.files.reader.records import Records
from jaxge.files.reader.table import distinct, joint

# More values than this in the usual cell are more than trials have replicates; or, where the file
# leaves no doubt of its genotypes, more than they have trees or plants.
_MOST_REPLICATES, _MOST_PLANTS = 12, 40


def check_pooling(records: Records, columns: Columns) -> None:
    """Only a replicate, a block or a sample may tell a cell's values apart."""
    pooled = _Pooled(records, columns)
    if pooled.cell.max(initial=-1) + 1 == len(pooled.cell):
        return
    unused = _unused(records, columns)
    if dividing := [j for j in unused if not pooled.is_in_the_field(j) and pooled.is_divided_by(j)]:
        # Any other may only follow from the finest, as a date of sowing does from a trial.
        dividing.sort(key=lambda j: (columns.is_dates(j), -pooled.cells_with(j)))
        raise pooled.question(dividing[0])
    pooled.check_sections()
    counters = [j for j in unused if columns.is_plot(j) and columns.levels(j) <= _MOST_REPLICATES]
    if not any(pooled.cells_with(j) > pooled.cell.max() + 1 for j in counters):
        pooled.check_repeated_rows()
    pooled.check_replication()


def has_finer_name(records: Records, columns: Columns) -> bool:
    """Whether another column splits what the layout takes for one genotype."""
    return any(map(_Pooled(records, columns).is_finer_name, _unused(records, columns)))


def _unused(records: Records, columns: Columns) -> list[int]:
    used = {*records.roles.labels, *records.roles.values, *records.roles.other}
    return [j for j in columns.free if j not in used and len(columns.labels(j)) > 1]


class _Pooled:
    """The values, each with its cell and its unit: its cell in one replicate and block."""

    def __init__(self, records: Records, columns: Columns) -> None:
        self.records, self.columns, self.at = records, columns, records.valued
        self.place = records.environments.codes[self.at]
        self.genotype = records.genotypes.codes[self.at]
        self.cell, table = joint(records.cells[self.at]), records.table
        self.strata = [
            records.column(j, self.at)
            for j, role in records.roles.other.items()
            if role in ("averaged over", "sample", "replicate or block")
            and not names.is_one_of(table.header[j], names.FIELD)
        ] + [self.at % len(records.roles.values)] * bool(records.roles.replicates)
        self.unit = joint(self.cell, *self.strata)

    def level(self, j: int) -> np.ndarray:
        """A column's codes. The clock time of a date tells only how fast the plots were walked."""
        codes, labels = self.records.column(j, self.at), self.records.table.codes(j)[1]
        if self.columns.is_dates(j):
            days = [day[0] if (day := re.match(names.DATE_PATTERN, t)) else t for t in labels]
            return pd.factorize(np.array(days, object))[0][codes]
        return codes

    def cells_with(self, j: int) -> int:
        return distinct(self.cell, self.level(j))

    def is_in_the_field(self, j: int) -> bool:
        """Whether a column is named as a place, and is one: a `row spacing` of 15 or 30 is not."""
        columns = self.columns
        counted = columns.counts_from_one(j) or all(map(names.replicate_of, columns.labels(j)))
        return columns.is_plot(j) and (counted or columns.levels(j) > 6)

    def is_divided_by(self, j: int) -> bool:
        columns, level, cell, place = self.columns, self.level(j), self.cell, self.place
        name, text, cells = columns.header[j], j in columns.text, self.cells_with(j)
        if cells == cell.max() + 1 or (columns.filled(j) < 0.4 and len(columns.labels(j)) > 3):
            return False
        if j in columns.part or names.is_one_of(name, *names.PLACES[:3], names.TRAIT_NAME):
            return bool(text or columns.recurs(j))
        if self.is_finer_name(j):
            return True
        dated, in_places = columns.is_dates(j), distinct(place, level)
        if in_places > 0.6 * len(level):
            return False
        worded = text and not any(re.search(r"\d", label) for label in columns.labels(j))
        if worded and division.explains(level, cell, self.records.parsed.values[self.at]):
            return True
        pairs, agree, by_chance = division.agreement(level, self.unit, place)
        if agree == pairs and self.strata:
            # It goes with the replicates. It divides them only if several share each level.
            finer = any(in_places >= distinct(place, each) for each in self.strata)
            return not (finer or dated) and division.is_balanced(level, cell, place)
        if division.is_balanced(level, self.unit, place):
            return True
        if agree > 0.25 * by_chance or columns.filled(j) < 0.9:
            return False
        # Too few values share a unit to count on, as when only checks stand in two trials.
        in_runs = np.count_nonzero(np.diff(level)) < 2 * distinct(place, level, *self.strata)
        sets = division.forms_sets(level, cell, self.unit)
        few = in_places <= 0.34 * len(level) or len(level) < 20
        return by_chance > 8 or bool(
            few and (sets or (sets is None and in_runs) or (text and not dated and sets is None))
        )

    def is_finer_name(self, j: int) -> bool:
        """Whether it splits a genotype into the same ones in several environments."""
        columns, level = self.columns, self.level(j)
        named = names.mentions(columns.header[j], *names.GENOTYPES)
        if not (named or j in columns.text) or columns.is_dates(j) or columns.filled(j) < 0.9:
            return False
        entries = distinct(self.genotype, level)
        nested = entries <= 1.05 * distinct(level)
        pairs, agree, _ = division.agreement(level, self.unit, self.place)
        shared = entries - distinct(self.genotype) > (0 if named else 0.2 * entries)
        recurs = self.cells_with(j) > 1.5 * entries
        return bool(
            shared and recurs and nested and (agree < 0.6 * pairs or (named and not self.strata))
        )

    def question(self, j: int) -> TrialError:
        """With the ways out that suit the column, the likeliest first."""
        table, layout, columns = self.records.table, self.records.layout, self.columns
        name, labels, level = table.name(j), table.codes(j)[1], self.level(j)
        wide, it = {"across": layout.across} if layout.across else {}, quoted(name)
        apart = f"To keep each {it} apart", {"environment": [*layout.environment, name], **wide}
        average = f"To average over {it}", {"replicate": [name]}
        both = f"If {it} is part of the genotype", {"genotype": [*layout.genotype, name]}
        instead = f"If {it} is the genotype", {"genotype": [name]}
        swapped = instead[0], {**instead[1], "environment": layout.environment + layout.genotype}
        if timed := columns.is_dates(j) and distinct(level) < len(labels):
            labels = list(dict.fromkeys(re.findall(names.DATE_PATTERN, " ".join(labels))))
        only = [(f"To use only {quoted(label)}", {"where": {name: label}}) for label in labels[:3]]
        everywhere = distinct(self.place, level) > 1.5 * distinct(level)
        ways: list[Any] = [apart, average, *only * everywhere]
        if names.is_one_of(name, names.TRAIT_NAME):
            ways = only
        elif self.is_finer_name(j) and layout.genotype:
            ways = [instead, average]
        elif timed:
            ways = [*only, average]
        elif columns.counts_from_one(j) and len(labels) <= _MOST_REPLICATES:
            ways = [average, apart]
        elif everywhere and j in columns.text and not names.mentions(name, *names.PLACES):
            ways = (
                [swapped, *ways[:2], both] if len(labels) > self.records.shape[0] else [*ways, both]
            )
        return TrialError(
            f"{it} tells apart values that would be pooled in one cell: it has {listed(labels, 4)}",
            dict(ways),
        )

    def check_sections(self) -> None:
        """A line of one cell, such as `Irrigated`, may head rows that differ from those above."""
        whole, table = self.columns.table, self.records.table
        skipped = np.flatnonzero(~np.isin(whole.lines, table.lines) & (len(table.parts) == 1))
        headings = [k for k in skipped if (whole.cells[k] != "").sum() == 1]
        lines = table.lines[self.at // len(self.records.roles.values)]
        section = np.searchsorted(whole.lines[headings], lines)
        pairs, agree, _ = division.agreement(section, self.unit, self.place)
        if agree < 0.75 * pairs:
            raise TrialError(
                f"lines such as {listed(max(whole.cells[k], key=str) for k in headings)} head "
                "sections whose values would be pooled; give that label a column of its own",
                {"If the sections are replicates": {"drop_lines": whole.lines[headings].tolist()}},
            )

    def check_repeated_rows(self) -> None:
        """A wide table has one row for each label, unless it has a column of replicates."""
        table, roles, given = self.records.table, self.records.roles, self.columns.given
        if not self.records.layout.across or given.layout or roles.other:
            return
        rows = self.at // len(roles.values)
        for row in rows[rows[np.unique(self.cell, return_index=True)[1]][self.cell] != rows][:1]:
            label = " ".join(map(table.parts[0].label, table.cells[row, roles.labels]))
            raise TrialError(
                f"{table.line(row)}: {quoted(label)} appears again, and no column tells its rows "
                "apart",
                {
                    "To average repeated rows": {
                        "layout": "wide",
                        "across": self.records.layout.across,
                    }
                },
            )

    def check_replication(self) -> None:
        """Refuse to pool very many values, unless that was asked for."""
        given, layout = self.columns.given, self.records.layout
        usual = np.median(np.bincount(self.cell))
        named = any(names.is_one_of(name, names.GENOTYPE) for name in layout.genotype)
        asked = given.replicate or layout.across or (given.genotype and given.environment)
        if usual > (_MOST_PLANTS if named else _MOST_REPLICATES) and not (
            asked or layout.design.samples
        ):
            roles = {"genotype": layout.genotype, "environment": layout.environment}
            raise TrialError(
                f"{usual:.0f} values would be averaged for each {listed(layout.genotype)} in each "
                f"{listed(layout.environment)}, which is more than trials have replicates",
                {"If they are replicates": roles},
            )
