"""Everything that the report states, computed once."""

import importlib
import operator
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxge.analysis.stability import out_of_reach
from jaxge.core import checks as arguments
from jaxge.decision.across_trials import Analysis, MixedModel, analyse_trial, mean_bounds
from jaxge.decision.index import Criteria, Index
from jaxge.decision.locations import LocationGroups, location_groups
from jaxge.decision.values import Values
from jaxge.files import scales
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.posing.knowledge import pose
from jaxge.posing.posed import Posed
from jaxge.report.decision import Decision, Field, decide
from jaxge.report.holes import Sensitivity, other_view, sensitivity
from jaxge.report.places import Places, places
from jaxge.report.poor_trials import with_remarks
from jaxge.report.ranking import IndexLike, Weighing
from jaxge.report.summaries import Summaries, summarise
from jaxge.report.trend import Trend, genetic_trend
from jaxge.report.validation import cross_validated
from jaxge.selection.comparison import Standing
from jaxge.trials.analysing import OF_THE_TRAIT, named_checks
from jaxge.trials.imputation import Imputation, impute_posed
from jaxge.trials.programs import Programs
from jaxge.trials.running import Run
from jaxge.trials.trial import Trial

# How often `analyse` calls `progress`.
STAGES = 3


@dataclass(frozen=True)
class Goal:
    """What is to be selected, as `html_report` takes it."""

    lower_is_better: bool | None = None
    top: int | None = None
    index: IndexLike | None = None
    traits: Mapping[str, Trial] | None = None
    checks: str | Sequence[object] = ()
    candidates: str = "latest"
    per_unit: bool = False
    at_least: Mapping[str, float] | None = None
    at_most: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Findings:
    """The analyses of the trial's usable part. `left_out` says why, for each that is None.

    `estimates` are of the trait itself, also under an index. `unused` names what was given, but
    does not reach the decision.
    """

    imputation: Imputation
    bounds: tuple[Any, ...]
    lower_is_better: bool
    draws: int
    standings: list[Standing]
    summaries: Summaries
    decision: Decision
    estimates: pd.DataFrame
    environments: pd.DataFrame
    correlations: pd.DataFrame | None
    outliers: pd.DataFrame
    set_aside: pd.DataFrame | None
    analysis: Analysis | None
    trend: Trend | None
    places: Places | None
    locations: LocationGroups | None
    sensitivity: Sensitivity | None
    index: Index | None
    unused: list[str]
    left_out: dict[str, str]
    warnings: list[str]

    @property
    def model(self) -> MixedModel | None:
        """The mixed model's tables."""
        return self.analysis.model if self.analysis else None

    @property
    def top(self) -> int:
        """How many are to be kept."""
        return self.decision.field.top


