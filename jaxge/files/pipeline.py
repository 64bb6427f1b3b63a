"""Reading, stage by stage: bytes, grid, table, roles of the columns, labelled arrays."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxge.files.audit import plausibility, pooling, units, wild
from jaxge.files.audit.screening import screened
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import Part
from jaxge.files.formats.parts import distinct_names, find_parts
from jaxge.files.layout import editing, names
from jaxge.files.layout.assembly import assemble, error_column
from jaxge.files.layout.columns import Columns
from jaxge.files.layout.records import check_header, rescaled
from jaxge.files.layout.roles import Layout, find_layout
from jaxge.files.layout.sheet import Sheet
from jaxge.files.layout.table import find_table
from jaxge.files.layout.traits import Trait, find_traits
from jaxge.files.request import Request
from jaxge.files.trial_table import TrialTable

# R objects with more fields than this are listed without being tried, which takes seconds.
_MOST_TRIED = 500_000


class Reading(NamedTuple):
    """One trait's table, with the columns that gave its labels, its values and their errors."""

    table: TrialTable
    layout: Layout
    columns: list[int]
    errors: int | None


def read(source: Any, request: Request) -> list[TrialTable]:
    """One labelled table for each trait."""
    return [reading.table for reading in understand(load(source, request), request)]


def load(source: Any, request: Request) -> Sheet:
    """All the tables of a source, or of a list of sources, as one."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise TrialError("the list of files is empty")
    if len(sources) == 1:
        sheet = editing.edited(_together(find_parts(sources[0], request), request), request)
        return sheet if request.label_columns else editing.with_row_numbers(sheet)
    paths = [
        os.fspath(file) if isinstance(file, str | os.PathLike) else f"table {k}"
        for k, file in enumerate(sources, 1)
    ]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise TrialError("the same file is given twice")
    sheets = []
    for file, path, name in zip(sources, paths, distinct_names(paths), strict=True):
        try:
            parts = find_parts(file, request)
            if len(parts) > 1:
                _together(parts, request)
            sheets += [
                _table(part, f"{name} {part.name}" if len(parts) > 1 else name, request)
                for part in parts
            ]
        except TrialError as error:
            raise _within(path, error) from None
    return editing.edited(editing.stacked(sheets, "file"), request)


def understand(sheet: Sheet, request: Request) -> list[Reading]:
    """Give the columns their roles, and make each trait's table."""
    table = Columns(sheet, request)
    layout = find_layout(table, request)
    return [_reading(trait, layout, request) for trait in find_traits(table, layout, request)]


def _table(part: Part, name: str, request: Request) -> Sheet:
    grid = part.grid()
    grid.name = name
    return find_table(grid, request)


def _within(name: str, error: TrialError) -> TrialError:
    """The error, with the name of the file or sheet put before its message."""
    error.args = (f"in {quoted(name)}, {error}",)
    return error


def _together(parts: list[Part], request: Request) -> Sheet:
    """The parts of a file as one sheet, or else a refusal that offers each.

    They are one trial if that is asked for, or if each is plainly one environment.
    """
    if len(parts) == 1:
        return _table(parts[0], parts[0].name, request)
    sheets = []
    large = sum(part.frame.size for part in parts if part.frame is not None) > _MOST_TRIED
    try:
        for part in () if large and not request.all_sheets else parts:
            sheets.append(_table(part, part.name, request))
    except TrialError as error:
        if request.all_sheets:
            raise _within(parts[len(sheets)].name, error) from None
    if len(sheets) == len(parts):
        whole = editing.stacked(sheets, "sheet")
        if request.all_sheets or _one_environment_each(sheets, whole, request):
            return whole
    choices: dict[str, dict[str, Any]] = {
        f"For {quoted(part.name)}": {"sheet": part.name} for part in parts[:4]
    }
    if len(sheets) == len(parts):
        choices["For all of them as one trial"] = {"sheet": "all"}
    raise TrialError(
        f"the file has the tables {listed(part.name for part in parts)}; choose one with --sheet",
        choices,
    )


