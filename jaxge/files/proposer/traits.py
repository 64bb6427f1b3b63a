"""Which columns hold a trait's values, how they are written, and what else tells plots apart."""

import collections
import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.numbers import decimal_mark, numeric_share, rough
from jaxge.files.layout import Design, Layout
from jaxge.files.proposer.columns import Columns
from jaxge.files.reader.roles import roles_of, under_trait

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
        layout = _wide(columns, layout, rest)
    else:
        layout = _long(columns, layout, rest)
    values, marks = roles_of(table, layout).values, []
    for number, part in enumerate(table.parts):
        rows = np.flatnonzero(table.origins == number)
        sample = table.cells[rows[:: 1 + len(rows) * len(values) // 200_000]][:, values]
        marks.append(layout.decimal or decimal_mark(sample.ravel(), part.separator))
    layout = replace(layout, decimal=marks[0] if len(set(marks)) == 1 else tuple(marks))  # type: ignore[arg-type]
    return _with_design(columns, layout, sorted(set(rest) - set(values)), values)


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
            offered[stem] = _across(columns, replace(layout, traits=[stem]), across, others)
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
    sizes = [_size(columns, j) for j in measured]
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


def _size(columns: Columns, j: int) -> float:
    values = np.abs(rough(columns.labels(j)[:50]))
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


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


def _wide(columns: Columns, layout: Layout, rest: list[int]) -> Layout:
    """Every column holds values but those of text, and those that are named and made like codes."""
    table = columns.table
    numeric = [j for j in rest if j in columns.numeric]
    first = min(table.columns((*layout.genotype, *layout.environment)), default=0)
    usual = np.median([_size(columns, j) for j in numeric[-20:]] or [0])
    codes = (names.COUNTER, names.ENTRY, names.LINE, names.GENOTYPE, names.YEAR, names.PLOT)

    def holds_values(j: int) -> bool:
        name, share = columns.header[j], columns.shares[j]
        if name in layout.kept or share == 0 or table.lookup(names.of_standard_error(name) or ""):
            return name in layout.kept
        if share != share:
            return not (names.describes_design(name) or re.search("(?i)note|comment|remark", name))
        if share < 0.5:  # a site with many slips, or names of which some are numbers
            return j > min(numeric, default=j) and not names.describes_design(name)
        if names.is_one_of(name, names.REPLICATE) or (
            (not name or j < first) and columns.counts_rows(j)
        ):
            return not columns.is_whole(j)
        if not (name[1:] and names.is_one_of(name, *codes) and columns.is_whole(j)):
            return True
        return usual / 2 < _size(columns, j) < 2 * usual and not columns.counts_from_one(j)

    values = list(filter(holds_values, rest))
    asked = columns.asked
    under = under_trait(table, values, layout.trait) if layout.traits else {}
    if len(values) < 2 or layout.layout == "long" or layout.value_column or (asked and not under):
        what = f"--trait {quoted(layout.trait)} names one column, so " * bool(asked)
        way = {"drop_columns": table.names(asked)}
        raise TrialError(
            f"{what}the table has only one environment, or none that could be found. jaxge needs "
            "at least two: give their files together, or name the columns with --genotype and "
            f"--environment. They are {listed(columns.header, 30)}",
            {"If it sums up the other columns, which are environments": way} if asked else {},
        )
    if layout.traits and not (under or layout.trait_column) and layout.trait[3:]:
        rows = table.codes(first)[1]
        found = [label for label in rows if layout.trait.casefold() in label.casefold()]
        if 0 < len(found) < len(rows):
            raise TrialError(
                f"--trait {quoted(layout.trait)} is part of the rows {listed(found)}, so the rows "
                "seem to mix traits; keep only that trait's, and say what they are"
            )
    # Beside the trait's columns for the environments, one of its bare name is their summary.
    values = [j for j in values if j not in asked]
    under = {j: head for j, head in under.items() if j not in asked}
    heads = [" ".join(under.get(j) or table.levels[j]).strip() for j in under or values]
    across = layout.across or ("environment" if layout.layout else _across_of(heads))
    return _across(columns, layout, across, sorted(set(rest) - set(values)))


def _across(columns: Columns, layout: Layout, across: str, others: list[int]) -> Layout:
    dropped = [*layout.drop_columns, *columns.table.names(others)]
    traits = [name for name in layout.traits if name != "value"]
    return replace(layout, layout="wide", across=across, drop_columns=dropped, traits=traits)


def _across_of(heads: list[str]) -> str:
    """Whether the heads are environments, or count replicates under them."""
    heads = [head for head in heads if not names.summary_rank(head)]
    split, bare = ([names.replicate_of(head, bare) for head in heads] for bare in (False, True))
    stems = collections.Counter(parts[0] for parts in bare if parts)
    counts = {parts[1].casefold().lstrip("0") for parts in bare if parts}
    if not (all(bare) and min(stems.values(), default=0) > 1 and counts & {"1", "i", "a"}):
        return "environment"
    if all(split) and len(stems) > 1:
        return "replicate"
    even = len(stems) > 1 and len(counts) < 7 and len(set(stems.values())) == 1
    if all(split) or (even and not any(map(names.is_year, stems))):
        raise TrialError(
            f"the columns {listed(heads)} may count the replicates of "
            f"{'each environment' if len(stems) > 1 else 'a single environment'}",
            {
                "If they count replicates": {"across": "replicate"},
                "If each column is an environment": {"across": "environment"},
            },
        )
    return "environment"


def _with_design(columns: Columns, layout: Layout, rest: list[int], values: list[int]) -> Layout:
    """With the columns of replicates, blocks, plots, samples and standard errors."""
    table, header = columns.table, columns.header
    places = table.columns(layout.environment)

    def is_coded(j: int) -> bool:
        """A `Range` that is Irrigated or Rainfed is no place in the field."""
        labels = columns.labels(j)
        return bool(labels[6:] or any(re.search(r"\d|^.{1,3}$", label) for label in labels))

    known = sorted({*filter(is_coded, rest), *table.columns((*layout.replicate, *layout.block))})
    blocks = [j for j in known if names.is_blocking(header[j])]
    # Of several such columns, the replicate is the coarsest.
    replicates = sorted(
        (j for j in blocks if names.mentions(header[j], names.REPLICATE)),
        key=lambda j: (not names.key(header[j]).startswith("rep"), columns.levels(j, *places)),
    )
    stems = {j: re.sub(r"(?i)[\W_]*(no|nr|id|number)\W*$", "", header[j]) for j in known}
    design = Design(
        next(iter(table.names(replicates)), None),
        tuple(table.names(blocks)),
        tuple(table.names(j for j in known if names.is_one_of(header[j], names.PLOT))),
        tuple(table.names(j for j in known if names.is_one_of(stems[j], names.SAMPLE))),
    )
    used = {*design.blocks, *design.plots, *design.samples} - set(columns.given.drop_columns)
    dropped = [name for name in layout.drop_columns if name not in used]
    layout = replace(layout, design=design, drop_columns=dropped)
    # Beside `imputed`, they are jaxge's own errors of the imputed values.
    if layout.std_error or layout.across or layout.block or "imputed" in header:
        return layout
    # A column of standard errors that does not name its trait must follow it, or have no rival.
    of = {j: names.of_standard_error(header[j]) for j in rest if j in columns.numeric}
    alone = all(of[j] is not None or names.describes_design(header[j]) for j in of)
    found = [j for j in of if of[j] in (names.key(layout.trait), names.key(header[values[0]]))] or [
        j for j in of if of[j] in ("", "mean") and (alone or j == values[0] + 1)
    ]
    return replace(layout, std_error=table.name(found[0])) if len(found) == 1 else layout
