"""From the records of one trait to a table of cell means."""

import collections
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats.numbers import is_missing
from jaxge.files.layout import names
from jaxge.files.layout.columns import Columns
from jaxge.files.layout.limits import cell_limits
from jaxge.files.layout.records import Records, parsed
from jaxge.files.layout.replicates import plot_errors, with_evident_blocks
from jaxge.files.layout.roles import Layout
from jaxge.files.plots import Plots
from jaxge.files.request import Request
from jaxge.files.trial_table import TrialTable


def error_column(
    table: Columns, layout: Layout, values: list[int], trait: str, request: Request
) -> int | None:
    """The column of a trait's standard errors: the one asked for, or one that is named so.

    One that does not name its trait must follow it, unless the table has no other.
    """
    if request.std_error is not None:
        if len(values) > 1:
            raise TrialError("--std-error needs a long table, with one row for each value")
        return table.sheet.column(request.std_error, "--std-error")
    # Beside `imputed`, they are jaxge's own errors of the imputed values.
    if len(values) > 1 or request.block or not layout.environment or "imputed" in table.header:
        return None
    others = [j for j in table.numeric if j not in (*layout.labels, *values)]
    rests = {j: names.of_standard_error(table.header[j]) for j in others}
    alone = all(rests[j] is not None or names.describes_design(table.header[j]) for j in others)
    own = {names.key(trait), names.key(table.header[values[0]])}
    found = [j for j in others if rests[j] in own] or [
        j for j in others if rests[j] in ("", "mean") and (alone or j == values[0] + 1)
    ]
    return found[0] if len(found) == 1 else None


def assemble(
    records: Records, table: Columns, layout: Layout, error_column: int | None, request: Request
) -> TrialTable:
    """Average the values that share a plot, and then the plots that share a cell."""
    sheet, trait = table.sheet, records.trait
    grid, signs = sheet.grid, records.parsed.signs
    grid.notes += records.parsed.notes
    grid.warnings += records.parsed.warnings
    # A cell with a censored plot has no mean, only a limit.
    values = np.where(
        np.isin(records.cells, records.cells[signs != 0]), np.nan, records.parsed.values
    )
    seen = ~np.isnan(values)
    if not seen.any():
        raise TrialError(f"{quoted(trait.name)} has no values")
    if signs.any():
        grid.notes.append(f"{counted(len(set(records.cells[signs != 0])), 'cell')} censored")
    for kind, side in (("genotypes", records.genotypes), ("environments", records.environments)):
        grid.warnings += names.lookalikes(kind, side.labels)

    blocks, replicate = _blocks(records, seen, table, layout, request)
    if error_column is None:
        values = _plot_means(records, values, blocks, table, request)
        seen = ~np.isnan(values)
    means = records.table(values)
    counts = np.bincount(records.cells[seen], minlength=means.size).reshape(means.shape)
    plots = Plots(
        records.genotypes.codes[seen],
        records.environments.codes[seen],
        values[seen],
        np.repeat(sheet.lines, len(trait.columns))[seen],
        np.repeat(sheet.origins, len(trait.columns))[seen],
        tuple(part.name for part in sheet.parts),
        {name: codes[seen] for name, codes in blocks.items()},
        replicate,
    )
    if request.block:
        plots = replace(plots, adjusted=True)
    elif error_column is None and not request.no_blocks:
        plots = with_evident_blocks(plots)
    errors = {}
    if has_plots := counts.max() > 1 or plots.adjusted:
        environment_errors = plot_errors(plots, len(records.environments.labels))
        errors = environment_errors.pooled()
        if environment_errors.replicate_df.any() and not plots.adjusted:
            grid.notes.append(f"{quoted(replicate)} taken out of the error")
    censored = cell_limits(records, errors.get("error_variance")) if signs.any() else {}
    weights = None
    if error_column is not None:
        errors_of_values = _standard_errors(records, seen, error_column, request)
        weights = np.nan_to_num(
            counts / records.table(np.where(seen, errors_of_values, np.nan) ** 2)
        )
    grid.warnings += _identical_environments(means, records.environments.labels)
    locations, years = _locations_and_years(records, table, layout)
    return TrialTable(
        means,
        tuple(records.genotypes.labels),
        tuple(records.environments.labels),
        trait.name,
        replicates=counts.astype(np.int32),
        weights=weights,
        notes=(_layout_note(records, layout), *dict.fromkeys(grid.notes)),
        warnings=tuple(dict.fromkeys(grid.warnings)),
        locations=locations,
        years=years,
        plots=plots if has_plots else None,
        **errors,
        **censored,
    )


