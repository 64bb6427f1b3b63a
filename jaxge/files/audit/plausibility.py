"""Whether a finished table can be a trial, however its columns got their roles.

The limits here are judgements. Each trades a needless question against a wrong table.
"""

import numpy as np
import pandas as pd

from jaxge.files.audit import units
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.numbers import is_missing
from jaxge.files.layout import names
from jaxge.files.layout.columns import Columns
from jaxge.files.layout.roles import Layout
from jaxge.files.request import Request
from jaxge.files.trial_table import TrialTable

# More values than this in the usual cell are more than trials have replicates; or, where the file
# leaves no doubt of its genotypes, more than they have trees or plants.
_MOST_REPLICATES, _MOST_PLANTS = 12, 40
# Even an environment without noise is imperfectly predicted by the mean of noisy others. One with
# less than this share of that least error is doubted, if chance lies this many sds away.
_LEAST_ERROR, _SURE = 0.2, 4


def audit(
    trial: TrialTable, table: Columns, layout: Layout, values: list[int], request: Request
) -> list[str]:
    """Refuse an implausible table, unless the user asked for it. Lesser doubts are warnings."""
    if not request.genotype and request.across != "genotype":
        _check_labels(trial, table, layout)
    if not (request.genotype and (request.environment or request.across)) and not request.replicate:
        _check_replication(trial, table, layout)
    frame = trial.to_frame()
    if in_header := not layout.environment and len(values) == len(trial.environments):
        frame.columns = pd.Index(map(table.sheet.name, values))
    frame = frame.iloc[:500, :200]
    doubts = {"ranks": _ranks(frame), "nearly a function of the others": _functions(frame)}
    warnings = _unnamed(trial)
    for reason, found in doubts.items():
        if found := [label for label in found if label not in request.kept]:
            doubt = f"{listed(found)} may be no environment, being {reason}"
            if in_header:
                raise TrialError(doubt, request.drop_or_keep("drop_columns", found))
            warnings.append(doubt)
    return warnings


def _unnamed(trial: TrialTable) -> list[str]:
    """Warnings of a genotype such as `NA`, with more plots in a cell than the named ones have."""
    assert trial.replicates is not None
    most = trial.replicates.max(1)
    return [
        f"{quoted(trial.genotypes[i])} was taken for a genotype, but may stand for plots without "
        "a name (--drop-row leaves it out)"
        for i in np.flatnonzero(most > np.median(most))
        if is_missing(trial.genotypes[i])
    ]


def _check_labels(trial: TrialTable, table: Columns, layout: Layout) -> None:
    """Refuse genotypes that look like measurements, or like the names of traits."""
    labels, places = list(trial.genotypes), list(map(table.sheet.name, layout.environment))
    many = len(trial.environments) > max(20, 5 * len(labels))
    if not layout.genotype:
        sizes = trial.to_frame().abs().median(axis=1)
        apart = len(labels) < 30 and sizes.max() > units.APART * sizes.min() > 0
        if apart or units.named_as_traits(labels):
            raise TrialError(
                f"the columns {listed(labels)} look like traits, and no column of genotypes was "
                "found; name it with --genotype",
                {"If they are the genotypes": {"transpose": True}},
            )
        if many and names.like_genotypes(labels) < 0.5:
            raise TrialError(
                f"the columns would be {len(labels)} genotypes, and the rows "
                f"{len(trial.environments)} environments",
                {
                    "If it is the other way round": {"genotype": places[0], "layout": "wide"},
                    "If that is right": {"transpose": True},
                },
            )
        return
    name = table.sheet.name(layout.genotype[0])
    guessed = len(places) == 1 and not names.mentions(places[0], names.ENVIRONMENT, names.YEAR)
    if guessed and many and not layout.across and not names.is_one_of(name, names.GENOTYPE[:2]):
        raise TrialError(
            f"{quoted(name)} would give {len(labels)} genotypes, and {listed(places)} "
            f"{len(trial.environments)} environments",
            {
                "If it is the other way round": {"genotype": places[0], "environment": [name]},
                "If that is right": {"genotype": name, "environment": places},
            },
        )
    if names.describes_design(name.replace("column ", "c")) or names.mentions(name, names.GENOTYPE):
        return
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    low, high = np.nanmin(trial.values), np.nanmax(trial.values)
    on_scale = numbers.between(low - (high - low), 2 * high - low).mean() > 0.9
    ordered = numbers.is_monotonic_increasing or numbers.max() <= 1.5 * len(numbers)
    if (on_scale and not ordered and table.header[layout.genotype[0]]) or units.named_as_traits(
        labels
    ):
        raise TrialError(
            f"the genotypes would be {listed(labels, 4)}, which look like measurements or traits, "
            "not like labels. The file needs a column of genotypes' names",
            {"If that is it": {"genotype": name}},
        )


