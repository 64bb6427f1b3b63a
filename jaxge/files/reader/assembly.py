"""From the records of one trait to a table of cell means."""

import collections
import re

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats.grid import spelling
from jaxge.files.formats.numbers import is_missing
from jaxge.files.plots import Plots
from jaxge.files.reader.limits import cell_limits
from jaxge.files.reader.records import Records, parsed, rescaled
from jaxge.files.reader.replicates import plot_errors, with_evident_blocks
from jaxge.files.reader.table import distinct, joint
from jaxge.files.trial_table import TrialTable


def assemble(records: Records, of_traits: set[int]) -> TrialTable:
    """Average the values that share a plot, and then the plots that share a cell.

    `of_traits` are the columns of all traits that are read, which are not said to be unused.
    """
    table, layout, signs = records.table, records.layout, records.parsed.signs
    notes, warnings = _notes(records, of_traits), [*table.warnings, *records.parsed.warnings]
    # A cell with a censored plot has no mean, only a limit.
    censored_cells = np.unique(records.cells[signs != 0])
    values = np.where(np.isin(records.cells, censored_cells), np.nan, records.parsed.values)
    if np.isnan(values).all():
        raise TrialError(f"{quoted(layout.trait)} has no values")
    notes += [f"{counted(len(censored_cells), 'cell')} censored"] * bool(signs.any())
    if not layout.std_error:
        values = _plot_means(records, values, notes)
    at = np.flatnonzero(~np.isnan(values))
    means, rows = records.means(values), at // len(records.roles.values)
    # Without replicates, as in most programmes, a byte a cell is enough.
    counts = np.zeros(means.shape, np.int8 if pd.Index(records.cells[at]).is_unique else np.int32)
    np.add.at(counts.ravel(), records.cells[at], 1)
    blocks = _blocks(records, at)
    plots = Plots(
        records.genotypes.codes[at],
        records.environments.codes[at],
        values[at],
        table.lines[rows],
        table.origins[rows],
        tuple(part.name for part in table.parts),
        blocks,
        next(iter(blocks)) if layout.block or records.roles.replicates else layout.design.replicate,
        adjusted=bool(layout.block),
    )
    if not (layout.block or layout.std_error or layout.no_blocks):
        plots = with_evident_blocks(plots)
    errors = {}
    if has_plots := counts.max() > 1 or plots.adjusted:
        environment_errors = plot_errors(plots, records.shape[1])
        errors = environment_errors.pooled()
        if environment_errors.replicate_df.any() and not plots.adjusted:
            notes.append(f"{quoted(plots.replicate)} taken out of the error")
    weights = None
    if layout.std_error:
        variances = records.means(_standard_errors(records, at, notes, warnings) ** 2)
        weights = np.nan_to_num(counts / variances)
    for kind in ("genotypes", "environments"):
        warnings += names.lookalikes(kind, getattr(records, kind).labels)
    dates = [g for g in records.genotypes.labels if re.fullmatch(r"\d{4}-\d\d-\d\d", g)]
    warnings += [
        f"the genotypes {listed(dates)} are dates, as a spreadsheet makes of labels like Mar-01"
    ] * bool(dates)
    warnings += _identical_environments(means, records.environments.labels)
    locations, years = _locations_and_years(records)
    return TrialTable(
        means,
        tuple(records.genotypes.labels),
        tuple(records.environments.labels),
        layout.trait,
        replicates=counts,
        weights=weights,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
        locations=locations,
        years=years,
        plots=plots if has_plots else None,
        **errors,
        **(cell_limits(records, errors.get("error_variance")) if signs.any() else {}),
    )


def _notes(records: Records, of_traits: set[int]) -> list[str]:
    """Where the labels were found, how the cells were read, and every column that was not used."""
    table, layout, roles = records.table, records.layout, records.roles
    sides = [list(map(quoted, layout.genotype)), list(map(quoted, layout.environment))]
    sides[layout.across != "genotype"] += ["the header"] * any(roles.heads)
    used = {*roles.labels, *of_traits, *roles.other}
    unused = [table.name(j) for j, name in enumerate(table.header) if name and j not in used]
    accented = {c for j in roles.labels for c in set(table.cells[:, j]) if not str(c).isascii()}
    forms = collections.Counter(map(spelling, accented))
    twice = sorted(label for label in forms if forms[label] > 1)
    return [
        f"{'wide' if layout.across else 'long'} table, genotypes in "
        f"{' and '.join(sides[0]) or 'rows, numbered from 1'}, environments in "
        f"{' and '.join(sides[1])}{', replicates side by side' * bool(roles.replicates)}",
        *table.notes,
        *[f"two Unicode forms of {listed(twice)} as one"] * bool(twice),
        *[f"not used: {listed(unused)}"] * bool(unused),
        *records.parsed.notes,
        *(f"{quoted(label)} times {by:g}" for label, by in layout.scale.items() if by != 1),
    ]


