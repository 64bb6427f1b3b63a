"""Which columns hold genotypes and environments, and whether the table is long or wide."""

import re
from dataclasses import dataclass, field

import numpy as np

from jaxge.files.errors import TrialError, listed
from jaxge.files.layout import names
from jaxge.files.layout.ambiguity import check_not_long, several_named, unclear
from jaxge.files.layout.columns import Columns
from jaxge.files.request import Request


@dataclass(frozen=True)
class Layout:
    """The label columns. In a wide table, `across` holds the values and the header the rest."""

    genotype: list[int]
    environment: list[int]
    across: list[int] = field(default_factory=list)

    @property
    def labels(self) -> list[int]:
        """The columns that place a row in the table."""
        return [*self.genotype, *self.environment]


def find_layout(table: Columns, request: Request) -> Layout:
    """Use the flags, then the columns' names, then how the columns identify the rows."""
    sheet = table.sheet
    genotype = [sheet.column(request.genotype, "--genotype")] if request.genotype else []
    environment = [sheet.column(name, "--environment") for name in request.environment]
    environment = list(dict.fromkeys(environment))
    if set(genotype) & set(environment):
        raise TrialError("--genotype and --environment name the same column")
    taken = {*genotype, *environment, *replicate_columns(table, request)}
    if request.across == "genotype":
        if genotype:
            raise TrialError("--transpose takes the genotypes from the header; drop --genotype")
        environment = environment or _environments(table, taken, [])
        return _wide(table, request, [], environment or [table.label_column])
    genotype = genotype or _by_name(table, names.GENOTYPE, taken, "--genotype")
    as_wide = request.layout == "wide" and not request.across
    if as_wide and (genotype or environment):
        return _wide(table, request, genotype, [] if genotype else environment)
    if not genotype:
        genotype = _by_words(table, (names.GENOTYPE, names.ANCESTRY), taken)
        if genotype and not environment and _identify(table, [table.label_column]):
            # A wide table may describe its rows further, as by "Variety type".
            genotype = genotype if _environments(table, {*taken, *genotype}, genotype) else []
    genotype = genotype or _by_name(table, names.TREATMENT, taken, "--genotype")
    if not environment and not as_wide:
        environment = _environments(table, {*taken, *genotype}, genotype, request.layout == "long")

    may_be_wide = request.layout != "long"
    if not (genotype and environment) and may_be_wide:
        labels = genotype or environment or [table.label_column]
        if as_wide or _identify(table, labels) or _replicated(table, request, labels):
            if not genotype and not environment and not as_wide:
                check_not_long(table, labels)
            turned = (
                not genotype and not request.across and (environment or _turned(table, labels[0]))
            )
            return _wide(table, request, *(([], labels) if turned else (labels, [])))
    if request.across and not genotype:
        genotype = [j for j in [table.label_column] if j not in environment]
    if sheet.part_column and not (genotype or environment):
        environment = [len(table.header) - 1]
    if genotype and not environment:
        environment = _by_design(table, genotype, taken)
    elif environment and not genotype:
        genotype = _only_factor(table, environment, taken) or _entries(table, environment)
    if not (genotype and environment):
        raise unclear(table, genotype, environment)
    if request.across:
        return _wide(table, request, genotype, environment)
    return Layout(genotype, environment)


def replicate_columns(table: Columns, request: Request) -> list[int]:
    """The columns that the user called replicates or blocks."""
    asked = [("--replicate", request.replicate), ("--block", request.block)]
    return [table.sheet.column(name, flag) for flag, headers in asked for name in headers]


def _identify(table: Columns, labels: list[int]) -> bool:
    """Whether these labels tell the rows apart, or at least the rows that share a column."""
    if table.levels(*labels, *table.naming) == table.rows:
        return True
    filled = table.sheet.cells[:, labels[0]] != ""
    rows = table.sheet.joint([*labels, *table.naming])
    if len(table.sheet.parts) == 1:
        # Statistics and notes under a wide table may have no label.
        return filled.mean() > 0.7 and len(set(rows[filled])) == filled.sum()
    values = [j for j in table.numeric if j not in labels and not names.is_plot(table.header[j])]
    return all(np.bincount(rows, table.sheet.cells[:, j] != "").max() <= 1 for j in values)


