"""Everything that the report states, computed once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxge.analysis.stability import out_of_reach
from jaxge.core import checks
from jaxge.decision.across_trials import MixedModel, mixed_model
from jaxge.decision.locations import LocationGroups, location_groups
from jaxge.files.errors import TrialError
from jaxge.methods import catalogue
from jaxge.posing.diagnosis import usable_part
from jaxge.posing.knowledge import pose
from jaxge.posing.posed import Posed
from jaxge.report.decision import Decision, decide, with_remarks
from jaxge.report.holes import Sensitivity, as_poor, sensitivity
from jaxge.report.summaries import Summaries, summarise
from jaxge.selection.comparison import Standing, compare_methods
from jaxge.trials.imputation import Imputation, impute_posed
from jaxge.trials.running import Run
from jaxge.trials.trial import Trial

# How often `analyse` calls `progress`.
STAGES = 3


@dataclass(frozen=True)
class Findings:
    """The analyses of the trial's usable part. `left_out` says why, for each that is None."""

    imputation: Imputation
    draws: int
    top: int
    standings: list[Standing]
    summaries: Summaries
    decision: Decision
    environments: pd.DataFrame
    outliers: pd.DataFrame
    model: MixedModel | None
    locations: LocationGroups | None
    sensitivity: Sensitivity | None
    index: pd.DataFrame | None
    left_out: dict[str, str]
    warnings: list[str]


def analyse(
    trial: Trial,
    method: str,
    options: dict[str, Any],
    lower_is_better: bool,
    draws: int | None,
    seed: int,
    progress: Callable[[int], object],
    top: int | None = None,
    index: pd.DataFrame | None = None,
) -> Findings:
    """Impute, cross-validate and analyse a trial.

    Each model is stated where it is fitted: `decision.across_trials` (BLUPs),
    `decision.within_trials` (each environment), `decision.locations`, and here `summaries`, `holes`
    and `decision`. An analysis that the trial cannot support is recorded in `left_out`.
    """
    whole = pose(trial, method, options)
    usable = whole.usable()
    posed = whole.subset(usable.rows, usable.columns)._replace(warnings=())
    part = posed.trial
    n, holes = len(part.genotypes), not part.observed.all()
    top = min(checks.size("top", top), n) if top is not None else max(1, min(5, n // 3))
    # Large tables get fewer draws: a judgement that trades the precision of the chances for time.
    count = (draws or (10 if part.values.size > 5000 else 50)) if holes else 0
    assumed = options.get("holes") is not None or options.get("censored") is not None
    left_out: dict[str, str] = {}

    def tried(name: str, analysis: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return analysis(*arguments)
        except TrialError as error:
            left_out[name] = str(error)
            return None

    # Compiling takes most of the time, and XLA lets go of the interpreter while it does.
    with ThreadPoolExecutor(2) as threads:
        jobs = [
            threads.submit(tried, "validation", _cross_validated, posed, method, seed),
            threads.submit(tried, "model", _model, posed, lower_is_better),
            threads.submit(tried, "trials", trial.environment_table),
        ]
        imputation, drawn = _imputation_and_draws(posed, method, count, seed)
        progress(1)
        other_completion = None
        if holes:
            other_completion = (
                _without_limits(posed) if assumed else as_poor(posed.problem, lower_is_better)
            )
        rng = np.random.default_rng(seed)
        summaries = summarise(imputation, drawn, top, lower_is_better, rng)
        progress(1)
        standings, model, environments = (job.result() for job in jobs)
    sign = -1 if lower_is_better else 1
    locations = tried("locations", location_groups, part, sign * imputation.completed)
    left_out |= out_of_reach(*part.values.shape)
    # The mixed model knows nothing of relatives or limits, and the completed table does.
    informed = posed.problem.kinship is not None or posed.problem.limits
    deciding = model if model and model.heritability > 0 and not informed else None
    if environments is None:
        environments = Trial(trial.values, trial.genotypes, trial.environments).environment_table()
    messages = [*trial.warnings, *whole.warnings, *usable.warnings, *imputation.warnings]
    means = np.asarray(summaries.means.estimate)
    progress(1)
    return Findings(
        imputation,
        count,
        top,
        standings or [],
        summaries,
        decide(part, summaries, deciding, index, top, lower_is_better, rng),
        with_remarks(environments, trial),
        trial.outliers(),
        model,
        locations,
        None
        if other_completion is None
        else sensitivity(part, means, other_completion, assumed, lower_is_better),
        index,
        left_out,
        list(dict.fromkeys([*messages, *(model.warnings if model else ())])),
    )


def _imputation_and_draws(
    posed: Posed, method: str, count: int, seed: int
) -> tuple[Imputation, Any]:
    """The method's imputation, and `count` draws: a shrinkage method's own, or the default's."""
    if method in catalogue.SHRINKAGE or not count:
        imputation = impute_posed(posed, method, count, seed)
        return imputation, imputation.draws if count else None
    by_default = pose(posed.trial, catalogue.DEFAULT, {})
    drawn = impute_posed(by_default, catalogue.DEFAULT, count, seed).draws
    return impute_posed(posed, method, 0, seed), drawn


def _model(posed: Posed, lower_is_better: bool) -> MixedModel:
    """The mixed model of the tested genotypes, with yield and stability alike in WAASBY."""
    observed = posed.trial.observed
    tested = posed.subset(observed.any(1), np.ones(observed.shape[1], bool))
    return mixed_model(tested, lower_is_better, 0.5)


def _cross_validated(posed: Posed, method: str, seed: int) -> list[Standing]:
    """The method's cross-validated error beside that of the additive fit.

    The seed's own key deals the folds, so the errors are those that `jaxge compare` prints.
    """
    try:
        usable = usable_part(posed.trial)
    except TrialError:
        raise TrialError(
            "the additive fit, which is the yardstick, needs a connected table"
        ) from None
    observed = usable.trial.observed
    if observed.sum() < sum(observed.shape) + 2:
        raise TrialError("the table has too few cells to test this")
    with jax.enable_x64():
        run = Run.of(posed.subset(usable.rows, usable.columns), method)
        x, sizes, folds = run.problem.x, run.problem.sizes, 5 if observed.size > 5000 else 10
        methods = {run.name: run.under_mask}
        return compare_methods(jax.random.key(seed), x, methods, folds=folds, sizes=sizes)


def _without_limits(posed: Posed) -> np.ndarray:
    """The table as the default method completes it when no hole is censored."""
    unlimited = posed._replace(problem=posed.problem._replace(limits=None))
    try:
        return impute_posed(unlimited, catalogue.DEFAULT, 0, 0).completed
    except TrialError:  # only the limits held the table together
        return np.full(posed.trial.values.shape, np.nan)
