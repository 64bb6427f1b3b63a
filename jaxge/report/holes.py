"""What would change if cells are missing because they were poor."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.arrays.padding import table_shape
from jaxge.default.censored import within_limits
from jaxge.default.problem import UNBOUNDED, Problem
from jaxge.files.trial_table import TrialTable
from jaxge.posing.knowledge import extreme_limits


class Sensitivity(NamedTuple):
    """The leaders under another view of the holes.

    Attributes:
        table: Each genotype's mean and rank as the report has them, and under that view.
        assumed: Whether the report takes the holes as poor, so that the other view does not.
        on_poor: The share of the holes on the poorer half of the genotypes, if that is more
            than chance would put there.
    """

    table: pd.DataFrame
    assumed: bool
    on_poor: float | None


def as_poor(problem: Problem, lower_is_better: bool) -> Float[np.ndarray, "n p"]:
    """The table completed as if each hole of a tested genotype were censored.

        hole y_ij = E[y_ij | observed cells, y_ij <= least observed value of environment j]

    If lower is better, the hole is instead at least the greatest. The expectation is that of the
    default method's stage for censored cells.
    """
    limits = extreme_limits(problem.x, "highest" if lower_is_better else "lowest")
    tested, (n, p) = problem.observed.any(1, keepdims=True), problem.x.shape
    limits = tuple(np.where(tested, *sides) for sides in zip(limits, UNBOUNDED, strict=True))  # type: ignore[assignment]
    poor = Problem(*problem[:3], limits=limits).padded(table_shape(n, p))  # type: ignore[arg-type,misc]
    with jax.enable_x64():
        return np.asarray(within_limits(poor))[:n, :p]


def sensitivity(
    trial: TrialTable,
    means: Float[np.ndarray, " n"],
    other: Float[np.ndarray, "n p"],
    assumed: bool,
    lower_is_better: bool,
) -> Sensitivity:
    """Compare the genotypes' `means` and ranks with those in the `other` completed table.

    Genotypes that `other` leaves empty keep their means.
    """
    otherwise = np.where(np.isnan(other).any(1), means, other.mean(1))
    table = pd.DataFrame(
        {"holes": (~trial.observed).sum(1), "mean": means, "other_mean": otherwise},
        pd.Index(trial.genotypes, name="genotype"),
    )
    for column in ("mean", "other_mean"):
        ranks = table[column].rank(method="first", ascending=lower_is_better)
        table[column.replace("mean", "rank")] = ranks.astype(int)
    return Sensitivity(table.sort_values("rank"), assumed, _on_poor(trial, lower_is_better))


def _on_poor(trial: TrialTable, lower_is_better: bool) -> float | None:
    """The share of the holes that fall on the poorer half of the genotypes, if it is telling.

    A genotype's merit is the mean of its values, standardised within environments. With r the
    correlation over n genotypes between the count of holes and the rank in merit,

        z = -r sqrt(n - 1)

    is about standard normal if the counts are dealt to the genotypes at random. The test is
    one-sided at 2.5%. The share must also pass 55%, a judgement that keeps a significant but slight
    excess out of the report.
    """
    values = trial.values[trial.observed.any(1)]
    spread = np.nanstd(values, 0)
    merit = np.nanmean((values - np.nanmean(values, 0)) / np.where(spread > 0, spread, 1), 1)
    ranks = pd.Series(-merit if lower_is_better else merit).rank().to_numpy()
    holes, middle = np.isnan(values).sum(1), (len(values) + 1) / 2
    if not holes.std() or not ranks.std():
        return None
    share = float(holes @ (1 + np.sign(middle - ranks)) / 2 / holes.sum())
    z = -np.corrcoef(holes, ranks)[0, 1] * np.sqrt(len(values) - 1)
    return share if z > 1.96 and share > 0.55 else None