def _check_replication(trial: TrialTable, table: Columns, layout: Layout) -> None:
    assert trial.replicates is not None
    usual = np.median(trial.replicates[trial.observed])
    if usual <= _MOST_REPLICATES or not (layout.genotype and layout.environment):
        return
    rivals = [j for j in table.crossing(layout.labels) if j in table.text]
    named = names.is_one_of(table.header[layout.genotype[0]], names.GENOTYPE[:2])
    if named and not rivals and usual <= _MOST_PLANTS:
        return
    genotype, places = (
        list(map(table.sheet.name, side)) for side in (layout.genotype, layout.environment)
    )
    choices: dict[str, dict[str, object]] = {}
    for name in map(table.sheet.name, table.crossing(layout.labels)[:2]):
        choices[f"If {quoted(name)} is the genotype"] = {"genotype": name, "environment": places}
    choices["If they are replicates"] = {"genotype": genotype[0], "environment": places}
    raise TrialError(
        f"{usual:.0f} values would be averaged for each {listed(genotype)} in each "
        f"{listed(places)}, which is more than trials have replicates",
        choices,
    )


def _ranks(frame: pd.DataFrame) -> list[str]:
    """Columns that number the rows, but for slips, beside columns of measurements."""
    counts = frame.count()
    whole = ((frame % 1 == 0) & (frame >= 1) & frame.le(counts + 1)).sum() >= 0.9 * counts
    ranks = whole & (counts >= 8) & (frame.nunique() >= 0.75 * counts)
    return list(frame.columns[ranks]) if ranks.mean() < 0.7 and not whole[~ranks].any() else []


def _functions(frame: pd.DataFrame) -> list[str]:
    """Columns that follow the mean of the others too closely, as a BLUP or a percentage does."""
    frame = frame.loc[:, frame.count() >= 8]
    if frame.shape[1] < 4:
        return []
    centred, seen = frame - frame.mean(), frame.notna()
    sums, counts = (a.rsub(a.sum(axis=1), axis=0) for a in (centred.fillna(0), seen.astype(int)))
    with np.errstate(all="ignore"):
        own = 1 - frame.corrwith(sums / counts.where(counts > 0)) ** 2
    usual, others = own.median(), counts.mean(axis=None)
    least = usual / (others * (1 - usual) + usual)
    # Few genotypes may fit that well by chance: chi-squared's quantile, by Wilson and Hilferty.
    spread = 2 / (9 * (frame.count() - 2))
    by_chance = (1 - spread - _SURE * np.sqrt(spread)) ** 3
    close = (own < by_chance.clip(upper=_LEAST_ERROR) * least) & (usual > 0.02)
    # A typical environment follows the mean too, but has the noise that the others have.
    misfit = own * (sums / counts.where(counts > 0)).var()
    return [j for j in frame.columns[close] if misfit[j] < 0.3 * _noise(centred.drop(columns=j))]


def _noise(centred: pd.DataFrame) -> float:
    """The variance of the interaction without its larger terms."""
    interaction = centred.sub(centred.mean(axis=1), axis=0).fillna(0).to_numpy()
    squares = np.linalg.svd(interaction, compute_uv=False)[:-1] ** 2
    return float(np.quantile(squares, 0.25, method="lower") / max(interaction.shape))
