"""The columns that a complete layout gives to each role, and what their header says."""

import collections
import re
from typing import NamedTuple

from jaxge.files import names
from jaxge.files.errors import TrialError
from jaxge.files.layout import Layout
from jaxge.files.reader.table import Table


class Roles(NamedTuple):
    """Columns by their positions.

    Attributes:
        heads: What each column of values adds to the environment's label, or is the genotype's.
        replicates: Each one's replicate, where they stand side by side.
        other: The role of each further column that is used, in words.
    """

    genotype: list[int]
    environment: list[int]
    values: list[int]
    heads: list[tuple[str, ...]]
    replicates: list[str] | None
    other: dict[int, str]

    @property
    def labels(self) -> list[int]:
        """The columns that place a row in the table."""
        return [*self.genotype, *self.environment]


def dropped(table: Table, layout: Layout) -> set[int]:
    """A text in an upper row of the header stands for all the columns under it."""
    return {
        j
        for name in layout.drop_columns
        for j in table.lookup(name)
        or [j for j, level in enumerate(table.levels) if name in level]
        or [table.column(name, "--drop-column")]
    }


def other_roles(table: Table, layout: Layout) -> dict[int, str]:
    """The columns that hold neither a cell's labels nor its values, but are used."""
    design = layout.design
    # Replicates that stand side by side are called "replicate".
    blocks = [name for name in layout.block if (layout.across, name) != ("replicate", "replicate")]
    roles = [
        ("--replicate", "averaged over", layout.replicate),
        ("", "plot", design.plots),
        ("", "sample", design.samples),
        ("--block", "replicate or block", (*design.blocks, *blocks)),
        ("--trait-column", "names of traits", [layout.trait_column]),
        ("--std-error", "standard error", [layout.std_error]),
    ]
    return {j: role for flag, role, given in roles for j in table.columns(given, flag)}


def roles_of(table: Table, layout: Layout) -> Roles:
    """Look them up, and refuse a column that has two roles."""
    genotype = table.columns(layout.genotype, "--genotype")
    environment = table.columns(layout.environment, "--environment")
    other, replicates = other_roles(table, layout), None
    heads: list[tuple[str, ...]] = [()]
    if layout.across:
        taken = {*genotype, *environment, *other, *dropped(table, layout)}
        free = [j for j in range(len(table.header)) if j not in taken]
        under = under_trait(table, free, layout.trait) if layout.traits else {}
        values = list(under or free)
        heads = _telling(list(under.values()) or [table.levels[j] for j in free])
        if layout.across == "replicate":
            heads, replicates = _without_replicates(heads, bool(environment))
    else:
        values = [table.column(layout.value_column or layout.trait, "--trait")]
    used = [*genotype, *environment, *values, *other]
    for j in [j for j, count in collections.Counter(used).items() if count > 1]:
        raise TrialError(
            f"the flags give {table.name(j)!r} two roles; a column is the genotype, the "
            "environment, the trait or a block"
        )
    return Roles(genotype, environment, values, heads, replicates, other)


def under_trait(table: Table, columns: list[int], trait: str) -> dict[int, tuple[str, ...]]:
    """The columns whose header has this name, with the rest of it; none unless others lack it."""
    # A whole row of the header comes first, and then a whole word, or Fe would take FeBio too.
    glued = r"^{0}(?-i:(?![a-z]))|(?-i:(?=[A-Z])){0}$"
    for form in ("^{}$", r"(?<![^\W\d_]){}(?![^\W\d_])", glued):
        pattern = re.compile(form.format(re.escape(trait)), re.IGNORECASE)
        found = [j for j in columns if any(map(pattern.search, table.levels[j]))]
        if len(found) > 1:
            return {
                j: tuple(pattern.sub("", text, 1).strip(" _.-:") for text in table.levels[j])
                for j in found * (len(found) < len(columns))
            }
    return {}


def _telling(heads: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Without blanks, or a text that stands over all the columns."""
    common = set(heads[0]).intersection(*heads) if len(set(heads)) > 1 else ()
    return [tuple(text for text in head if text and text not in common) for head in heads]


def _without_replicates(
    heads: list[tuple[str, ...]], placed: bool
) -> tuple[list[tuple[str, ...]], list[str]]:
    """The heads less their count of replicates, and each column's replicate.

    If rows are `placed` in environments, a head that counts nothing is a replicate too.
    """
    same, seen = collections.Counter(heads), collections.Counter[tuple[str, ...]]()
    split = [names.replicate_of(" ".join(head), bare=True) for head in heads]
    stems, replicates = [], []
    for head, parts in zip(heads, split, strict=True):
        if placed and not (all(split) or len(same) < len(heads)):
            parts = "", " ".join(head)
        elif not parts or same[head] > 1:
            seen[head] += 1
            parts = " ".join(head), str(seen[head])
        stems.append((parts[0],))
        replicates.append(parts[1])
    one = len(set(stems)) == 1
    return [() if one else stem for stem in stems], replicates
