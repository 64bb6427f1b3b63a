"""Nothing that a layout leaves unused may divide the values that it pools in a cell."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.evidence import division
from jaxge.files.evidence.columns import Columns
from jaxge.files.reader.records import Records
from jaxge.files.reader.table import distinct, joint

# More values than this in the usual cell are more than trials have replicates; or, where the file
# names its genotypes unambiguously, more than they have trees or plants.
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
    counters = [j for j in unused if columns.is_plot(j) and columns.levels(j) <= _MOST_REPLICATES]
    if not any(pooled.cells_with(j) > pooled.cell.max() + 1 for j in counters):
        pooled.check_repeated_rows()
    pooled.check_replication(unused)


def finer_names(records: Records, columns: Columns) -> list[int]:
    """The columns that split what the layout takes for one genotype."""
    return list(filter(_Pooled(records, columns).is_finer_name, _unused(records, columns)))


def _unused(records: Records, columns: Columns) -> list[int]:
    used = {*records.roles.labels, *records.roles.values, *records.roles.other}
    return [j for j in columns.free if j not in used and columns.levels(j) > 1]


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
        """A column's codes; of dates, those of their years if a cell has several, or else days."""
        return self.days(j)[0] if self.columns.is_dates(j) else self.records.column(j, self.at)

    def days(self, j: int) -> tuple[np.ndarray, list[str]]:
        """The clock time of a date tells only how fast the plots were walked."""
        codes, labels = self.records.column(j, self.at), self.records.table.codes(j)[1]
        for pattern in (r"\b(?:19|20)\d\d\b", names.DATE_PATTERN):
            found = [part[0] if (part := re.search(pattern, t)) else "" for t in labels]
            level, parts = pd.factorize(np.array(found, object))
            dated = parts[level[codes]] != ""
            if distinct(self.cell[dated], level[codes][dated]) > 1.5 * distinct(self.cell[dated]):
                break
        return level[codes], list(filter(None, parts))

    def cells_with(self, j: int) -> int:
        return distinct(self.cell, self.level(j))

    def is_in_the_field(self, j: int) -> bool:
        """Whether a column is named as a place, and is one: a `row spacing` of 15 or 30 is not."""
        columns = self.columns
        counted = columns.counts_from_one(j) or all(map(names.replicate_of, columns.labels(j)))
        indicator = names.replicate_of(columns.header[j]) and set(columns.labels(j)) == {"0", "1"}
        return bool(indicator) or (columns.is_plot(j) and (counted or columns.levels(j) > 6))

    def is_divided_by(self, j: int) -> bool:
        columns, level, cell, place = self.columns, self.level(j), self.cell, self.place
        name, text, cells = columns.header[j], j in columns.text, self.cells_with(j)
        # A control may be left blank; so are most remarks, but those have many words.
        filled = columns.filled(j) if len(columns.labels(j)) > 3 else 1
        if cells == cell.max() + 1 or filled < 0.4:
            return False
        if j in columns.part or names.is_one_of(name, *names.PLACES[:3], names.TRAIT_NAME):
            return bool(text or columns.recurs(j))
        dated, in_places = columns.is_dates(j), distinct(place, level)
        if self.is_finer_name(j) or (dated and all(map(names.is_year, self.days(j)[1]))):
            return True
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
        if agree > 0.25 * by_chance or filled < 0.9:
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
            labels = self.days(j)[1]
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

    def check_replication(self, unused: list[int]) -> None:
        """Refuse to pool very many values, or several plots of one replicate, unless asked to."""
        given, layout, table = self.columns.given, self.records.layout, self.records.table
        replicate, crowded = layout.design.replicate, np.median(np.bincount(self.unit)) > 1
        if replicate and crowded and not (given.replicate or given.block or layout.design.samples):
            plots = table.columns(layout.design.plots)
            for j in plots or [j for j in unused if j in self.columns.text]:
                if distinct(self.unit, self.level(j)) > 0.9 * len(self.unit):
                    raise TrialError(
                        f"most genotypes stand several times in one {quoted(replicate)}, under "
                        f"different {quoted(table.name(j))}, so the file may mix years or trials "
                        "that need a column of their own",
                        {"If they belong together": {"replicate": [replicate]}},
                    )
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