def analyse(
    trial: Trial,
    method: str,
    options: dict[str, Any],
    goal: Goal,
    draws: int | None = None,
    seed: int = 0,
    progress: Callable[[int], object] = lambda stages: None,
    programs: Programs | None = None,
) -> Findings:
    """Impute, cross-validate and analyse a trial.

    The decision and all that is said of the genotypes' values come from `decision.across_trials`.
    The completed table serves AMMI, GGE and stability, in `summaries`. An analysis that the trial
    cannot support is recorded in `left_out`.
    """
    arguments.choice("candidates", goal.candidates, ("latest", "all"))
    top = None if goal.top is None else arguments.size("top", goal.top)
    criteria = Criteria({}, goal.per_unit, goal.at_least or {}, goal.at_most or {})
    weighing = Weighing.checked(goal.index, criteria, trial, goal.traits)
    given = weighing.direction(goal.lower_is_better) if weighing else goal.lower_is_better
    lower_is_better = scales.direction(trial.trait, given)
    whole = pose(trial, method, options)
    checks = named_checks(goal.checks, whole.trial.genotypes)
    posed, messages = _usable(whole)
    known, more = (posed, []) if method == catalogue.DEFAULT else _usable(_as_default(whole))
    part, left_out = posed.trial, dict[str, str]()
    # Large tables get fewer draws: a judgement that trades the precision of the chances for time.
    usual = 5 if part.values.size > 10**6 else 10 if part.values.size > 5000 else 50
    count = (draws or usual) * (not part.observed.all())

    def tried(name: str, analysis: Callable[..., Any], *given: Any) -> Any:
        try:
            return analysis(*given)
        except TrialError as error:
            left_out[name] = str(error)
            return None

    # XLA lets go of the interpreter while it compiles and runs. So it starts first, and all that
    # needs the interpreter goes beside it.
    call: Any = programs or operator.call
    if programs and method == catalogue.DEFAULT:
        with jax.enable_x64():
            if (run := Run.of(posed, method, count, seed, any_draws=True)).is_compiled:
                programs.traced(run.method, run.problem)
    with ThreadPoolExecutor(2) as beside:
        jobs: list[Future] = [
            beside.submit(tried, "validation", cross_validated, posed, method, count, seed, call),
            beside.submit(tried, "model", analyse_trial, known, lower_is_better, 0.5, checks),
            beside.submit(tried, "trials", trial.environment_table),
            beside.submit(lambda: weighing.analyses(options, checks) if weighing else {}),
            beside.submit(trial.outliers),
        ]
        beside.submit(importlib.import_module, "jaxge.report.pictures")
        imputation, drawn, correlations = _imputation_and_draws(posed, method, count, seed, call)
        progress(1)
        summaries = summarise(imputation, drawn, lower_is_better, np.random.default_rng(seed))
        standings, analysis, environments, others, outliers = (job.result() for job in jobs)
    progress(1)
    if weighing and weighing.needs_own and not analysis:
        raise TrialError(f"for {quoted(weighing.trait)}, {left_out['model']}")
    index = weighing.index(analysis, others, seed) if weighing else None
    sign, source = -1 if lower_is_better else 1, known if analysis else posed
    own = analysis.values if analysis else _means(posed, summaries)
    values = index.values if index else own
    if absent := [label for label in checks if label not in values.labels]:
        raise TrialError(f"a check needs values, but there are none for {listed(absent)}")
    field = Field.of(source.trial, values.labels, checks, goal.candidates == "latest", top)
    bounds: tuple = mean_bounds(source.trial.values, source.problem.bounds)
    estimates, by_index = own.table(bounds), goal.index is not None
    trait = estimates["estimate"]
    if weighing and index and weighing.needs_own:
        trait = index.blups[weighing.trait]
    # A percentage means something only on a scale that starts at 0.
    positive = np.nanmin(part.values) >= 0 and (trait.reindex(checks) > 0).all()
    if by_index or analysis:
        bounds = (-np.inf, np.inf) if by_index else analysis.bounds_of(values.labels)
    decision = decide(
        "index" if by_index else "BLUP" if analysis else "mean",
        values,
        field,
        1 if by_index else sign,
        bounds,
        trait.clip(lower=0) if positive else None,
        np.random.default_rng([seed, 1]),
        index.screening if index else None,
    )

    def ranks(view: Analysis) -> pd.Series:
        other = weighing.index(view, others, seed) if weighing and view is not analysis else index
        ranked = other.values if other else view.values
        merit = pd.Series((1 if by_index else sign) * ranked.estimate, ranked.labels)
        return field.ranks(merit, other.screening if other else None)

    def if_holes_differ() -> Sensitivity:
        assumed = options.get("holes") is not None or options.get("censored") is not None
        view = other_view(known, analysis, assumed, lower_is_better)
        other = analyse_trial(_usable(view)[0], lower_is_better, checks=checks)
        both = ranks(analysis), ranks(other).reindex(ranks(analysis).index)
        return sensitivity(known.trial, (analysis, other), both, assumed, lower_is_better)

    trend = view = None
    if analysis and not known.trial.observed.all():
        view = tried("sensitivity", if_holes_differ)
    if analysis and analysis.has_cohorts:
        trend = tried("trend", genetic_trend, known.trial, own, checks)
    if environments is None:
        environments = Trial(trial.values, trial.genotypes, trial.environments).environment_table()
    messages += [*more, *imputation.warnings, *(analysis.model.warnings if analysis else ())]
    if weighing and index:
        messages += [*weighing.warnings(others, messages), *index.warnings]
    progress(1)
    return Findings(
        imputation,
        posed.problem.bounds,
        lower_is_better,
        count,
        standings or [],
        summaries,
        decision,
        estimates,
        with_remarks(environments, trial, lower_is_better),
        correlations,
        outliers,
        _set_aside({trial.trait: trial} | (weighing.others if weighing else {})),
        analysis,
        trend,
        tried("places", places, known.trial, analysis, field, lower_is_better),
        tried("locations", location_groups, part, sign * imputation.completed),
        view,
        index,
        _unused(options, weighing, bool(analysis)),
        left_out | out_of_reach(*part.values.shape),
        list(dict.fromkeys(messages)),
    )