def _replicated(table: Columns, request: Request, labels: list[int]) -> bool:
    """Whether a wide table has a row for each replicate."""
    named = replicate_columns(table, request) + names.matching(table.header, names.REPLICATE)
    splitting = [j for j in table.factors(labels) if j not in named and not table.within(j, labels)]
    splitting += _entries(table, labels, quietly=True)
    return bool(named) and not splitting and len(_value_columns(table, request, labels)) > 1


def _by_name(table: Columns, role: tuple[str, ...], taken: set[int], flag: str) -> list[int]:
    """The column with a usual name for this role. Several that disagree are refused."""
    free = [
        j not in taken and (not table.sheet.part_column or table.in_every_part(j))
        for j in table.all
    ]
    columns = names.matching([name * ok for name, ok in zip(table.header, free, strict=True)], role)
    # A single letter is as likely to be an environment of a wide table.
    columns = [
        j
        for j in columns
        if j in table.text
        or j == 0
        or len(names.key(table.header[j])) > 1
        or table.levels(j) < table.rows / 2 + 1
    ]
    named = [j for j in columns if j in table.text]
    if role is names.GENOTYPE and len(named) == 1 and max(columns, key=table.levels) in named:
        return named  # The others number the entries of each trial.
    if len(columns) > 1 and any(table.levels(j) != table.levels(*columns) for j in columns):
        raise several_named(table, columns, flag)
    return sorted(columns, key=lambda j: j not in table.text)[:1]


def _by_words(table: Columns, roles: tuple[tuple[str, ...], ...], taken: set[int]) -> list[int]:
    """The finest column of labels with such a word in a longer name, as `Test location` has."""
    candidates = [
        j
        for j in table.all
        if j not in taken
        and names.mentions(table.header[j], *roles)
        and not names.is_plot(table.header[j])
        and not re.search(r"[\\/]", table.header[j])
        and (
            j in table.text
            or (
                table.is_whole(j)
                and table.levels(j) <= table.rows / 2
                and not re.search(r"\d", table.header[j])
                and len(table.numeric) < 4
            )
        )
    ]
    return sorted(candidates, key=lambda j: (j not in table.text, -table.levels(j)))[:1]


def _environments(
    table: Columns, taken: set[int], genotype: list[int], long: bool = False
) -> list[int]:
    """The column that is called the environment, or else the year."""
    if genotype and not long and table.levels(*genotype) == table.rows:
        # With one row for each genotype, a column called "site" is not the environment.
        named_text = set(names.matching(table.header, names.ENVIRONMENT)) & set(table.text)
        if not named_text or len(table.numeric) > 1:
            return []
    columns = _by_name(table, names.ENVIRONMENT, taken, "--environment")
    if not columns:
        columns = _by_words(table, (names.ENVIRONMENT,), taken)
    elif not names.is_one_of(table.header[columns[0]], names.ENVIRONMENT[:2]):
        # A column such as `Field-Location` comes before an experiment that is sown at many.
        places = _by_words(table, (names.ENVIRONMENT[:2],), taken)
        if places and not table.within(places[0], columns):
            columns = places
    years = _years(table, taken, genotype)
    if columns and not names.is_one_of(table.header[columns[0]], names.ENVIRONMENT[:1]):
        # Trials that each lie in one site and year are the finer environments, as in BreedBase.
        for j in names.matching(
            ["" if j in taken else table.header[j] for j in table.all], names.ENVIRONMENT[2:]
        ):
            nested = all(table.within(k, [j]) for k in columns + years)
            columns = [j] if nested and not table.within(j, columns + years) else columns
    if genotype and columns and not years and table.levels(*columns) == 1:
        # One site, whose trials something else tells apart.
        return _by_design(table, genotype, taken) or columns
    if columns and years and not table.within(years[0], columns):
        table.sheet.grid.notes.append(
            f"each {listed(map(table.sheet.name, years))} apart, which --replicate would average"
        )
        return columns + years
    return columns or (years if genotype else [])


def _years(table: Columns, taken: set[int], genotype: list[int]) -> list[int]:
    """The column that is called the year, or the only such one as `Harvest year`."""
    named = [j for j in names.matching(table.header, names.YEAR) if j not in taken]
    if named or not genotype:
        return named[:1]
    others = [
        j
        for j in table.all
        if j not in taken and names.mentions(table.header[j], names.YEAR) and table.is_years(j)
        if not table.within(j, genotype)  # as the year of release is
    ]
    return others if len(others) == 1 else []


