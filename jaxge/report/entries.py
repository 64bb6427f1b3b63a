"""Who was grown when: the candidates for selection, and the checks."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxge.files.names import place_and_year
from jaxge.files.trial_table import TrialTable
from jaxge.posing.knowledge import censored_cells
from jaxge.study.periods import times

_CALLED_A_CHECK = re.compile(
    r"(?<![a-z])(check|chk|ck|control|standard|testigo|testemunha|t[eé]moin)(?![a-z])",
    re.IGNORECASE,
)
_CHECK_YEARS = 5


def grown(trial: TrialTable) -> Bool[np.ndarray, "n p"]:
    """True in the cells that have a value, or a limit in the file."""
    return trial.observed | (censored_cells(trial.limits) if trial.limits else False)


def places_and_years(trial: TrialTable) -> tuple[Sequence[str], Sequence[str] | None]:
    """Of each environment. Labels that all hold a year give it, even if no location recurs."""
    if trial.locations and trial.years:
        return trial.locations, trial.years
    split = [pair for pair in map(place_and_year, trial.environments) if pair]
    if len(split) < len(trial.environments):
        return trial.environments, None
    return [place for place, _ in split], [year for _, year in split]


def timeline(trial: TrialTable) -> pd.Series | None:
    """Each environment's time in years, by its year's label; None unless they show an order."""
    years = places_and_years(trial)[1]
    found = times(years) if years else None
    return None if found is None else pd.Series(found, years)


def testing(trial: TrialTable) -> pd.DataFrame:
    """For each genotype: how many years and sites it was grown in, and its first and last year."""
    (places, years), cells, time = places_and_years(trial), grown(trial), timeline(trial)

    def distinct(labels: Sequence[str]) -> np.ndarray:
        return pd.DataFrame(cells.T).groupby(np.array(labels, object)).any().sum().to_numpy()

    frame = pd.DataFrame({"environments": cells.sum(1)}, pd.Index(trial.genotypes))
    if years:
        frame = frame.assign(years=distinct(years), sites=distinct(places))
    if time is not None:
        for name, sign in (("first_year", 1), ("last_year", -1)):
            column = np.where(cells, sign * time.to_numpy(), np.inf).argmin(1)
            frame[name] = np.where(cells.any(1), time.index[column], None)
    return frame


def latest_year(trial: TrialTable) -> str | None:
    """Its label, if the years show their order."""
    time = timeline(trial)
    return None if time is None else str(time.idxmax())


def likely_checks(trial: TrialTable, current: pd.Index) -> list[str]:
    """Those of `current` that are called checks, or else have far more plots than is usual.

    Far more is twice the median and three quarters of the most. Good candidates stay for some years
    too, so over several years it takes `_CHECK_YEARS` of them, or more plots in each trial. These
    are judgements.
    """
    plots = grown(trial) if trial.replicates is None else np.maximum(trial.replicates, grown(trial))
    counts = pd.Series(plots.sum(1), trial.genotypes).reindex(current).dropna()
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    named = [label for label in counts.index if _CALLED_A_CHECK.search(label)]
    usual = np.median(plots.sum(1)[plots.any(1)])
    frequent = counts.index[(counts >= 2 * usual) & (counts >= 0.75 * counts.max())]
    tests = testing(trial)
    if "years" in tests and tests["years"].max() > 1:
        each = plots.sum(1) / tests["environments"].clip(lower=1)
        unlike_candidates = (tests["years"] >= _CHECK_YEARS) | (
            each >= 1.5 * each[each > 0].median()
        )
        frequent = frequent[unlike_candidates[frequent]]
    found = named or list(frequent)
    return found[:6] if len(found) <= len(counts) / 2 else []
