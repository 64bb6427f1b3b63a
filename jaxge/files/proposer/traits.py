"""Which columns hold a trait's values, and how they are written."""

import collections
import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.formats.numbers import decimal_mark, numeric_share
from jaxge.files.layout import Layout
from jaxge.files.proposer.design import with_design
from jaxge.files.proposer.wide import as_wide, typical_size, with_across
from jaxge.files.reader.roles import roles_of

_DATED = re.compile(rf"(?P<before>\D*?)[\W_]*{names.YEAR_PATTERN}[\W_]*(?P<after>\D*)")
# Columns whose typical values differ by no more than this may be one trait.
_ALIKE = 4


def by_trait(columns: Columns) -> list[Layout]:
    """A layout for each trait that is asked for, with any column that names each row's trait."""
    given, table = columns.given, columns.table
    naming = table.columns([given.trait_column], "--trait-column")
    naming = naming or [j for j in columns.named(names.TRAIT_NAME) if j in columns.text][:1]
    values = given.value_column or next(
        (table.name(j) for j in columns.named(names.TRAIT_VALUE) if columns.shares[j] > 0), None
    )

    def of_rows(j: int, label: str) -> Layout:
        return replace(given, traits=[label], trait_column=table.name(j), value_column=values)

    def asked(name: str) -> Layout:
        for j in [] if table.lookup(name) and not naming else naming or columns.text:
            label = _meant(name, table.codes(j)[1], loosely=bool(naming))
            if label and (naming or table.has(j, label).sum() > 1):
                return of_rows(j, label)
        if naming and not table.lookup(name):
            raise _no_such_trait(name, table.codes(naming[0])[1])
        return replace(given, traits=[name])

    if given.traits or not naming:
        return list(map(asked, given.traits)) or [given]
    cells = table.cells[:, table.columns([values]) or list(columns.numeric)]
    labels = [
        label
        for label in table.codes(naming[0])[1][:200]
        if numeric_share(cells[table.has(naming[0], label)].ravel(), given.missing) >= 0.5
    ]
    if len(labels) != 1:
        raise _several(labels)
    return [of_rows(naming[0], labels[0])]


