"""Before values are averaged or compared: does the file tell them apart in another way?

The shares and ratios here are judgements, not estimates. Each trades a needless question to the
user against averaging, in silence, values that do not belong together.
"""

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats.numbers import is_value
from jaxge.files.layout import names
from jaxge.files.layout.columns import Columns
from jaxge.files.layout.roles import Layout, replicate_columns
from jaxge.files.request import Request


def check_environments(
    table: Columns, layout: Layout, values: list[int], y: np.ndarray, request: Request
) -> list[str]:
    """Refuse to pool over a column that is not a replicate; if that was asked for, warn."""
    sheet, asked_replicates = table.sheet, replicate_columns(table, request)
    plots = [*asked_replicates, *filter(table.is_plot, table.all)]
    plots = [j for j in plots if j not in values]
    chosen = request.environment or (request.layout == "wide" and not request.across)
    place_names = [sheet.name(j) for j in layout.environment]
    messages = []
    told_apart = _told_apart(table, layout.labels, plots)
    if not chosen and not told_apart:
        table.check_not_merged(layout.labels)
    used = (*layout.labels, *values, *plots, *table.naming)
    splitting = [
        j for j in table.all if j not in used and _splits(table, j, layout, plots, told_apart, y)
    ]
    counters = [
        j
        for j in splitting
        if table.counts_replicates(j)
        and not names.mentions(sheet.name(j), names.ENVIRONMENT, names.YEAR, names.GENOTYPE)
        and not told_apart
    ]
    for j in splitting:
        name = sheet.name(j)
        if j in counters and names.is_one_of(name, names.SAMPLE):
            continue
        if j in counters:
            messages.append(
                f"{quoted(name)} was taken to count replicates, which are averaged; if it does "
                "not, add it with --environment"
            )
            continue
        if layout.genotype and table.within(layout.genotype[0], [j]):
            choices: dict[str, dict[str, object]] = {
                f"If {quoted(name)} is the genotype": {"genotype": name}
            }
        else:
            across = {"across": "environment"} if layout.across and layout.genotype else {}
            apart = [j]
            for k in splitting:
                needless = k in counters or "date" in names.words(sheet.name(k))
                if not needless and not table.within(k, [*layout.labels, *apart]):
                    apart.append(k)
            wanted = [*place_names, *map(sheet.name, apart)]
            choices = {"To keep them apart": {"environment": wanted, **across}}
            if (
                layout.environment
                and table.levels(j) > table.levels(*layout.genotype) > 1
                and not request.genotype
                and not table.within(layout.environment[0], [j])
            ):
                places = [*place_names, sheet.name(layout.genotype[0])]
                swapped: dict[str, object] = {"genotype": name, "environment": places}
                choices = {f"If {quoted(name)} is the genotype": swapped} | choices
        if chosen or _groups_entries(table, j, layout):
            both = " ".join(f"--environment {quoted(column)}" for column in (*place_names, name))
            messages.append(
                f"values are pooled over {quoted(name)}; to keep them apart, use {both}"
            )
            continue
        first = sheet.codes(j)[1][0]
        raise TrialError(
            f"{quoted(name)} tells apart values that would be pooled as one environment: it has "
            f"{listed(sheet.codes(j)[1], 4)}",
            choices
            | {
                "To average over it": {"replicate": [*request.replicate, name]},
                f"To use only {quoted(first)}": {"where": {**(request.where or {}), name: first}},
            },
        )
    return messages


def _groups_entries(table: Columns, j: int, layout: Layout) -> bool:
    """Whether it deals an environment's genotypes into sets, which share only a few checks."""
    if names.mentions(table.header[j], names.YEAR, names.ENVIRONMENT[:2]) or table.is_years(j):
        return False
    cells = pd.Series(table.sheet.codes(j)[0]).groupby(table.sheet.joint(layout.labels))
    return bool((cells.nunique() > 1).mean() < 0.15 and table.header[j] != table.sheet.part_column)


def _told_apart(table: Columns, labels: list[int], plots: list[int]) -> bool:
    """Whether the replicates that the file names account for nearly all repeated cells."""
    replicates = [j for j in plots if table.levels(j) <= table.rows / 3][:6]
    repeats = table.rows - table.levels(*labels)
    return bool(replicates) and table.rows - table.levels(*labels, *replicates) <= 0.02 * repeats


