"""Reading: propose layouts, test each, and read with the one that accounts for the file."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxge.files.accounting import labels, likeness, pooling
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.layout import Layout
from jaxge.files.proposer import roles, summaries, traits
from jaxge.files.proposer.sheets import Source
from jaxge.files.reader.assembly import assemble
from jaxge.files.reader.records import Records, check_header, read_records, rescaled
from jaxge.files.reader.rows import wanted_rows
from jaxge.files.reader.table import Table
from jaxge.files.screening import copies, units, wild
from jaxge.files.trial_table import TrialTable

# To try the choices of a question, a file is read again at most so often, and in all about so many
# cells. A choice may answer a chain of so many questions.
_RUNS, _CELLS, _DEPTH = 40, 30_000_000, 4


class Reading(NamedTuple):
    """One trait's table, and the records and the layout behind it."""

    table: TrialTable
    records: Records


def read(source: Source, options: Mapping[str, Any]) -> list[Reading]:
    """A reading for each trait, or a `TrialError` whose every choice gives one."""
    try:
        return _attempt(source, options)
    except TrialError as error:
        trying = _Trying(source, options)
        choices = dict(trying.working(error, {}, _DEPTH))
        beyond = f"; beyond that, {trying.obstacle}" if trying.obstacle and not choices else ""
        raise TrialError(error.cause + beyond, choices) from error.__cause__


class _Trying:
    """Runs the choices of a question, and answers the questions that they lead to."""

    def __init__(self, source: Source, options: Mapping[str, Any]) -> None:
        self.source, self.options, self.obstacle = source, options, ""
        self.runs = int(np.clip(_CELLS // max(source.size, 1), 8, _RUNS))

    def working(
        self, error: TrialError, chosen: dict[str, Any], depth: int
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        for what, choice in error.choices.items():
            # Every first answer is tried, however many runs the earlier ones took.
            if depth < _DEPTH and self.runs <= 0:
                return
            more, self.runs = _added(self.options, chosen, choice), self.runs - 1
            try:
                readings = _attempt(self.source, {**self.options, **more})
            except TrialError as further:
                if depth > 1 and further.cause not in error.cause:
                    self.obstacle = self.obstacle or further.cause
                    most = 1 + 6 // len(error.choices)
                    ways = itertools.islice(self.working(further, more, depth - 1), most)
                    yield from ((f"{what}, and {w[0].lower()}{w[1:]}", how) for w, how in ways)
            else:
                if all(min(reading.table.values.shape) > 1 for reading in readings):
                    yield what, more


def _added(
    options: Mapping[str, Any], chosen: dict[str, Any], choice: Mapping[str, Any]
) -> dict[str, Any]:
    """A choice's arguments, whose lists hold the user's items too, as repeated flags would."""
    given, more = Layout.checked(**options).options(), dict(chosen)
    for name, value in choice.items():
        roles_anew = name in ("genotype", "environment")
        before = given.get(name) if roles_anew else chosen.get(name, given.get(name))
        if isinstance(value, list):
            value = list(dict.fromkeys([*(before or ()), *value]))
        more[name] = {**(before or {}), **value} if isinstance(value, Mapping) else value
    return {name: value for name, value in more.items() if value != []}


def _attempt(source: Source, options: Mapping[str, Any]) -> list[Reading]:
    whole, given = source.table(Layout.checked(**options))
    columns, read = Columns(wanted_rows(whole, replace(given, traits=[])), given), []
    # A mean of no values, or a ratio of zeros, is NaN, which passes no limit.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for each in traits.by_trait(columns):
            own = columns.of(wanted_rows(whole, each) if each.trait_column else columns.table, each)
            read.append((_only(whole, own), own))
        of_traits = {j for records, _ in read for j in records.roles.values}
        readings = [_finished(records, own, of_traits) for records, own in read]
    # The one trait of a wide table may be given any name, but not two.
    found = [each.records for each in readings if not each.records.layout.trait_column]
    if len({tuple(records.roles.values) for records in found}) < len(found):
        raise TrialError(f"--trait {listed(given.traits)} name the same values; give only one")
    return readings


def _only(whole: Table, columns: Columns) -> Records:
    """The records of the one layout whose labels account for the rows, or else a question."""
    proposed = roles.proposals(columns)
    # A column of genotypes is refuted by a finer one. Nothing refutes a column of environments.
    if proposed[1:] and all(layout.environment == proposed[0].environment for layout in proposed):
        standing = [layout for layout in proposed if not _is_refuted(whole, columns, layout)]
        proposed = standing or proposed
    if len(proposed) == 1:
        return _accounted(_read(whole, columns, proposed[0]), columns)
    choices = {}
    for layout in proposed:
        places = {"environment": layout.environment} if layout.environment else {"layout": "wide"}
        sides = listed(layout.genotype), listed(layout.environment) or "the header"
        what = "For genotypes in {} and environments in {}".format(*sides)
        choices[what] = {"genotype": layout.genotype, **places}
    raise TrialError(
        "the names of the columns do not settle which holds the genotypes and which the "
        "environments; say it with --genotype and --environment",
        choices,
    )


def _is_refuted(whole: Table, columns: Columns, layout: Layout) -> bool:
    try:
        records = _read(whole, columns, layout)
    except TrialError:  # A further question does not refute it.
        return False
    return bool(pooling.finer_names(records, columns) or labels.rival(records, columns))


def _read(whole: Table, columns: Columns, layout: Layout) -> Records:
    """Complete a layout, and read it without its summaries and with its plain twins as one."""

    def records_of(layout: Layout) -> Records:
        rows = wanted_rows(whole, layout) if layout.drop_rows else columns.table
        return read_records(rows, layout)

    plain = traits.completed(columns, layout)
    records = records_of(summaries.without_unlabelled_summaries(columns.table, plain))
    layout = summaries.without_summaries(records)
    if not layout.lookalikes and labels.are_plain_twins(records):
        layout = replace(layout, lookalikes="merge")
    records = records if layout == records.layout else records_of(layout)
    said = [
        f"a {kind}, {quoted(label)}, was left out as a summary (--keep-{kind} keeps it)"
        for kind, now, before in (
            ("row", layout.drop_rows, plain.drop_rows),
            ("column", layout.drop_columns, plain.drop_columns),
        )
        for label in now[len(before) :]
    ]
    return records.with_values(records.parsed.values, *said)


def _accounted(records: Records, columns: Columns) -> Records:
    """The test of what a layout does with the rows."""
    check_header(records)
    if records.parsed.error:
        raise records.parsed.error
    if not len(records.valued):
        raise TrialError(f"{quoted(records.layout.trait)} has no values")
    if not records.layout.keep_duplicates:
        records = copies.without_copies(records, columns)
    if question := labels.rival(records, columns):
        raise question
    pooling.check_pooling(records, columns)
    labels.check_twins(records)
    return records


def _finished(records: Records, columns: Columns, of_traits: set[int]) -> Reading:
    """Screen the values, test what the layout makes of them, and average them."""
    records, set_aside = rescaled(records), None
    if not records.layout.keep_wild:
        records, set_aside = wild.without_wild(records)
    table = replace(assemble(records, of_traits), set_aside=set_aside)
    labels.check_labels(records, columns, table)
    likeness.check_likeness(records, columns, table.values)
    if not records.layout.keep_wild:
        units.check_one_unit(table.values, records.environments.labels, records.layout)
    return Reading(table, records)
