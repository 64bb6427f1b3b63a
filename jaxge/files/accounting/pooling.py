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
    pooled.check_replication(told_apart=any(map(columns.is_plot, unused)))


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
        self.place, self.genotype = (
            side.codes[self.at] for side in (records.environments, records.genotypes)
        )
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
        named = names.mentions(columns.header[j], names.GENOTYPE, names.LINE, names.ANCESTRY)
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
        table, layout, columns = self.records.table, self.records.layout, self.columns
        name, labels = table.name(j), columns.labels(j)
        wide = {"across": layout.across} if layout.across else {}
        apart = {
            f"To keep each {quoted(name)} apart": {
                "environment": [*layout.environment, name],
                **wide,
            }
        }
        average = {f"To average over {quoted(name)}": {"replicate": [name]}}
        only = {
            f"To use only {quoted(label)}": {"where": {name: label}}
            for label in labels[: 3 if len(labels) < 4 else 1]
            if distinct(self.place, self.level(j)) > 1.5 * columns.levels(j)
        }
        both = {
            f"If {quoted(name)} is part of the genotype": {"genotype": [*layout.genotype, name]}
        }
        instead = {f"If {quoted(name)} is the genotype": {"genotype": [name]}}
        swapped: dict[str, Any] = {
            f"If {quoted(name)} is the genotype": {
                "genotype": [name],
                "environment": [*layout.environment, *layout.genotype],
            }
        }
        more = columns.levels(j) > len(self.records.genotypes.labels)
        ways: list[dict[str, Any]] = [apart, average, only]
        if names.is_one_of(name, names.TRAIT_NAME):
            ways = [only]
        elif self.is_finer_name(j) and layout.genotype:
            ways = [instead, average]
        elif columns.is_dates(j) and distinct(self.level(j)) < columns.levels(j):
            days = list(dict.fromkeys(re.findall(names.DATE_PATTERN, " ".join(table.codes(j)[1]))))
            ways = [{f"To use only {day}": {"where": {name: day}} for day in days[:3]}, average]
        elif columns.counts_from_one(j) and len(labels) <= _MOST_REPLICATES:
            ways = [average, apart]
        elif (
            layout.genotype
            and j in columns.text
            and only
            and not names.is_one_of(name, *names.PLACES)
        ):
            ways = [swapped, apart, both, average] if more else [apart, average, both, only]
        return TrialError(
            f"{quoted(name)} tells apart values that would be pooled in one cell: it has "
            f"{listed(labels, 4)}",
            {what: how for way in ways for what, how in way.items()},
        )

    def check_replication(self, told_apart: bool) -> None:
        """Refuse to pool very many values, or a wide table's rows, unless that was asked for."""
        records, given, layout = self.records, self.columns.given, self.records.layout
        table, roles, usual = records.table, records.roles, np.median(np.bincount(self.cell))
        if layout.across and not (told_apart or given.layout or given.replicate or roles.other):
            rows = self.at // len(roles.values)
            again = (
                pd.Series(self.cell).duplicated() & ~pd.Series(joint(self.cell, rows)).duplicated()
            )
            for row in rows[again][:1]:
                label = " ".join(map(table.parts[0].label, table.cells[row, roles.labels]))
                raise TrialError(
                    f"{table.line(row)}: {quoted(label)} appears again, and no column tells its "
                    "rows apart",
                    {"To average repeated rows": {"layout": "wide", "across": layout.across}},
                )
        named = any(names.is_one_of(name, names.GENOTYPE) for name in layout.genotype)
        plots = np.median(np.bincount(self.cell[np.unique(self.unit, return_index=True)[1]]))
        asked = given.replicate or layout.across or (given.genotype and given.environment)
        if not asked and (plots if layout.design.samples else usual) > (
            _MOST_PLANTS if named else _MOST_REPLICATES
        ):
            raise TrialError(
                f"{usual:.0f} values would be averaged for each {listed(layout.genotype)} in each "
                f"{listed(layout.environment)}, which is more than trials have replicates",
                {
                    "If they are replicates": {
                        "genotype": layout.genotype,
                        "environment": layout.environment,
                    }
                },
            )
