"""Everything that the report states, computed once."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxge.analysis.ammi import Ammi, Anova, ammi, ammi_anova, ammi_bootstrap
from jaxge.analysis.gge import Gge, gge
from jaxge.analysis.stability import Stability, stability
from jaxge.analysis.uncertainty import (
    AlignedScores,
    RankChances,
    aligned_scores,
    pooled_means,
    rank_chances,
)
from jaxge.files.errors import TrialWarning
from jaxge.multiple.pooling import Pooled
from jaxge.selection.comparison import Standing, compare_methods
from jaxge.trials import catalogue
from jaxge.trials.diagnosis import usable_part
from jaxge.trials.imputation import Imputation, configured, impute_trial
from jaxge.trials.trial import Trial

STAGES = 3


@dataclass(frozen=True)
class Findings:
    """The analyses of the trial's usable part, as NumPy arrays."""

    imputation: Imputation
    draws: int
    top: int
    standings: list[Standing]
    means: Pooled
    chances: RankChances
    ammi: Ammi
    anova: Anova
    bootstrap: np.ndarray
    gge: Gge
    stability: Stability
    regions: AlignedScores | None
    warnings: list[str]


def analyse(
    trial: Trial,
    method: str,
    options: dict[str, Any],
    lower_is_better: bool,
    draws: int | None,
    seed: int,
    progress: Callable[[int], object],
) -> Findings:
    """Impute, cross-validate and analyse. Other methods' draws come from the default."""
    usable = usable_part(trial)
    part, large = usable.trial, usable.trial.values.size > 5000
    holes = int((~part.observed).sum())
    count = (draws or (10 if large else 50)) if holes else 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrialWarning)
        default = method in catalogue.SHRINKAGE
        imputation = impute_trial(part, method, count if default else 0, seed, options)
        drawn = (
            imputation.draws
            if default or not holes
            else impute_trial(part, catalogue.DEFAULT, count, seed, {}).draws
        )
    progress(1)
    y = imputation.completed
    tables = drawn if holes and drawn is not None else np.stack([y, y])
    with jax.enable_x64():
        # The seed's own key deals the folds, so the errors are those that `jaxge compare` prints.
        folds_key = jax.random.key(seed)
        chance_key, noise_key = jax.random.split(jax.random.fold_in(folds_key, 1))
        standings = []
        if part.observed.sum() >= sum(y.shape) + 2:
            methods = {imputation.method: configured(part, method, options)}
            standings = compare_methods(folds_key, part.values, methods, folds=5 if large else 10)
        progress(1)
        top = max(1, min(5, len(y) // 3))
        error: dict[str, Any] = (
            {"error_variance": part.error_variance, "error_df": part.error_df}
            if part.error_variance
            else {}
        )
        # Each sample is an SVD of the table's size.
        samples = 100 if large else 1000

        def summaries(tables: jax.Array) -> tuple[Any, ...]:
            each = jax.vmap(
                lambda t: stability(
                    t, error_variance=part.cell_error_variance, lower_is_better=lower_is_better
                )
            )(tables)
            tests = jax.vmap(
                lambda t: ammi_bootstrap(noise_key, t, samples=samples, terms=4).p_value
            )(tables)
            return (
                pooled_means(tables),
                rank_chances(tables, top=top, lower_is_better=lower_is_better, key=chance_key),
                ammi(y),
                ammi_anova(y, imputed=holes, replicates=part.mean_replicates, **error),
                jax.numpy.median(tests, 0),
                gge(-y if lower_is_better else y),
                jax.tree.map(lambda a: a.mean(0), each),
                aligned_scores(tables) if holes else None,
            )

        found = jax.device_get(jax.jit(summaries)(tables))
    progress(1)
    messages = list(dict.fromkeys([*trial.warnings, *usable.warnings, *imputation.warnings]))
    return Findings(imputation, count, top, standings, *found, messages)  # type: ignore[call-arg]