def _by_design(table: Columns, genotype: list[int], taken: set[int]) -> list[int]:
    """The column that best tells each genotype's rows apart, without numbering them."""
    candidates = [
        j
        for j in table.crossing(genotype, taken)
        if table.levels(j) <= table.rows / 2
        and not table.counts_replicates(j)
        and table.levels(j, *genotype) > 1.2 * table.levels(*genotype)
    ]

    # Numbers within each trial, such as entries, differ within a genotype too; but they are
    # a poorer fit, since genotypes meet some of them twice and most never.
    def fit(j: int) -> tuple[bool, bool, int]:
        pairs = table.levels(j, *genotype)
        return j in table.text, pairs > table.levels(j) * table.levels(*genotype) / 2, pairs

    return sorted(candidates, key=fit, reverse=True)[:1]


def _only_factor(table: Columns, environment: list[int], taken: set[int]) -> list[int]:
    """The one column of names that runs through the environments."""
    factors = table.crossing(environment, taken)
    finest = sorted(factors, key=table.levels, reverse=True)[:1]
    # A flag of two values is no rival.
    plain = all(table.within(j, finest) or table.levels(j) < 3 for j in factors)
    plain &= set(finest) <= set(table.text) or table.levels(*finest) > 12
    if not (plain and finest) or table.is_years(finest[0]) or table.counts_replicates(finest[0]):
        return []
    return finest


def _entries(table: Columns, environment: list[int], quietly: bool = False) -> list[int]:
    """A column of entry numbers that recur in the environments, if no names do."""
    for j in names.matching(table.header, names.ENTRY):
        recurs = 2 < table.levels(j) < table.levels(j, *environment) / 1.5
        others = [k for k in table.crossing(environment) if k in table.text]
        if recurs and j not in environment and all(table.within(k, [j]) for k in others):
            table.sheet.grid.warnings += [
                f"{listed([table.sheet.name(j)])} was taken for the genotype, which is right only "
                "if a number means the same in every environment"
            ] * (not quietly)
            return [j]
    return []


def _turned(table: Columns, column: int) -> bool:
    """Whether the rows of a wide table are environments."""
    corner = table.header[column]
    down, *along = re.split(r"[\\/]", corner)
    places = (names.ENVIRONMENT, names.YEAR)
    if names.mentions(down, names.GENOTYPE, names.ANCESTRY):
        return False
    if names.mentions(down, *places) or (along and names.mentions(along[-1], names.GENOTYPE)):
        return True

    rows, heads = table.labels(column), [table.header[j] for j in table.numeric if j != column]
    against = names.like_places(heads) + names.like_genotypes(rows)
    return against < 0.2 and max(names.like_places(rows), names.like_genotypes(heads)) > 0.8


def _wide(table: Columns, request: Request, genotype: list[int], environment: list[int]) -> Layout:
    """The layout of a wide table with these columns of labels."""
    labels = genotype + environment
    across = _value_columns(table, request, labels)
    if len(across) < 2:
        raise TrialError(
            "the table has only one environment, or none that could be found: a wide table needs "
            "two columns of numbers, and a long one needs --genotype, --environment and --trait; "
            f"the columns are {listed(table.header, 30)}"
        )
    return Layout(genotype, environment, across)


def _value_columns(table: Columns, request: Request, labels: list[int]) -> list[int]:
    """The columns of a wide table that hold values, not labels, counters or remarks."""
    repeated = table.levels(*labels, *table.naming) < table.rows
    taken = {*labels, *replicate_columns(table, request), *table.naming}

    def holds_values(j: int) -> bool:
        name = table.header[j]
        if j in taken:
            return False
        if name in request.kept:
            return True
        if table.shares[j] == 0 or (repeated and names.is_one_of(name, names.REPLICATE)):
            return False
        if np.isnan(table.shares[j]):
            return bool(name) and names.key(name) not in ("notes", "comments", "remarks")
        if j < labels[0] + 3 and names.is_counter(name) and table.is_whole(j):
            return False
        return not (j < labels[0] and table.counts_rows(j))

    return [j for j in table.all if holds_values(j)]
