"""When the columns' roles are in doubt: the cause, and each reading as the flags that give it."""

import itertools

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.layout import names
from jaxge.files.layout.columns import Columns


def unclear(table: Columns, genotype: list[int], environment: list[int]) -> TrialError:
    """Why the genotypes or the environments were not found."""
    sheet, labels = table.sheet, genotype or environment or [table.label_column]
    table.check_not_merged(labels)
    others = table.crossing(labels)
    values = [j for j in table.numeric if not names.is_plot(table.header[j])]
    wide = len([j for j in values if j not in (*labels, *others)]) > 1
    if genotype and not others and _is_one_field(table):
        return TrialError(
            "the file has only one environment: its rows are the plots of a single field. jaxge "
            "compares genotypes across environments, so it needs at least two; give their files "
            "together, or one file with a column that names them"
        )
    choices: dict[str, dict[str, object]] = {}
    if others and not (genotype or environment):
        needed = list(labels)
        for j in sorted(others, key=lambda j: (j in table.text, table.levels(j)), reverse=True):
            if not table.within(j, needed) and not (table.counts_replicates(j) and needed[1:]):
                needed.append(j)
        choices = _role_choices(table, *needed)
        cause = (
            "no column is called the genotype or the environment; "
            "say which they are with --genotype and --environment"
        )
    elif others:
        role = "environment" if genotype else "genotype"
        likeliest = sorted(others, key=lambda j: (j not in table.text, -table.levels(j)))
        candidates = [sheet.name(j) for j in likeliest[:6] if genotype or not table.is_years(j)]
        choices = {f"If it is {quoted(name)}": _naming(role, [name]) for name in candidates}
        cause = f"no column is called the {role}, and the table does not show which it is"
        places = [sheet.name(j) for j in (*labels, *others) if not table.counts_replicates(j)]
        # Columns of genotypes leave no long column of names beside the environments'.
        if wide and not genotype and max(map(table.levels, others)) <= 12:
            choices["If the header holds the genotypes"] = {
                "transpose": True,
                "environment": places,
            }
    else:
        codes, distinct = sheet.codes(labels[0])
        again = np.flatnonzero(pd.Series(codes).duplicated())
        if len(again) and not distinct[codes[again[0]]]:
            return TrialError(
                f"{sheet.place(again[0], labels[0])} is empty, and every row needs its labels",
                {"If a blank repeats the label above it": {"fill_down": True}},
            )
        if not wide or not len(again):
            return TrialError(
                "the table has only one environment, or none that could be found; name the "
                f"columns with --genotype and --environment: they are {listed(table.header, 30)}"
            )
        cause = (
            f"{sheet.place(again[0], labels[0])}: {quoted(distinct[codes[again[0]]])} appears "
            "again, and no column tells its rows apart"
        )
    wide = wide and not any(
        map(
            names.describes_design,
            (table.header[j] for j in values[1:] if j not in (*labels, *others)),
        )
    )
    if wide and (genotype or not others or all(map(table.counts_replicates, others))):
        replicates = [sheet.name(j) for j in others if table.counts_replicates(j)]
        choices["If the table is wide, to average repeated rows"] = {"layout": "wide"} | (
            {"replicate": replicates} if replicates else {}
        )
    return TrialError(cause, choices)


def _is_one_field(table: Columns) -> bool:
    """Whether plots have their place in a field, or a column names the one environment."""
    named = [j for j in table.all if names.is_one_of(table.header[j], names.ENVIRONMENT)]
    return any(table.levels(j) == 1 for j in named) or any(map(names.is_blocking, table.header))


def several_named(table: Columns, columns: list[int], flag: str) -> TrialError:
    """More than one column is named for the role that this flag gives."""
    headers = [table.sheet.name(j) for j in columns]
    choices = {f"For {quoted(name)}": _naming(flag[2:], [name]) for name in headers}
    if flag == "--environment":
        choices["For them together"] = {"environment": headers}
    return TrialError(f"{listed(headers)} could each be the {flag[2:]}", choices)


def check_not_long(table: Columns, labels: list[int]) -> None:
    """A first column of plot codes makes a long table look wide."""
    repeated = [j for j in table.text if j not in labels and 1 < table.levels(j) <= table.rows / 2]
    for pair in itertools.combinations(repeated[:8], 2):
        if (
            table.levels(*pair) > max(table.rows / 5, 2 * max(map(table.levels, pair)) - 1)
            and max(map(table.levels, pair)) > 3
            and len(table.numeric) < 12
        ):
            raise TrialError(
                f"the table may be long, since {listed(map(table.sheet.name, pair))} are crossed",
                _role_choices(table, *pair) | {"If it is wide": {"layout": "wide"}},
            )


def _role_choices(table: Columns, *factors: int) -> dict[str, dict[str, object]]:
    """Each of these columns as the genotype, with the others as the environment."""
    finest = sorted(factors, key=table.levels, reverse=True)[:3]
    return {
        f"If {quoted(table.sheet.name(j))} holds the genotypes": {
            "genotype": table.sheet.name(j),
            "environment": [table.sheet.name(k) for k in finest if k != j],
        }
        for j in finest
        if not table.is_years(j)
    }


def _naming(role: str, columns: list[str]) -> dict[str, object]:
    return {role: columns if role == "environment" else columns[0]}