def completed(columns: Columns, layout: Layout) -> Layout:
    """From a layout with its columns of labels, one that the reader can follow."""
    table = columns.table
    labels = table.columns((*layout.genotype, *layout.environment))
    rest = [j for j in columns.free if j not in labels]
    if layout.across or layout.layout == "wide" or not (layout.genotype and layout.environment):
        layout = as_wide(columns, layout, rest)
    else:
        layout = _long(columns, layout, rest)
    values, marks = roles_of(table, layout).values, []
    for number, part in enumerate(table.parts):
        rows = np.flatnonzero(table.origins == number)
        sample = table.cells[rows[:: 1 + len(rows) * len(values) // 200_000]][:, values]
        marks.append(layout.decimal or decimal_mark(sample.ravel(), part.separator))
    layout = replace(layout, decimal=marks[0] if len(set(marks)) == 1 else tuple(marks))  # type: ignore[arg-type]
    return with_design(columns, layout, sorted(set(rest) - set(values)), values)


def _several(traits: list[str]) -> TrialError:
    if not traits:
        return TrialError("no column of numbers was found; name it with --trait")
    return TrialError(
        f"there are several traits, {listed(traits, 30)}; choose with --trait",
        {f"For {quoted(name)}": {"traits": [name]} for name in traits[:4]},
    )


def _no_such_trait(name: str, traits: list[str]) -> TrialError:
    return TrialError(f"--trait {quoted(name)} is not a trait here; there are {listed(traits, 30)}")


def _meant(name: str, offered: list[str], loosely: bool = True) -> str | None:
    """The label that a name stands for: itself, or a longer one with a unit or a code."""
    wanted = names.words(name)
    rules = [
        lambda label: label == name,
        lambda label: label.casefold() == name.casefold(),
        lambda label: (
            wanted in map(names.words, (re.split(r"\||\s-\s|[(\[,]", label)[0], *label.split("|")))
        ),
        lambda label: names.words(label)[: len(wanted)] == wanted,
    ]
    for rule in rules[: 4 if loosely and wanted else 2]:
        if len(matches := list(filter(rule, offered))) > 1:
            raise TrialError(
                f"--trait {quoted(name)} fits more than one trait; give one in its place: "
                f"{listed(matches)}"
            )
        if matches:
            return matches[0]
    return None


def _long(columns: Columns, layout: Layout, rest: list[int]) -> Layout:
    """With both labels in columns, a trait is one column, or a series such as R1, R2 or years."""
    table, layout = columns.table, replace(layout, layout="long")
    if layout.value_column or columns.asked:
        name = layout.value_column or layout.trait
        j = columns.asked[0] if len(columns.asked) == 1 else table.column(name, "--trait")
        trait = layout.trait if layout.value_column else columns.header[j] or name
        return _in_column(columns, layout, trait, j)
    measured = [j for j in rest if names.has_ontology_code(columns.header[j])] or rest
    measured = [j for j in measured if j in columns.numeric and not _is_design(columns, j, layout)]
    series = collections.defaultdict(list)
    for j in [j for j in rest if j not in columns.text and columns.given.layout != "long"]:
        if dated := _DATED.fullmatch(name := columns.header[j]):
            stem = f"{dated['before']} {dated['after']}".strip(" ()")
            series[stem if stem[1:] else "value", "environment"].append(j)
        elif parts := names.replicate_of(name):
            series[parts[0] or "value", "replicate"].append(j)
    offered, in_series = {}, set[int]()
    for (stem, across), members in series.items():
        if len(members) > 1:
            in_series |= set(members)
            others = [j for j in rest if j not in members]
            offered[stem] = with_across(columns, replace(layout, traits=[stem]), across, others)
    for j in measured:
        name = columns.header[j] if columns.of_name(columns.header[j]) == [j] else table.name(j)
        beside = columns.header[j] and j not in columns.of_name(columns.header[j])
        if not (beside or j in in_series or (in_series and names.summary_rank(name))):
            offered[name] = _in_column(columns, layout, name, j)
    if layout.trait_column and len(offered) != 1:
        choices = {f"If they are in {quoted(n)}": {"value_column": n} for n in list(offered)[:4]}
        raise TrialError(
            f"the values of {quoted(layout.trait)} may be in {listed(offered)}", choices
        )
    if layout.traits and not layout.trait_column and (meant := _meant(layout.trait, list(offered))):
        return offered[meant]
    # A series of bare years or replicates has no name in the file, so any will do.
    if layout.trait_column or (layout.traits and in_series and list(offered) == ["value"]):
        (only,) = offered.values()
        return replace(
            only,
            traits=layout.traits,
            value_column=None if only.across else only.value_column or only.trait,
        )
    if layout.traits:
        raise _no_such_trait(layout.trait, list(offered) or table.names(rest))
    if len(offered) == 1:
        return next(iter(offered.values()))
    sizes = [typical_size(columns, j) for j in measured]
    if len(sizes) < 2 or max(sizes) > _ALIKE * min(sizes) or names.named_as_traits(list(offered)):
        raise _several(list(offered))
    keys = layout.environment + layout.genotype
    ways: dict[str, dict[str, Any]] = {
        "If they are environments": {"across": "environment"},
        "If they are replicates": {"across": "replicate"},
        "If they are genotypes": {"transpose": True, "environment": keys},
    }
    error = _several(list(offered))
    raise TrialError(
        f"{error.cause}, unless they are environments or replicates of one trait, with a row for "
        f"each {listed(layout.environment)}",
        error.choices | ways if any(map(names.names_trait, offered)) else ways | error.choices,
    )


def _in_column(columns: Columns, layout: Layout, trait: str, j: int) -> Layout:
    name = columns.table.name(j)
    return replace(layout, traits=[trait], value_column=None if name == trait else name)


def _is_design(columns: Columns, j: int, layout: Layout) -> bool:
    """Whether the numbers in a long table's column are codes, to judge by them or its name."""
    name, table = columns.header[j], columns.table
    if name in layout.kept or len(columns.numeric) < 2 or names.names_trait(name):
        return False
    if names.describes_design(name) or names.of_standard_error(name) is not None:
        return True
    if not columns.is_whole(j) or re.search(r"\d", name):
        return False
    counts, genotype = np.bincount(table.codes(j)[0]), table.columns(layout.genotype)
    even = columns.counts_from_one(j) and counts.min() > max(counts.mean() / 3, 2)
    own = columns.within(j, genotype) and columns.levels(*genotype) <= columns.rows / 2
    named = columns.is_plot(j) or names.mentions(name, names.GENOTYPE, names.LINE, *names.PLACES)
    return bool(even or own or named or columns.counts_rows(j) or columns.is_years(j))
