"""Which genotypes to keep, and how sure that is. Every chance comes from one set of draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxge.analysis.uncertainty import leading_shares
from jaxge.decision.thresholds import MEETS_ALL, Screening
from jaxge.decision.values import Values
from jaxge.files.errors import TrialError
from jaxge.files.trial_table import TrialTable
from jaxge.report import entries


class Field(NamedTuple):
    """Who competes.

    Attributes:
        table: Each genotype's testing, and whether it is a `candidate` or a `check`.
        top: How many to keep.
        year: The latest year, if only its genotypes are candidates.
        likely_checks: If none was named.
    """

    table: pd.DataFrame
    top: int
    year: str | None
    likely_checks: list[str]

    @classmethod
    def of(
        cls, trial: TrialTable, labels: pd.Index, checks: list[str], latest: bool, top: int | None
    ) -> "Field":
        """For the genotypes with these labels. With `latest`, those that were dropped are out."""
        table, year = entries.testing(trial).reindex(labels), entries.latest_year(trial)
        is_check, current = labels.isin(checks), np.ones(len(labels), bool)
        if is_check.all():
            raise TrialError("every genotype is named as a check, so there is none to select")
        if latest and year is not None:
            # A genotype that was never grown has not been dropped.
            recent = (table["last_year"].isna() | (table["last_year"] == year)).to_numpy()
            current = recent if (recent & ~is_check).sum() > 1 else current
        count = int((current & ~is_check).sum())
        return cls(
            table.assign(candidate=current & ~is_check, check=is_check),
            max(1, min(5, count // 3)) if top is None else min(top, count),
            None if (current | is_check).all() else year,
            [] if checks else entries.likely_checks(trial, labels[current]),
        )

    def ranks(self, merit: pd.Series, screening: Screening | None) -> pd.Series:
        """Each candidate's place by this merit, from 1, after those that `_passes` prefers."""
        among = merit.reindex(self.table.index[self.table["candidate"]]).dropna()
        order = np.lexsort((-among, ~_passes(screening, among.index)))
        return pd.Series(np.argsort(order) + 1, among.index)


def _passes(screening: Screening | None, labels: pd.Index) -> Bool[np.ndarray, " n"]:
    """Whether each genotype is at least as likely to meet all the thresholds as to fail one."""
    if screening is None:
        return np.ones(len(labels), bool)
    return screening.chances[MEETS_ALL][labels].to_numpy() >= 0.5


class Decision(NamedTuple):
    """The candidates, best first; then the checks, and then the others.

    Candidates that probably fail a threshold come after those that do not, and are never kept.

    Attributes:
        basis: `"index"`, `"BLUP"` or `"mean"`.
        table: Each one's estimate and interval, its chances, and whether to keep it.
        field: Who competes.
        difference_error: The typical standard error of a difference between two candidates.
    """

    basis: str
    table: pd.DataFrame
    field: Field
    difference_error: float


def decide(
    basis: str,
    values: Values,
    field: Field,
    sign: int,
    bounds: tuple[Any, Any],
    trait: pd.Series | None,
    rng: np.random.Generator,
    screening: Screening | None = None,
) -> Decision:
    """Rank by `sign` times the values. The percentage of the checks is of the `trait`'s estimates.

    The chances of being best and in the top are among the candidates that meet the thresholds in
    each draw. That of beating the checks is the share of the draws in which a genotype is better
    than every one of them.
    """
    candidate, check = (field.table[name].to_numpy() for name in ("candidate", "check"))
    merit: Any = sign * (screening.values if screening else values.draws(rng))
    rivals, passes = merit[:, candidate], _passes(screening, values.labels)
    if screening:
        # Where too few meet the thresholds, these further columns take the places that are left.
        rivals = np.where(screening.meets[:, candidate], rivals, -np.inf)
        rivals = np.pad(rivals, ((0, 0), (0, field.top)), constant_values=np.finfo(float).min)
    chances = np.full((2, len(check)), np.nan)
    chances[:, candidate] = np.array(leading_shares(rivals, field.top))[:, : candidate.sum()]
    order = np.lexsort((-sign * values.estimate, candidate & ~passes, ~check, ~candidate))
    table = values.table(bounds)[["estimate", "low", "high"]].assign(
        chance_best=chances[0],
        chance_top=chances[1],
        keep=passes & (np.argsort(order) < field.top),
        std_error=values.std_error,
        std_error_of_difference=values.difference_errors(order[0]),
    )
    if check.any():
        beats = (merit > merit[:, check].max(1, keepdims=True)).mean(0)
        table["chance_beats_checks"] = np.where(check, np.nan, beats)
    if check.any() and trait is not None:
        table["percent_of_checks"] = 100 * trait / trait.reindex(values.labels[check]).mean()
    if screening:
        table = table.join(screening.chances)
    typical = values.only(candidate).typical_difference_error()
    return Decision(basis, table.join(field.table).iloc[order], field, typical)
