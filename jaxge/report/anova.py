"""The AMMI analysis of variance of a trial, on the scale of plots, from what was observed."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxge.analysis.ammi import Anova, BlockedAnova, Source, anova_of
from jaxge.analysis.observed import observed_squares
from jaxge.decision.intrablock import intrablock
from jaxge.files.trial_table import TrialTable

Cells = Float[np.ndarray, "n p"]
# How many interaction terms the report lists and tests; a choice of length for its table.
TERMS = 4


def trial_anova(trial: TrialTable, completed: Cells) -> Anova | BlockedAnova:
    """Of a complete table by unweighted means, and otherwise by `observed_squares`.

    A mean adjusted for blocks is less precise than its count of replicates suggests. So genotypes
    and the interaction are then tested on the plots, by `intrablock`. If that cannot be done, the
    count is replaced by the error variance over the mean variance of the cells.
    """
    y: Any = completed
    blocking, squares, holes = None, None, int((~trial.observed).sum())
    if trial.errors and trial.errors.replicate_df.sum():
        blocking = trial.errors.replicate_squares.sum(), trial.errors.replicate_df.sum()
    if holes:
        counts: Any = trial.observed * (1 if trial.replicates is None else trial.replicates)
        squares = observed_squares(y, counts / trial.mean_replicates, TERMS)
    of_table = functools.partial(anova_of, y, holes, squares=squares)
    error = trial.error_variance or np.nan, trial.error_df or np.inf
    plain = of_table(*error, trial.mean_replicates, blocking)
    if not (trial.plots and trial.plots.adjusted and trial.error_variance) or trial.weights is None:
        return plain
    exact = intrablock(trial)
    if exact is None:
        effective_replicates = trial.error_variance / np.mean(1 / trial.weights[trial.observed])
        lines = of_table(*error, effective_replicates, None)._asdict()
    else:
        # The terms share the plots' interaction as they share the table's.
        error = exact.error[0] / exact.error[1], exact.error[1]
        effective_replicates = (
            trial.mean_replicates * exact.interaction[0] / plain.interaction.sum_of_squares
        )
        lines = of_table(*error, effective_replicates, None)._asdict()
        for name in ("genotypes", "interaction"):
            total, df = getattr(exact, name)
            lines[name] = Source(total, df, total / df, total / df / error[0], error[1])  # type: ignore[arg-type]
    return plain._replace(**lines | {"environments": plain.environments})
