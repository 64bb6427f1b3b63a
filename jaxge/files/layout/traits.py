"""Which columns hold each trait's values, and what their header says of them."""

import collections
import re
from dataclasses import dataclass, replace

import numpy as np

from jaxge.files.audit import units
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.numbers import numeric_share
from jaxge.files.layout import names
from jaxge.files.layout.columns import Columns
from jaxge.files.layout.roles import Layout, replicate_columns
from jaxge.files.layout.sheet import Sheet
from jaxge.files.layout.side_by_side import replicate_of, without_replicates
from jaxge.files.request import Request

_DATED = re.compile(rf"(?P<before>\D*?)[\W_]*(?P<year>{names.YEAR_PATTERN})[\W_]*(?P<after>\D*)")


@dataclass(frozen=True)
class Trait:
    """Where one trait's values are.

    Attributes:
        name: What it is called.
        sheet: Its rows.
        columns: Its columns.
        heads: What each column adds to the label of the environment, or is the genotype's.
        replicates: Each column's replicate, where they stand side by side.
    """

    name: str
    sheet: Sheet
    columns: list[int]
    heads: list[tuple[str, ...]]
    replicates: list[str] | None = None

    def only(self, kept: list[bool]) -> "Trait":
        """The flagged columns."""

        def flagged(items: list) -> list:
            return [item for item, keep in zip(items, kept, strict=True) if keep]

        return replace(
            self,
            columns=flagged(self.columns),
            heads=flagged(self.heads),
            replicates=self.replicates and flagged(self.replicates),
        )


def find_traits(table: Columns, layout: Layout, request: Request) -> list[Trait]:
    """The traits that were asked for, or else the only one."""
    search = _Search(table, layout, request)
    if request.traits:
        return [search.asked(name) for name in dict.fromkeys(request.traits)]
    traits = search.offered()
    if len(traits) == 1:
        return traits
    if not traits:
        raise TrialError(
            f"no column of numbers was found among {listed(search.header(search.free), 30)}; "
            "name it with --trait"
        )
    raise search.several([trait.name for trait in traits])


