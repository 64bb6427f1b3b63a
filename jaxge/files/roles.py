"""Which columns hold genotypes, environments and traits, and whether the table is long or wide."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.numbers import numeric_share
from jaxge.files.request import Request
from jaxge.files.table import Sheet


@dataclass(frozen=True)
class Layout:
    """The label columns. In a wide table one list is empty, and `across` holds the values."""

    genotype: list[int]
    environment: list[int]
    across: list[int] = field(default_factory=list)


def find_layout(sheet: Sheet, request: Request) -> Layout:
    """Use the flags, then the usual column names, then the table's structure."""
    shares = [numeric_share(column, request.missing) for column in sheet.cells.T]
    text = [
        j
        for j, share in enumerate(shares)
        if share < 0.5 and not names.is_one_of(sheet.header[j], names.TRAIT_NAME)
    ]
    genotype = [sheet.column(request.genotype, "--genotype")] if request.genotype else []
    environment = [sheet.column(name, "--environment") for name in request.environment]
    if set(genotype) & set(environment):
        raise TrialError("--genotype and --environment name the same column")
    given = {*genotype, *environment}
    genotype = genotype or _by_name(sheet, names.GENOTYPE, given, text, "--genotype")
    # With one row for each genotype, a column called "site" or "E" is not the environment.
    named_text = set(names.matching(sheet.header, names.ENVIRONMENT)) & set(text)
    one_trait = named_text and sum(share >= 0.5 for share in shares) < 2
    once_each = genotype and not one_trait and _distinct(sheet, genotype) == len(sheet.cells)
    if (
        not environment
        and not (request.layout == "wide" and genotype)
        and (request.layout == "long" or not once_each)
    ):
        environment = _by_name(sheet, names.ENVIRONMENT, {*genotype, *given}, text, "--environment")
        if genotype and request.layout != "wide":
            environment = environment or names.matching(sheet.header, names.YEAR)[:1]

    if genotype and environment and request.layout != "wide":
        _check_years(sheet, genotype, environment, bool(request.environment))
        return Layout(genotype, environment)
    labels = genotype or environment or [_label_column(sheet, text)]
    others = [
        j for j in text if j not in labels and not names.is_one_of(sheet.header[j], names.REPLICATE)
    ]
    repeated = _distinct(sheet, labels + names.matching(sheet.header, names.TRAIT_NAME)) < len(
        sheet.cells
    )
    replicated = repeated and bool(names.matching(sheet.header, names.REPLICATE))
    across = _value_columns(sheet, labels, shares, repeated)
    if request.layout == "long" or (
        request.layout is None and repeated and (others or not replicated or len(across) < 2)
    ):
        raise _unclear(sheet, genotype, environment, labels)
    if len(across) < 2:
        raise TrialError(
            f"a wide table needs at least two columns of numbers, and a long one needs --genotype, "
            f"--environment and --trait; the columns are {listed(sheet.header, 30)}"
        )
    if ignored := [
        sheet.header[j] or f"column {j + 1}"
        for j in range(len(shares))
        if j not in {*labels, *across}
    ]:
        sheet.grid.notes.append(f"not used as values: {listed(ignored)}")
    return (
        Layout([], labels, across) if environment and not genotype else Layout(labels, [], across)
    )


def _distinct(sheet: Sheet, columns: list[int]) -> int:
    return len(pd.DataFrame({j: sheet.codes(j)[0] for j in columns}).drop_duplicates())


def _by_name(
    sheet: Sheet, role: tuple[str, ...], taken: set[int], text: list[int], flag: str
) -> list[int]:
    found = names.matching(
        ["" if j in taken else name for j, name in enumerate(sheet.header)], role
    )
    # A single letter is as likely to be an environment of a wide table.
    found = [
        j
        for j in found
        if j in text
        or j == 0
        or len(names.key(sheet.header[j])) > 1
        or _distinct(sheet, [j]) < len(sheet.cells) / 2 + 1
    ]
    if len(found) > 1 and any(_distinct(sheet, [j]) != _distinct(sheet, found) for j in found):
        raise TrialError(
            f"{listed(sheet.header[j] for j in found)} could each be "
            f"the {flag[2:]}; choose with {flag}"
        )
    return sorted(found, key=lambda j: j not in text)[:1]


def _check_years(sheet: Sheet, genotype: list[int], environment: list[int], chosen: bool) -> None:
    """A location that was used in several years is probably several environments."""
    others = names.matching(sheet.header, names.YEAR) + names.matching(
        sheet.header, names.ENVIRONMENT[1:2]
    )
    for j in others:
        if j in {*environment, *genotype} or _distinct(sheet, [*environment, j]) == _distinct(
            sheet, environment
        ):
            continue
        own, other = sheet.header[environment[0]], sheet.header[j]
        both = f"--environment {quoted(own)} --environment {quoted(other)}"
        if not chosen:
            raise TrialError(
                f"the environment may be {quoted(own)} and {quoted(other)} together ({both}), or "
                f"{quoted(own)} alone, averaged over {quoted(other)} (--environment {quoted(own)})"
            )
        sheet.grid.warnings.append(
            f"values are pooled over {quoted(other)}; to keep them apart, use {both}"
        )


