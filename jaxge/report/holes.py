"""What would change if cells are missing because they were poor."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxge.decision.across_trials import Analysis
from jaxge.files.errors import TrialError
from jaxge.files.trial_table import TrialTable
from jaxge.posing.knowledge import extreme_limits
from jaxge.posing.posed import Posed
from jaxge.report.entries import grown

# The other view is fitted a dozen times, which beyond this many cells would take minutes.
_MOST_CELLS = 50_000


class Sensitivity(NamedTuple):
    """The leaders under another view of the holes.

    Attributes:
        table: Each candidate's BLUP and rank as the report has them, and under that view.
        assumed: Whether the report takes the holes as poor, so that the other view does not.
        on_poor: The share of the holes on the poorer half of the genotypes, if that is more
            than chance would put there.
    """

    table: pd.DataFrame
    assumed: bool
    on_poor: float | None


def other_view(posed: Posed, analysis: Analysis, assumed: bool, lower_is_better: bool) -> Posed:
    """The trial with its holes censored at their environments' worst values, or else with none so.

    Cells that are censored in the file keep their limits.
    """
    trial, problem = posed.trial, posed.problem
    cells, limits = grown(trial), trial.limits_within(problem.bounds)
    holes = ~cells & cells.any(1, keepdims=True)
    if not holes.any():
        raise TrialError("no tested genotype has a hole that is not censored in the file")
    if assumed:
        return posed._replace(problem=problem._replace(limits=limits))  # type: ignore[arg-type]
    if analysis.has_cohorts or holes.sum() > cells.sum():
        raise TrialError("most holes of such a table were never sown, and so were not lost")
    if holes.size > _MOST_CELLS:
        raise TrialError(f"the table has over {_MOST_CELLS:,} cells")
    worst = extreme_limits(trial.values, "highest" if lower_is_better else "lowest")
    sides = zip(worst, limits or (-np.inf, np.inf), strict=True)
    limits = tuple(np.where(holes, *pair) for pair in sides)
    return posed._replace(problem=problem._replace(limits=limits))  # type: ignore[arg-type]


def sensitivity(
    trial: TrialTable,
    analyses: tuple[Analysis, Analysis],
    ranks: tuple[pd.Series, pd.Series],
    assumed: bool,
    lower_is_better: bool,
) -> Sensitivity:
    """Compare the candidates' BLUPs and ranks under the report's view and under the other."""
    now, then = (analysis.model.genotypes["blup"] for analysis in analyses)
    holes = pd.Series((~grown(trial)).sum(1), trial.genotypes)
    table = pd.DataFrame(
        {"holes": holes, "mean": now, "other_mean": then, "rank": ranks[0], "other_rank": ranks[1]},
        ranks[0].sort_values().index,
    )
    return Sensitivity(table, assumed, _on_poor(trial, lower_is_better))


def _on_poor(trial: TrialTable, lower_is_better: bool) -> float | None:
    """The share of the holes that fall on the poorer half of the genotypes, if it is telling.

    A genotype's merit is the mean of its values, standardised within environments. With r the
    correlation over n genotypes between the count of holes and the rank in merit,

        z = -r sqrt(n - 1)

    is about standard normal if the counts are dealt to the genotypes at random. The test is
    one-sided at 2.5%. The share must also pass 55%, a judgement that keeps a significant but slight
    excess out of the report.
    """
    values = trial.values[rows := trial.observed.any(1)]
    spread = np.nanstd(values, 0)
    merit = np.nanmean((values - np.nanmean(values, 0)) / np.where(spread > 0, spread, 1), 1)
    ranks = pd.Series(-merit if lower_is_better else merit).rank().to_numpy()
    holes, middle = (~grown(trial))[rows].sum(1), (len(values) + 1) / 2
    if not holes.std() or not ranks.std():
        return None
    share = float(holes @ (1 + np.sign(middle - ranks)) / 2 / holes.sum())
    z = -np.corrcoef(holes, ranks)[0, 1] * np.sqrt(len(values) - 1)
    return share if z > 1.96 and share > 0.55 else None