def _standard_errors(
    records: Records, at: np.ndarray, notes: list[str], warnings: list[str]
) -> np.ndarray:
    """Those of these records, in the trait's unit. Up to half may be missing."""
    table, layout = records.table, records.layout
    if layout.across:
        raise TrialError("--std-error needs a long table, with one row for each value")
    (column,) = table.columns([layout.std_error])
    name, errors = quoted(table.name(column)), parsed(table, [column], layout)
    if errors.error:
        raise errors.error
    if names.key(table.name(column)) in ("w", "wt", "wts", "weight", "weights"):
        warnings.append(
            f"{name} is taken as standard errors, so a larger value counts for less; if it holds "
            "weights, give 1 / sqrt(weight)"
        )
    given = rescaled(records.with_values(errors.values)).parsed.values[at]
    bad = ~(given > 0)
    if bad.mean() > 0.5 or (given < 0).any():
        first = at[given < 0 if (given < 0).any() else bad][0]
        raise TrialError(
            f"{table.place(first, column)}: a standard error must be above 0. None may be "
            "negative, and at most half may be 0 or blank",
            {f"To do without {name}": {"drop_columns": [table.name(column)]}},
        )
    lacking = f", with their median for {bad.sum():,} that are 0 or blank" * bool(bad.any())
    notes.append(f"standard errors in {name}{lacking}")
    found = np.full(len(errors.values), np.nan)
    found[at] = np.where(bad, np.median(given[~bad]), given)
    return found


def _blocks(records: Records, at: np.ndarray) -> dict[str, np.ndarray]:
    """These records' numbers in each column of replicates and blocks."""
    table, layout, roles, blocks = records.table, records.layout, records.roles, {}
    if roles.replicates:
        side_by_side = pd.factorize(np.array(roles.replicates, object))[0]
        blocks["replicate"] = side_by_side[at % len(roles.values)]
    for name in layout.block or layout.design.blocks:
        if name not in blocks:
            j = table.column(name, "--block")
            blocks[table.name(j)] = codes = records.column(j, at)
            blank = np.array(list(map(is_missing, table.codes(j)[1])))[codes]
            if layout.block and blank.any():
                place = table.place(at[blank][0] // len(roles.values), j)
                raise TrialError(f"{place} is empty, and --block needs it for every plot")
    return blocks


def _plot_means(records: Records, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """With each plot's plants or samples averaged in the place of its first, and the rest missing.

    Values share a plot if nothing in the file tells their plots apart. A check may stand twice in a
    replicate, so unless the plots or the plants are numbered, that must be so for most of them.
    """
    design, at = records.layout.design, np.flatnonzero(~np.isnan(values))
    blocks, numbered = _blocks(records, at), design.plots or design.samples
    if not (blocks or numbered):
        return values
    apart = [j for j, role in records.roles.other.items() if role in ("plot", "averaged over")]
    plot = joint(records.cells[at], *blocks.values(), *(records.column(j, at) for j in apart))
    _, first, counts = np.unique(plot, return_index=True, return_counts=True)
    if counts.max() == 1 or not (numbered or np.median(counts) > 1):
        return values
    notes.append(f"up to {counts.max()} values within a plot averaged first")
    means = np.full(len(values), np.nan)
    means[at[first]] = np.bincount(plot, values[at]) / counts
    return means


def _locations_and_years(records: Records) -> tuple[tuple[str, ...] | None, ...]:
    """Each environment's location and year, if several years and recurring locations are found.

    They come from other columns, or from labels such as `North 2021`.
    """
    table, side, roles = records.table, records.environments, records.roles
    first, place = np.unique(side.codes, return_index=True)[1], table.joint(roles.environment)

    def beside(role: frozenset[str]) -> list[tuple[str, ...]]:
        return [
            tuple(np.array(table.codes(j)[1], object)[records.column(j, first)])
            for j, name in enumerate(table.header * bool(roles.environment))
            if names.is_one_of(name, role) and j not in roles.values
            if distinct(place, table.codes(j)[0]) == place.max() + 1
        ]

    candidates = []
    for years in beside(names.YEAR):
        rest = tuple(
            " ".join(text for text in piece if text != year)
            for piece, year in zip(side.pieces, years, strict=True)
        )
        candidates += [(places, years) for places in (*beside(names.LOCATION), rest)]
    if all(split := [names.place_and_year(label) for label in side.labels]):
        candidates.append(tuple(zip(*split, strict=True)))  # type: ignore[arg-type]
    for places, years in candidates:
        if len(set(years)) > 1 and 1 < len(set(places)) < len(places):
            return places, years
    return None, None


def _identical_environments(means: np.ndarray, labels: list[str]) -> list[str]:
    """Warnings of environments with the same values, as when a column was pasted twice."""
    groups = collections.defaultdict(list)
    # Only columns with equal sums can be equal.
    for j in np.flatnonzero(pd.Series(means.sum(0, where=~np.isnan(means))).duplicated(keep=False)):
        if len(pd.unique(means[:, j])) > 5:
            groups[means[:, j].tobytes()].append(labels[j])
    identical = [group for group in groups.values() if len(group) > 1]
    return [f"{listed(group)} hold the same values" for group in identical[:5]]