def _explains(levels: np.ndarray, cells: np.ndarray, y: np.ndarray) -> bool:
    """Whether levels that most cells have several of explain much of the scatter within cells."""
    frame = pd.DataFrame({"level": levels, "cell": cells, "y": y})
    by_cell = frame.groupby("cell")
    within = y - by_cell["y"].transform("mean")
    explained = np.square(within.groupby(levels).transform("mean")).sum()
    left, df = np.square(within).sum() - explained, frame["level"].nunique() - 1
    spare = len(y) - by_cell.ngroups - df
    split = (by_cell["level"].nunique() > 1).mean() > 0.7
    return bool(split and spare > 5 and explained > max(left / 4, 6 * df * left / spare))


def _splits(
    table: Columns, j: int, layout: Layout, plots: list[int], told_apart: bool, y: np.ndarray
) -> bool:
    """Whether a column is a factor that varies within the environments."""
    header, cell = table.header[j], layout.labels
    if (
        not (j in table.text or table.is_whole(j) or len(table.labels(j)) < 7)
        or len(table.labels(j)) < 2
    ):
        return False
    dated = names.is_one_of(header, names.YEAR) or (
        table.is_years(j) and bool(layout.genotype) and not table.within(j, layout.genotype)
    )
    if layout.environment and (dated or names.is_one_of(header, names.ENVIRONMENT[1:2])):
        # Even if no genotype is in both, two years at one site are not one environment.
        return not table.within(j, layout.environment) and len(names.key(header)) > 1
    if table.within(j, cell) or not table.is_full(j):
        return False
    placed = names.mentions(header, names.ENVIRONMENT) and not names.may_be_summary(header)
    if dated or placed or header == table.sheet.part_column:
        return True
    if table.levels(j, *layout.environment) > 0.9 * table.rows and not names.mentions(
        header, names.GENOTYPE
    ):
        # Each plot has its own label, unless those recur with the same genotype everywhere.
        return (
            j in table.text
            and bool(layout.genotype)
            and table.within(layout.genotype[0], [j])
            and table.levels(j) < table.rows / 1.9
            and not told_apart
            and table.levels(j) > table.levels(*layout.genotype)
        )
    cells = table.sheet.joint(cell)
    pairs = pd.DataFrame({"cell": cells, "level": table.sheet.codes(j)[0]}).value_counts()
    counts = pairs.groupby("cell").agg(["size", "min", "max", "sum"])
    repeated = counts[counts["sum"] > 1]
    split = repeated["size"] > 1
    # A treatment meets every genotype equally often; a score that varies by plot does not.
    per_environment = table.levels(j, *layout.environment) / table.levels(*layout.environment)
    balanced = (
        split & (repeated["min"] == repeated["max"]) & (repeated["size"] >= 0.7 * per_environment)
    )
    if j in table.text and _explains(table.sheet.codes(j)[0], cells, y):
        return True
    if told_apart:
        # Only if whole replicates go with one level, as when each has its own treatment.
        complete = [k for k in plots if names.is_one_of(table.header[k], names.REPLICATE)]
        coarser = table.within(j, [*layout.environment, *complete]) and table.levels(
            j, *layout.environment
        ) < table.levels(*layout.environment, *complete[:1])
        return bool(complete and coarser and balanced.mean() > 0.7)
    if j not in table.text:
        return bool(balanced.mean() > 0.85 and len(repeated) > 3 and not names.names_trait(header))
    replicates = [k for k in plots if table.levels(k) <= table.rows / 3][:6]
    before, after = (table.rows - table.levels(*cell, *replicates, *more) for more in ([], [j]))
    return bool(
        after <= (0.75 if replicates and table.levels(j) <= 12 else 0.2) * before
        or balanced.mean() > 0.7
    )