def _standard_errors(
    records: Records, seen: np.ndarray, column: int, request: Request
) -> np.ndarray:
    """Each record's, in the trait's unit. Unless they were asked for, a few may be missing."""
    sheet = records.trait.sheet
    if names.key(sheet.name(column)) in ("w", "wt", "wts", "weight", "weights"):
        sheet.grid.warnings.append(
            f"{quoted(sheet.name(column))} is taken as standard errors, so a larger value counts "
            "for less; if it holds weights, give 1 / sqrt(weight)"
        )
    errors = parsed(sheet, [column], request)
    if errors.error:
        raise errors.error
    factors = np.array([request.scale.get(label, 1) for label in records.environments.labels])
    found = errors.values * factors[records.environments.codes]
    bad = np.flatnonzero(seen & ~(found > 0))
    if len(bad) > (0 if request.std_error else seen.sum() / 2):
        raise TrialError(
            f"{sheet.place(bad[0], column)}: a standard error must be above 0",
            {}
            if request.std_error
            else {"To do without": {"drop_columns": [*request.drop_columns, sheet.name(column)]}},
        )
    note = f"standard errors in {quoted(sheet.name(column))}"
    sheet.grid.notes.append(
        note + f", with their median for {len(bad):,} that lack one" * bool(len(bad))
    )
    found[bad] = np.median(found[seen & (found > 0)])
    return found


def _plot_means(
    records: Records,
    values: np.ndarray,
    blocks: dict[str, np.ndarray],
    table: Columns,
    request: Request,
) -> np.ndarray:
    """With each plot's plants or samples averaged in the place of its first, and the rest missing.

    Values share a plot if nothing in the file tells their plots apart. A check may stand twice in a
    replicate, so unless the plots or the plants are numbered, that must be so for most of them.
    """
    width, seen = len(records.trait.columns), np.flatnonzero(~np.isnan(values))
    free = [j for j in table.all if j not in records.trait.columns]
    numbers = [j for j in free if names.is_one_of(table.header[j], names.PLOT)]
    stems = {j: re.sub(r"(?i)[\W_]*(no|nr|id|number)\W*$", "", table.header[j]) for j in free}
    sampled = [j for j in free if names.is_one_of(stems[j], names.SAMPLE)]
    named = [table.sheet.column(name, "--replicate") for name in request.replicate]
    named = [j for j in named if j not in sampled]
    if not (blocks or numbers or sampled):
        return values
    plot = records.cells[seen]
    for codes in (
        *blocks.values(),
        *(np.repeat(table.sheet.codes(j)[0], width) for j in numbers + named),
    ):
        plot = pd.factorize(plot.astype(np.int64) * (codes.max() + 1) + codes[seen])[0]
    _, first, plot, counts = np.unique(plot, True, True, True)
    if counts.max() == 1 or not (numbers or sampled or np.median(counts) > 1):
        return values
    table.sheet.grid.notes.append(f"up to {counts.max()} values within a plot averaged first")
    means = np.full(len(values), np.nan)
    means[seen[first]] = np.bincount(plot, values[seen]) / counts
    return means


