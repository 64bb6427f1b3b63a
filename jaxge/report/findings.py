"""Everything that the report states, computed once."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxge.analysis.stability import out_of_reach
from jaxge.core import checks
from jaxge.files.errors import TrialError
from jaxge.report.decision import Decision, decide, with_remarks
from jaxge.report.holes import Sensitivity, as_poor, sensitivity
from jaxge.report.summaries import Summaries, summarise
from jaxge.selection.comparison import Standing, compare_methods
from jaxge.trials import catalogue
from jaxge.trials.diagnosis import usable_part
from jaxge.trials.imputation import Imputation, configured, impute_known, serving, usable_with
from jaxge.trials.knowledge import Known, resolved, restricted
from jaxge.trials.padded import padded
from jaxge.trials.stage_two import MixedModel, mixed_model
from jaxge.trials.trial import Trial
from jaxge.trials.years import LocationGroups, location_groups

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
    """Impute, cross-validate and analyse. Other methods' draws come from the default."""
    whole = resolved(trial, method, options)
    usable = usable_with(whole)
    part: Any = usable.trial
    known = Known(part, restricted(whole.options, usable.rows, usable.columns), whole.notes, [])
    n, holes = len(part.genotypes), not part.observed.all()
    top = min(checks.size("top", top), n) if top is not None else max(1, min(5, n // 3))
    count = (draws or (10 if part.values.size > 5000 else 50)) if holes else 0
    assumed = options.get("holes") is not None or options.get("censored") is not None
    left_out: dict[str, str] = {}

    def tried(name: str, analysis: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return analysis(*arguments)
        except TrialError as error:
            left_out[name] = str(error)
            return None

    name = serving(method, part, known.options)

    # Compiling takes most of the time, and XLA lets go of the interpreter while it does.
    with ThreadPoolExecutor(2) as threads:
        jobs = [
            threads.submit(tried, "validation", _validated, known, method, name, seed),
            threads.submit(tried, "model", _model, part, lower_is_better),
            threads.submit(tried, "trials", trial.environment_table),
        ]
        imputation, drawn = _imputed(known, method, count, seed)
        progress(1)
        other = None
        if holes:
            other = _as_ordinary(known) if assumed else as_poor(part, lower_is_better)
        rng = np.random.default_rng(seed)
        summaries = summarise(imputation, drawn, top, lower_is_better, rng)
        progress(1)
        standings, model, environments = (job.result() for job in jobs)
    sign = -1 if lower_is_better else 1
    locations = tried("locations", location_groups, part, sign * imputation.completed)
    left_out |= out_of_reach(*part.values.shape)
    # The mixed model knows nothing of relatives or limits, and the completed table does.
    informed = known.options.keys() & {"kinship", "censored"}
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
        None if other is None else sensitivity(part, means, other, assumed, lower_is_better),
        index,
        left_out,
        list(dict.fromkeys([*messages, *(model.warnings if model else ())])),
    )


def _imputed(known: Known, method: str, count: int, seed: int) -> tuple[Imputation, Any]:
    if method in catalogue.SHRINKAGE or not count:
        imputation = impute_known(known, method, count, seed)
        return imputation, imputation.draws if count else None
    by_default = resolved(known.trial, catalogue.DEFAULT, {})
    drawn = impute_known(by_default, catalogue.DEFAULT, count, seed).draws
    return impute_known(known, method, 0, seed), drawn


def _model(part: Trial, lower_is_better: bool) -> MixedModel:
    tested = part.subset(part.observed.sum(1) > 0, np.ones(len(part.environments), bool))
    return mixed_model(tested, lower_is_better, 0.5)


def _validated(known: Known, method: str, name: str, seed: int) -> list[Standing]:
    """The seed's own key deals the folds, so the errors are those that `jaxge compare` prints."""
    try:
        usable = usable_part(known.trial)
    except TrialError:
        raise TrialError(
            "the additive fit, which is the yardstick, needs a connected table"
        ) from None
    part = usable.trial
    if part.observed.sum() < sum(part.values.shape) + 2:
        raise TrialError("the table has too few cells to test this")
    folds = 5 if part.values.size > 5000 else 10

    def run(own: functools.partial[Any], x: np.ndarray, sizes: Any) -> list[Standing]:
        return compare_methods(jax.random.key(seed), x, {name: own}, folds=folds, sizes=sizes)

    options = restricted(known.options, usable.rows, usable.columns)
    with jax.enable_x64():
        return padded(run, configured(part, method, options), part.values)


def _as_ordinary(known: Known) -> np.ndarray:
    options = {key: value for key, value in known.options.items() if key != "censored"}
    try:
        return impute_known(known._replace(options=options), catalogue.DEFAULT, 0, 0).completed
    except TrialError:  # only the limits held the table together
        return np.full(known.trial.values.shape, np.nan)