def _one_environment_each(sheets: list[Sheet], whole: Sheet, request: Request) -> bool:
    if len({frozenset(editing.column_keys(sheet)) for sheet in sheets}) > 1:
        return False
    table = Columns(whole, request)
    try:
        layout = find_layout(table, request)
    except TrialError:
        return False
    last = len(whole.header) - 1
    if (
        not layout.environment
        or not table.within(last, layout.environment)
        or table.levels(*layout.environment) > len(sheets)
    ):
        return False
    try:
        find_traits(table, layout, request)
    except TrialError as error:
        # Wide tables on several sheets are as likely to be traits, or versions.
        return not any("across" in choice for choice in error.choices.values())
    return True


def _reading(trait: Trait, layout: Layout, request: Request) -> Reading:
    """Screen, check and assemble one trait, with its own copy of the notes and warnings."""
    shared = trait.sheet.grid
    grid = replace(shared, notes=list(shared.notes), warnings=list(shared.warnings))
    records = screened(replace(trait, sheet=replace(trait.sheet, grid=grid)), layout, request)
    trait = records.trait
    check_header(trait)
    if records.parsed.error:
        raise records.parsed.error
    records, set_aside = rescaled(records, request), None
    if not request.keep_wild:
        records, set_aside = wild.without_wild(records)
        grid.warnings += [] if set_aside is None else [wild.sentence(set_aside)]
    values = records.parsed.values.reshape(-1, len(trait.columns))
    table = Columns(trait.sheet, request)
    errors = error_column(table, layout, trait.columns, trait.name, request)
    valued = ~np.isnan(values).all(1)
    if valued.any():
        valued_rows = table if valued.all() else Columns(trait.sheet.only(valued), request)
        y = np.nanmean(values[valued], 1)
        pooling.check_genotypes(valued_rows, layout, y, request)
        if records.shares_cells or layout.environment:
            grid.warnings += pooling.check_environments(
                valued_rows, layout, trait.columns, y, request
            )
    used = {*layout.labels, *trait.columns, *layout.across, *table.naming}
    used |= {j for j in table.all if table.is_plot(j) or j == errors}
    if unused := [table.sheet.name(j) for j in table.all if j not in used and table.header[j]]:
        grid.notes.append(f"not used as values: {listed(unused)}")
    trial = assemble(records, table, layout, errors, request)
    doubts = units.check_units(
        trial.values, list(trial.environments), _guessed(trait, layout, request), request
    )
    doubts += plausibility.audit(trial, table, layout, trait.columns, request)
    if not (request.across or request.layout or request.genotype or layout.environment):
        doubts += _maybe_turned(trial, trait.sheet.header[layout.genotype[0]])
    trial = replace(trial, warnings=(*trial.warnings, *doubts), set_aside=set_aside)
    return Reading(trial, layout, trait.columns, errors)


def _guessed(trait: Trait, layout: Layout, request: Request) -> str | None:
    """The option that would drop an environment, if the environments were only guessed."""
    if request.across or request.layout == "wide" or request.environment:
        return None
    if not layout.environment:
        return "drop_columns"
    header = trait.sheet.header[layout.environment[0]]
    known = names.is_one_of(header, names.ENVIRONMENT) or names.mentions(
        header, names.ENVIRONMENT, names.YEAR
    )
    return None if known or (any(trait.heads) and layout.genotype) else "drop_rows"


def _maybe_turned(table: TrialTable, corner: str) -> list[str]:
    """A warning if the rows look like environments, being fewer and more varied than columns."""
    n, p = table.values.shape
    if (
        not 3 <= n < p
        or names.mentions(corner, names.GENOTYPE, names.ANCESTRY)
        or names.is_one_of(corner, names.GENOTYPE)
    ):
        return []
    frame = table.to_frame()
    if not frame.mean(axis=1).var() > 2 * frame.mean(axis=0).var():
        return []
    return [
        f"the rows, such as {quoted(table.genotypes[0])}, were taken as genotypes, though they are "
        "few and differ more than the columns do; if they are environments, pass --transpose"
    ]
