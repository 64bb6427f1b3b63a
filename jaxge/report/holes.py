"""What would change if cells are missing because they were poor."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.labelled import Labelled
from jaxge.methods.informed.prediction import Table, within_limits
from jaxge.trials.knowledge import extreme_limits
from jaxge.trials.padded import grown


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


def as_poor(trial: Labelled, lower_is_better: bool) -> Float[np.ndarray, "n p"]:
    """The table, if each hole of a tested genotype is worse than all that its environment has."""
    limits = extreme_limits(trial.values, "highest" if lower_is_better else "lowest")
    tested = trial.observed.any(1, keepdims=True)
    lower, upper = (
        grown(np.where(tested, limit, none), none)
        for limit, none in zip(limits, (-np.inf, np.inf), strict=True)
    )
    x, weights = grown(trial.values), trial.cell_weights
    table = Table(x, ~np.isnan(x), None if weights is None else grown(weights, 0))  # type: ignore[arg-type]
    with jax.enable_x64():
        found = np.asarray(within_limits(table, (lower, upper)))  # type: ignore[arg-type]
    return found[: len(trial.genotypes), : len(trial.environments)]


def sensitivity(
    trial: Labelled,
    means: Float[np.ndarray, " n"],
    other: Float[np.ndarray, "n p"],
    assumed: bool,
    lower_is_better: bool,
) -> Sensitivity:
    """Genotypes that `other` leaves empty keep their means."""
    otherwise = np.where(np.isnan(other).any(1), means, other.mean(1))
    table = pd.DataFrame(
        {"holes": (~trial.observed).sum(1), "mean": means, "other_mean": otherwise},
        pd.Index(trial.genotypes, name="genotype"),
    )
    for column in ("mean", "other_mean"):
        ranks = table[column].rank(method="first", ascending=lower_is_better)
        table[column.replace("mean", "rank")] = ranks.astype(int)
    return Sensitivity(table.sort_values("rank"), assumed, _on_poor(trial, lower_is_better))


def _on_poor(trial: Labelled, lower_is_better: bool) -> float | None:
    """Tested one-sided at 2.5%, against dealing the counts of holes to genotypes at random."""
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