def _label_column(sheet: Sheet, text: list[int]) -> int:
    """The first column, unless it only counts the rows and labels follow it."""
    return 1 if 0 not in text and 1 in text and names.is_counter(sheet.header[0]) else 0


def _value_columns(
    sheet: Sheet, labels: list[int], shares: list[float], repeated: bool
) -> list[int]:
    def holds_values(j: int) -> bool:
        name = sheet.header[j]
        if j in labels or shares[j] == 0 or (repeated and names.is_one_of(name, names.REPLICATE)):
            return False
        whole = all(str(cell).removesuffix(".0").isdecimal() for cell in sheet.cells[:, j])
        return not (names.is_counter(name) and whole and (j < labels[0] + 3))

    columns = [j for j in range(len(shares)) if holds_values(j)]
    while len(columns) > 2 and (
        names.is_summary(sheet.header[columns[-1]])
        or (
            np.isnan(shares[columns[-1]])
            and names.key(sheet.header[columns[-1]]) in ("notes", "comments", "remarks")
        )
    ):
        sheet.grid.warnings.append(
            f"the last column, {quoted(sheet.header[columns.pop()])}, was left out as a summary"
        )
    return columns


def _unclear(
    sheet: Sheet, genotype: list[int], environment: list[int], labels: list[int]
) -> TrialError:
    needed = " and ".join(
        flag
        for flag, found in (("--genotype", genotype), ("--environment", environment))
        if not found
    )
    codes, distinct = sheet.codes(labels[0])
    again = np.flatnonzero(pd.Series(codes).duplicated())[:1]
    where = "".join(
        f"{sheet.place(k, labels[0])}: {quoted(distinct[codes[k]])} appears again. " for k in again
    )
    return TrialError(
        f"{where}If the table is long, name its columns with {needed}; "
        f"they are {listed(sheet.header, 30)}. "
        "If it is wide and repeated rows are replicates, pass --layout wide"
    )


def find_traits(
    sheet: Sheet, layout: Layout, request: Request
) -> list[tuple[str, Sheet, list[int]]]:
    """For each trait: its name, its rows, and the columns of its values."""
    used = {*layout.genotype, *layout.environment}
    free = [j for j in range(len(sheet.header)) if j not in used]
    naming = [
        j
        for j in names.matching(sheet.header, names.TRAIT_NAME)
        if numeric_share(sheet.cells[:, j]) < 0.5
    ]
    numeric = [
        j
        for j in ([] if layout.across else free)
        if not names.describes_design(sheet.header[j])
        and numeric_share(sheet.cells[:, j], request.missing) >= 0.5
    ]

    def by_rows(column: int, label: str) -> tuple[str, Sheet, list[int]]:
        codes, labels = sheet.codes(column)
        values = layout.across or names.matching(sheet.header, names.TRAIT_VALUE) or numeric
        if not layout.across and len(values) != 1:
            raise TrialError(
                f"the values of {quoted(label)} may be in "
                f"{listed(sheet.header[j] for j in values or free)}; name that column 'value'"
            )
        return label, sheet.only(codes == labels.index(label)), values

    def asked(name: str) -> tuple[str, Sheet, list[int]]:
        if not layout.across and (found := sheet.lookup(name)):
            if found[0] in used:
                raise TrialError(
                    f"--trait {quoted(name)} is the column of the genotype or the environment"
                )
            if not naming or len(sheet.codes(naming[0])[1]) == 1:
                return sheet.header[found[0]], sheet, [sheet.column(name, "--trait")]
        for column in naming or ([] if layout.across else free):
            labels = sheet.codes(column)[1]
            for label in [name] if name in labels else labels:
                if label.casefold() == name.casefold():
                    return by_rows(column, label)
        if layout.across and not naming and not sheet.lookup(name) and len(request.traits) == 1:
            return name, sheet, layout.across
        offered = (
            sheet.codes(naming[0])[1] if naming else [sheet.header[j] for j in numeric or free]
        )
        hint = "; a long table also needs --environment" if layout.across else ""
        raise TrialError(
            f"--trait {quoted(name)} is not a trait here; there are {listed(offered, 30)}{hint}"
        )

    if request.traits:
        return [asked(name) for name in dict.fromkeys(request.traits)]
    if naming:
        every = [by_rows(naming[0], label) for label in sheet.codes(naming[0])[1]]
        found = [
            t for t in every if numeric_share(t[1].cells[:, t[2]].ravel(), request.missing) >= 0.5
        ]
    else:
        found = (
            [("value", sheet, layout.across)]
            if layout.across
            else [(sheet.header[j], sheet, [j]) for j in numeric]
        )
    if len(found) > 1:
        raise TrialError(
            f"there are several traits, {listed((t[0] for t in found), 30)}; choose with --trait"
        )
    if not found:
        raise TrialError(
            "no column of numbers was found among "
            f"{listed((sheet.header[j] for j in free), 30)}; name it with --trait"
        )
    return found