def _blocks(
    records: Records, seen: np.ndarray, table: Columns, layout: Layout, request: Request
) -> tuple[dict[str, np.ndarray], str | None]:
    """Each record's number in the columns of replicates and blocks, and which is the replicate."""
    sheet, trait = table.sheet, records.trait
    width = len(trait.columns)
    # Replicates that stand side by side are called "replicate".
    given = [name for name in request.block if not (trait.replicates and name == "replicate")]
    asked = [sheet.column(name, "--block") for name in given]
    if set(asked) & {*layout.labels, *trait.columns}:
        raise TrialError("--block names the column of the genotype, the environment or the trait")
    named = [
        j
        for j in table.all
        if j not in (*layout.labels, *trait.columns) and names.is_blocking(sheet.header[j])
    ]
    blocks = {
        sheet.name(j): np.repeat(sheet.codes(j)[0], width)
        for j in (asked if request.block else named)
    }
    for j in asked:
        valued = seen.reshape(-1, width).any(1)
        codes, labels = sheet.codes(j)
        if len(blank := np.flatnonzero(valued & np.array(list(map(is_missing, labels)))[codes])):
            raise TrialError(
                f"{sheet.place(blank[0], j)} is empty, and --block needs it for every plot"
            )
    replicate_columns = [j for j in named if names.mentions(sheet.header[j], names.REPLICATE)]
    # Of several such columns, the replicate is the coarsest.
    replicate_columns = asked or sorted(
        replicate_columns,
        key=lambda j: (
            not names.key(sheet.header[j]).startswith("rep"),
            table.levels(j, *layout.environment),
        ),
    )
    replicate = sheet.name(replicate_columns[0]) if replicate_columns else None
    if trait.replicates:
        replicate = "replicate"
        side_by_side = pd.factorize(np.array(trait.replicates, object))[0]
        blocks = {"replicate": np.tile(side_by_side, len(sheet.cells))} | blocks
    return blocks, replicate


def _locations_and_years(
    records: Records, table: Columns, layout: Layout
) -> tuple[tuple[str, ...], tuple[str, ...]] | tuple[None, None]:
    """Each environment's location and year, if several years and recurring locations are found.

    They come from the pieces of the labels, from other columns, or from labels such as `North
    2021`.
    """
    side = records.environments
    first = np.unique(side.codes, return_index=True)[1] // len(records.trait.columns)

    def beside(role: tuple[str, ...]) -> list[tuple[str, ...]]:
        columns = names.matching(table.header, role) if layout.environment else []
        return [
            tuple(np.array(table.sheet.codes(j)[1], object)[table.sheet.codes(j)[0][first]])
            for j in columns
            if table.within(j, layout.environment) and j not in records.trait.columns
        ]

    candidates = []
    for years in beside(names.YEAR):
        rest = tuple(
            " ".join(text for text in piece if text != year)
            for piece, year in zip(side.pieces, years, strict=True)
        )
        candidates += [(places, years) for places in (*beside(names.ENVIRONMENT[1:2]), rest)]
    split = [names.place_and_year(label) for label in side.labels]
    if all(split):
        candidates.append(tuple(zip(*split, strict=True)))  # type: ignore[arg-type]
    for places, years in candidates:
        if len(set(years)) > 1 and 1 < len(set(places)) < len(places):
            return places, years
    return None, None


def _layout_note(records: Records, layout: Layout) -> str:
    """The note that says where the genotypes and the environments were found."""
    trait = records.trait
    header = ["the header"] * any(trait.heads)
    genotypes, environments = (
        [
            quoted(trait.sheet.header[j]) if trait.sheet.header[j] else f"column {j + 1}"
            for j in side
        ]
        for side in (layout.genotype, layout.environment)
    )
    (environments if genotypes else genotypes).extend(header)
    kind = "wide" if len(trait.columns) > 1 else "long"
    return (
        f"{kind} table, genotypes in {' and '.join(genotypes)}, "
        f"environments in {' and '.join(environments)}"
        + ", replicates side by side"
        * bool(trait.replicates)
    )


def _identical_environments(means: np.ndarray, labels: list[str]) -> list[str]:
    """Warnings of environments with the same values, as when a column was pasted twice."""
    groups = collections.defaultdict(list)
    # Only columns with equal sums can be equal.
    sums = pd.Series(np.nansum(means, 0))
    for j in np.flatnonzero(sums.duplicated(keep=False)):
        if len(pd.unique(means[:, j])) > 5:
            groups[means[:, j].tobytes()].append(labels[j])
    identical = [group for group in groups.values() if len(group) > 1]
    return [f"{listed(group)} hold the same values" for group in identical[:5]]
