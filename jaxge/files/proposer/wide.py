"""Which columns of a wide table hold values, and what they stand for."""

import collections
import re
from dataclasses import replace

import numpy as np

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.formats.numbers import rough
from jaxge.files.layout import Layout
from jaxge.files.reader.roles import under_trait


def typical_size(columns: Columns, j: int) -> float:
    """The median of a column's first values, without its zeros and signs."""
    values = np.abs(rough(columns.labels(j)[:50]))
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def as_wide(columns: Columns, layout: Layout, rest: list[int]) -> Layout:
    """Every column holds values but those of text, and those that are named and made like codes."""
    table = columns.table
    numeric = [j for j in rest if j in columns.numeric]
    first = min(table.columns((*layout.genotype, *layout.environment)), default=0)
    usual = np.median([typical_size(columns, j) for j in numeric[-20:]] or [0])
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
        return usual / 2 < typical_size(columns, j) < 2 * usual and not columns.counts_from_one(j)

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
    return with_across(columns, layout, across, sorted(set(rest) - set(values)))


def with_across(columns: Columns, layout: Layout, across: str, others: list[int]) -> Layout:
    """With values in every free column but these others."""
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