def check_genotypes(table: Columns, layout: Layout, values: np.ndarray, request: Request) -> None:
    """Refuse a genotype column that may only number the entries of each trial afresh."""
    if request.genotype or not layout.genotype or not layout.environment:
        return
    (genotype,), places = layout.genotype, layout.environment
    entries = table.levels(genotype, *places)
    numbered = genotype not in table.text or all(
        len(names.words(label)) == 2 and label[-1].isdigit() for label in table.labels(genotype)
    )
    for j in table.text:
        if j in layout.labels or names.is_plot(table.header[j]) or not table.is_full(j):
            continue
        # A rival names the same entries within each environment, but joins them up otherwise.
        same_entries = (
            table.levels(j, genotype, *places) <= 1.05 * entries
            and table.levels(j, *places) > 0.8 * entries
        )
        if not same_entries or table.within(j, [genotype]) or table.levels(j) > 0.8 * entries:
            continue
        if table.levels(j, genotype) < 1.1 * table.levels(genotype) and not numbered:
            continue  # a few spellings differ
        genotype_f, rival_f = (_consistency(table, k, places, values) for k in (genotype, j))
        named = names.mentions(table.header[j], names.GENOTYPE, names.ANCESTRY)
        suspect = numbered and (
            named or not names.is_one_of(table.header[genotype], names.GENOTYPE[:2])
        )
        if rival_f > 2 * max(genotype_f, 1) or (suspect and not genotype_f > 2 * max(rival_f, 1)):
            first, second = table.sheet.name(j), table.sheet.name(genotype)
            raise TrialError(
                f"{quoted(second)} and {quoted(first)} may each name the genotype, and they "
                "disagree between environments, as when entries are numbered afresh",
                {f"For {quoted(name)}": {"genotype": name} for name in (first, second)},
            )


def _consistency(table: Columns, column: int, places: list[int], values: np.ndarray) -> float:
    """The F ratio of a column's labels, from one value for each in each environment."""
    frame = pd.DataFrame(
        {"label": table.sheet.codes(column)[0], "place": table.sheet.joint(places), "y": values}
    )
    means = frame.dropna().groupby(["place", "label"])["y"].mean()
    centred = means - means.groupby("place").transform("mean")
    fitted = centred.groupby("label").transform("mean")
    labels = fitted.index.get_level_values("label").nunique()
    between = (fitted**2).sum() / max(labels - 1, 1)
    within = ((centred - fitted) ** 2).sum() / max(len(means) - labels, 1)
    return float(between / within) if within > 0 else float("inf")


def pasted_rows(table: Columns, layout: Layout, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Which rows are copies of earlier ones, and a warning that names them."""
    sheet = table.sheet
    no_copies: tuple[np.ndarray, list[str]] = np.zeros(table.rows, bool), []
    if table.levels(*layout.labels) == table.rows:
        return no_copies
    replicates = [j for j in table.all if j not in columns and names.is_plot(table.header[j])]
    replicates = [j for j in replicates if table.levels(j) <= table.rows / 3]
    # Row numbers and files differ between copies, and tell plots apart only if nothing else does.
    compared = [
        j
        for j in table.all
        if j in layout.labels
        or not (replicates and (table.counts_rows(j) or table.header[j] == sheet.part_column))
    ]
    row_codes = np.zeros(table.rows, np.int64)
    for j in compared:
        row_codes = pd.factorize(row_codes * table.rows + pd.factorize(sheet.cells[:, j])[0])[0]
    original = np.unique(row_codes, return_index=True)[1][row_codes]
    valued = (sheet.cells[:, columns] != "").any(1) & np.array(
        [any(map(is_value, row)) for row in sheet.cells[:, columns]]
        if (original != np.arange(table.rows)).any()
        else False
    )
    copies = (original != np.arange(table.rows)) & valued
    if not copies.any():
        return no_copies
    # Equal scores happen. Copies are nearly all of the repeats, or come as a run in order.
    repeats = pd.Series(sheet.joint([*layout.labels, *replicates])[valued]).duplicated().sum()
    varied = len(pd.unique(sheet.cells[:, columns].ravel())) > max(table.rows / 10, 9)
    if copies.sum() < 0.8 * repeats or not (varied or replicates):
        follows = np.diff(original, prepend=-2) == 1
        runs = np.cumsum(~(copies & follows & np.roll(copies, 1)))
        copies &= (np.bincount(runs)[runs] >= 4) & varied
    if not copies.any():
        return no_copies
    rows = np.flatnonzero(copies)
    named = [
        ", ".join(sheet.grid.label(cell) for cell in sheet.cells[k, layout.labels])
        for k in rows[:10]
    ]
    message = (
        f"{counted(len(rows), 'row')} that copied earlier ones counted only once, from "
        f"{sheet.line(rows[0])} to {sheet.line(rows[-1])}: {listed(named, 10)}"
        f"{' and more' * (len(rows) > 10)}; to count them again, pass --keep-duplicates"
    )
    return copies, [message]