class _Search:
    """The ways in which a sheet may hold traits: as columns, as rows, or in a row of the header."""

    def __init__(self, table: Columns, layout: Layout, request: Request) -> None:
        self.table, self.sheet, self.layout, self.request = table, table.sheet, layout, request
        errors = self.sheet.lookup(request.std_error) if request.std_error else []
        used = {*layout.labels, *replicate_columns(table, request), *errors}
        self.free = [j for j in table.all if j not in used]
        self.coded = any(map(names.has_ontology_code, table.header))
        numeric = layout.across or [
            j for j in table.numeric if j in self.free and not self._is_design(j)
        ]
        self.numeric = layout.across or [j for j in numeric if not self._is_code(j)] or numeric

    def header(self, columns: list[int]) -> list[str]:
        return [self.sheet.header[j] for j in columns]

    def _is_design(self, j: int) -> bool:
        table, name = self.table, self.sheet.header[j]
        if name in self.request.kept:
            return False
        if names.describes_design(name) or (self.coded and not names.has_ontology_code(name)):
            return True
        if len(table.numeric) < 2 or not table.is_whole(j) or names.names_trait(name):
            return False
        if names.is_plot(name) or names.mentions(
            name, names.GENOTYPE, names.ENVIRONMENT, names.YEAR
        ):
            return table.levels(j) <= table.rows / 2 or table.counts_rows(j)
        tells_apart = (
            table.levels(*self.layout.labels) < table.levels(j, *self.layout.labels) == table.rows
        )
        return (
            table.counts_rows(j)
            or (table.is_years(j) and table.is_crossed(j, self.layout.genotype))
            or (table.counts_replicates(j) and tells_apart)
        )

    def _is_code(self, j: int) -> bool:
        """Whether whole numbers are each genotype's own, or 1, 2, 3 and about equally common."""
        table, name, genotype = self.table, self.sheet.header[j], self.layout.genotype
        if not table.is_whole(j) or names.names_trait(name) or name in self.request.kept:
            return False
        counts = np.bincount(self.sheet.codes(j)[0])
        even = table.counts_from_one(j) and counts.min() > max(counts.mean() / 3, 2)
        own = table.within(j, genotype) and 1 < table.levels(*genotype) <= table.rows / 2
        return bool(even or own) and not re.search(r"\d", name)

    def offered(self) -> list[Trait]:
        """Every trait that the sheet seems to hold."""
        for column in self.table.naming:
            every = [self._by_rows(column, label) for label in self.sheet.codes(column)[1][:200]]
            return [
                trait
                for trait in every
                if numeric_share(trait.sheet.cells[:, trait.columns].ravel(), self.request.missing)
                >= 0.5
            ]
        if self.layout.across:
            return self._by_level() or [self._wide("value", self.sheet, self.numeric)]
        return self._columns(self.sheet)

    def asked(self, name: str) -> Trait:
        """The trait that the user means by this name."""
        sheet, naming, wide = self.sheet, self.table.naming, bool(self.layout.across)
        if not wide and (columns := sheet.lookup(name)):
            if columns[0] in self.layout.labels:
                raise TrialError(
                    f"--trait {quoted(name)} is the column of the genotype or the environment"
                )
            if not naming or self.table.levels(naming[0]) == 1:
                return Trait(sheet.header[columns[0]], sheet, [sheet.column(name, "--trait")], [()])
        for column in naming or ([] if wide else [j for j in self.free if j in self.table.text]):
            if label := _meant(name, sheet.codes(column)[1], loosely=bool(naming)):
                return self._by_rows(column, label)
        offered = (
            {}
            if naming
            else {t.name: t for t in (self._by_level() if wide else self._columns(sheet))}
        )
        if label := _meant(name, list(offered)):
            return offered[label]
        if wide and not naming and (part := self._by_part_of_header(name)):
            return part
        # The trait of a wide table has no name in the file, so any will do.
        unnamed = list(offered) == ["value"] or (wide and not offered and not naming)
        if (
            unnamed
            and not sheet.lookup(name)
            and len(self.request.traits) == 1
            and (wide or len(offered["value"].columns) > 1)
        ):
            return replace(self.offered()[0], name=name)
        available = (
            sheet.codes(naming[0])[1]
            if naming
            else list(offered) or self.header(self.numeric or self.free)
        )
        hint = "; a long table also needs --environment" if wide else ""
        raise TrialError(
            f"--trait {quoted(name)} is not a trait here; there are {listed(available, 30)}{hint}"
        )

    def _by_part_of_header(self, name: str) -> Trait | None:
        """The columns of a wide table that have this name in theirs, if others do not."""
        header = self.sheet.header
        # As a whole word first, or Fe would take FeBio too.
        for form in (r"(?<![^\W\d_]){}(?![^\W\d_])", "{}"):
            pattern = re.compile(form.format(re.escape(name)), re.IGNORECASE)
            if len(columns := [j for j in self.numeric if pattern.search(header[j])]) > 1:
                break
        if 1 < len(columns) < len(self.numeric):
            heads = [(pattern.sub("", header[j], 1).strip(" _.-") or header[j],) for j in columns]
            return Trait(name, self.sheet, columns, [*heads])
        rows = self.sheet.codes(self.layout.labels[0])[1]
        if len(name) > 3 and (found := list(filter(pattern.search, rows))) and not columns:
            raise TrialError(
                f"--trait {quoted(name)} is part of the rows {listed(found)}, so the rows seem to "
                "mix traits; keep only that trait's, and say what they are"
            )
        return None

    def several(self, traits: list[str]) -> TrialError:
        """The refusal to choose between traits, which may be environments or replicates."""
        choices: dict[str, dict[str, object]] = {
            f"For {quoted(name)}": {"traits": [name]} for name in traits[:4]
        }
        cause = f"there are several traits, {listed(traits, 30)}; choose with --trait"
        in_columns = not self.table.naming and not self.layout.across
        if not in_columns or not units.alike(self.sheet, self.numeric, self.request):
            return TrialError(cause, choices)
        places = self.header(self.layout.environment)
        given = {} if self.request.environment else {"environment": places}
        across: dict[str, dict[str, object]] = {
            f"If they are environments, split by {listed(places)}": {
                "across": "environment",
                **given,
            },
            "If they are replicates": {"across": "replicate", **given},
        }
        if names.like_genotypes(traits) > 0.8 and not self.request.genotype:
            keys = [self.sheet.name(j) for j in sorted(self.layout.labels)]
            across = {"If they are genotypes": {"transpose": True, "environment": keys}} | across
        if self.request.environment or any(map(names.names_trait, traits)):
            return TrialError(cause, choices | across)
        return TrialError(
            f"each genotype has a row for each {listed(places)}, and the columns "
            f"{listed(traits, 30)} may be environments, replicates or several traits",
            across | choices,
        )

    def _by_rows(self, column: int, label: str) -> Trait:
        """The trait whose rows have this label in this column."""
        rows = self.sheet.only(self.sheet.has(column, label))
        if self.layout.across:
            return self._wide(label, rows, self.numeric)
        if named := names.matching(self.sheet.header, names.TRAIT_VALUE):
            return Trait(label, rows, named[:1], [()])
        traits = self._columns(rows)
        if len(traits) != 1:
            raise TrialError(
                f"the values of {quoted(label)} may be in "
                f"{listed(self.header(self.numeric or self.free))}; name that column 'value', "
                "or leave the others out with --drop-column"
            )
        return replace(traits[0], name=label)

    def _columns(self, sheet: Sheet) -> list[Trait]:
        """A long table's traits: its columns, or series of them such as R1, R2 or 2021, 2022."""
        series = collections.defaultdict(list)
        empty = [j for j in self.free if self.table.shares[j] != self.table.shares[j]]
        for j in sorted({*self.numeric, *empty}):
            name = sheet.header[j]
            if dated := _DATED.fullmatch(name):
                stem = f"{dated['before']} {dated['after']}".strip(" ()")
                series["" if len(stem) < 2 else stem, "years"].append((j, dated["year"]))
            elif parts := replicate_of(name):
                series[parts[0], "replicates"].append((j, parts[1]))
        traits = []
        for (stem, kind), members in series.items():
            columns, levels = map(list, zip(*members, strict=True))
            if len(set(levels)) == len(levels) > 1:
                trait = Trait(stem or "value", sheet, columns, [(year,) for year in levels])
                traits.append(
                    trait
                    if kind == "years"
                    else replace(trait, heads=[()] * len(levels), replicates=levels)
                )
        rest = [j for j in self.numeric if not any(j in trait.columns for trait in traits)]
        if traits and (summaries := [j for j in rest if names.may_be_summary(sheet.header[j])]):
            sheet.grid.notes.append(f"not used as values: {listed(self.header(summaries))}")
            rest = [j for j in rest if j not in summaries]
        return traits + [Trait(sheet.header[j], sheet, [j], [()]) for j in rest]

    def _by_level(self) -> list[Trait]:
        """The traits of a wide table in which one row of the header names them."""
        levels = [self.sheet.levels[j] for j in self.numeric]
        if len(set(map(len, levels))) > 1 or len(levels[0]) < 2:
            return []
        for k in range(len(levels[0])):
            titles = list(dict.fromkeys(level[k] for level in levels))
            asked = any(name in titles for name in self.request.traits)
            if asked or (len(titles) > 1 and sum(map(names.names_trait, titles)) > len(titles) / 2):
                under = collections.defaultdict(list)
                for j, level in zip(self.numeric, levels, strict=True):
                    under[level[k]].append(j)
                return [self._wide(name, self.sheet, under[name], k) for name in titles]
        return []

    def _wide(
        self, name: str, sheet: Sheet, columns: list[int], without: int | None = None
    ) -> Trait:
        """A wide table's trait, labelled by the header, part of which may count replicates."""
        heads = [
            tuple(text for k, text in enumerate(sheet.levels[j]) if text and k != without)
            for j in columns
        ]
        if self.request.across == "replicate" and self.layout.environment:
            return Trait(
                name, sheet, columns, [()] * len(columns), [sheet.name(j) for j in columns]
            )
        heads, replicates = without_replicates(heads, self.header(columns), self.request)
        return Trait(name, sheet, columns, heads, replicates)


def _meant(name: str, offered: list[str], loosely: bool = True) -> str | None:
    """The label that a name stands for: itself, or a longer one with a unit or a code."""
    wanted = names.words(name)

    def pieces(label: str) -> list[list[str]]:
        return [names.words(piece) for piece in re.split(r"\||\s-\s|[(\[,]", label)]

    rules = [
        lambda label: label == name,
        lambda label: label.casefold() == name.casefold(),
        lambda label: wanted in (pieces(label)[0], *map(names.words, label.split("|"))),
        lambda label: names.words(label)[: len(wanted)] == wanted,
    ]
    for rule in rules[: 4 if loosely and wanted else 2]:
        if len(matches := [label for label in offered if rule(label)]) > 1:
            raise TrialError(
                f"--trait {quoted(name)} fits more than one trait; give one in its place: "
                f"{listed(matches)}"
            )
        if matches:
            return matches[0]
    return None