def _usable(whole: Posed) -> tuple[Posed, list[str]]:
    """The usable part of a posed trial, and all warnings about it so far."""
    usable = whole.usable()
    part = whole.subset(usable.rows, usable.columns)._replace(warnings=())
    return part, [*whole.trial.warnings, *whole.warnings, *usable.warnings]


def _set_aside(trials: Mapping[str, TrialTable]) -> pd.DataFrame | None:
    """The values that count as missing; with their traits, if an index has several."""
    found = {name: each.set_aside for name, each in trials.items() if each.set_aside is not None}
    if not found or len(trials) == 1:
        return next(iter(found.values()), None)
    return pd.concat(found, names=["trait"]).reset_index("trait").reset_index(drop=True)


def _as_default(posed: Posed) -> Posed:
    """With the limits and years that another method does not take, and the mixed model does."""
    weights, bounds = (
        posed.problem.weights,
        posed.problem.bounds if posed.problem.has_bounds else None,
    )
    options = {"weights": weights, "bounds": bounds}
    return pose(posed.trial, catalogue.DEFAULT, options, environment_kernels=False)


def _means(posed: Posed, summaries: Summaries) -> Values:
    """The completed table's means, for a trial that is too small for the mixed model."""
    labels, means = pd.Index(posed.trial.genotypes, name="genotype"), summaries.means
    return Values.independent(labels, np.asarray(means.estimate), np.nan_to_num(means.std_error))


def _unused(options: dict[str, Any], weighing: Weighing | None, by_blups: bool) -> list[str]:
    """Sentences on the options that do not reach the decision."""
    given = [name for name, value in options.items() if value is not None and value is not False]

    def named(*names: str) -> str:
        return " and ".join(name.replace("_", " ") for name in given if name in names)

    sentences = []
    if by_blups and (some := named("covariates", "environment_kernel", "params")):
        sentences.append(f"Not used in the decision, but only to fill holes: {some}")
    if weighing and isinstance(weighing.given, pd.DataFrame):
        sentences.append(
            "The index was given as a finished table, so no option of this report reaches it, "
            "and its errors are taken as independent"
        )
    elif weighing and weighing.others and (some := named(*OF_THE_TRAIT)):
        sentences.append(f"Used for {quoted(weighing.trait)} alone, not the other traits: {some}")
    return sentences


def _imputation_and_draws(
    posed: Posed, method: str, count: int, seed: int, call: Callable[..., Any]
) -> tuple[Imputation, Any, pd.DataFrame | None]:
    """The method's imputation; `count` draws, its own or the default's; and the correlations."""
    own = count * (method in catalogue.SHRINKAGE)
    imputation = by_default = impute_posed(posed, method, own, seed, call, any_draws=True)
    if method != catalogue.DEFAULT:
        default = pose(posed.trial, catalogue.DEFAULT, {})
        by_default = impute_posed(
            default, catalogue.DEFAULT, count - own, seed, call, any_draws=True
        )
    return imputation, (imputation if own else by_default).draws, by_default.correlations
