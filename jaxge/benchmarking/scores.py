"""What is kept of a method's answer to each mask, and the figures that are made of that."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxge.benchmarking.entrants import Answers
from jaxge.benchmarking.protocol import Task

PerMask = Float[np.ndarray, " masks"]
FIGURES = (
    *("relative_error", "relative_error_low", "relative_error_high", "bias", "coverage"),
    *("top_recovered", "trend_error", "seconds", "masks", "unconverged", "failed"),
)
# The additive fit of an additive table is exact to this many units of its last place.
_ROUNDING = 32


class Tally(NamedTuple):
    """For each mask. The first five are sums over its hidden cells.

    Attributes:
        cells: Their number.
        errors: Imputed less true.
        squares: Of those.
        additive_squares: The same for the additive fit.
        covered: Those within 1.96 standard errors; NaN unless the method gives one for each.
        top_recovered: The share of the best fifth of the genotypes, by their means, that is found.
        trend_error: In a programme, the completed table's genetic trend less the true one.
        converged: 1 if the method says so.
        seconds: For one table.
    """

    cells: PerMask
    errors: PerMask
    squares: PerMask
    additive_squares: PerMask
    covered: PerMask
    top_recovered: PerMask
    trend_error: PerMask
    converged: PerMask
    seconds: PerMask

    @classmethod
    def of(cls, task: Task, answers: Answers, seconds: float, additive: Answers) -> "Tally":
        """Score the answers to a task."""
        truth, kept = task.truth[: task.distinct], task.kept[: task.distinct]
        known = ~np.isnan(truth)
        hidden = known & ~kept

        def summed(values: Any) -> PerMask:
            return np.where(hidden, values, 0).sum((1, 2), dtype=float)

        # A cell whose truth is unknown is the same in both tables, and for all methods.
        full = np.where(known, truth, additive.completed)
        completed = np.where(hidden, answers.completed, full)
        errors = completed - full
        covered = summed(np.abs(errors) < 1.96 * answers.std_error)
        # On an exactly additive table the baseline's errors are all rounding, and no yardstick.
        additive_errors = additive.completed - full
        rounding = _ROUNDING * np.finfo(additive.completed.dtype).eps * np.abs(full).max()
        inexact = np.abs(additive_errors).max((1, 2)) > rounding
        trends = [
            float(programme.trend(table - programme.signal))
            for programme, table in zip(task.programmes, completed, strict=False)
        ]
        return cls(
            summed(1),
            summed(errors),
            summed(errors**2),
            summed(additive_errors**2) * inexact,
            np.where(summed(np.isnan(answers.std_error)), np.nan, covered),
            np.array(list(map(_top_recovered, full, completed))),
            np.array(trends or [np.nan] * len(truth)),
            answers.converged.astype(float),
            np.full(len(truth), seconds),
        )

    def figures(self) -> dict[str, float]:
        """Pooled over the masks. If an answer is not finite, the method gets no figure.

        The interval is that of a ratio of two sums, by the delta method on its log.
        """
        count, failed = len(self.cells), ~np.isfinite(self.squares)
        figures = dict.fromkeys(FIGURES, np.nan) | {"masks": count, "failed": failed.mean()}
        figures |= {"unconverged": 1 - self.converged.mean(), "seconds": self.seconds.mean()}
        cells, baseline = self.cells.sum(), self.additive_squares.sum()
        if failed.any() or not baseline > 0:
            return figures
        ratio = np.sqrt(self.squares.sum() / baseline)
        influence = (
            self.squares / (self.squares.mean() or 1) - self.additive_squares * count / baseline
        )
        width = np.exp(half_width(influence / 2))
        return figures | {
            "relative_error": ratio,
            "relative_error_low": ratio / width,
            "relative_error_high": ratio * width,
            "bias": self.errors.sum() / np.sqrt(baseline * cells),
            "coverage": self.covered.sum() / cells,
            "top_recovered": self.top_recovered.mean(),
            "trend_error": self.trend_error.mean(),
        }


def half_width(values: np.ndarray) -> float:
    """Of the 95% interval of their mean; NaN for a single value."""
    if len(values) < 2:
        return np.nan
    return stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5


def _top_recovered(truth: np.ndarray, completed: np.ndarray) -> float:
    top = -(-len(truth) // 5)
    best, chosen = (np.argsort(-table.mean(1), stable=True)[:top] for table in (truth, completed))
    return float(np.isin(chosen, best).mean())
