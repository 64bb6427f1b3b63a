"""Across environments: variance components, heritability, BLUPs and WAASB.

For a plot of genotype i in environment j, the model is

    y = E_j + v_i + (ge)_ij + r_jk + b_jkl + e

The environments E are fixed. The genotypes' values v, their interaction ge, the replicates r within
environments, the blocks b within replicates and the error e are normal, each with one variance.
Blocks enter only if they were asked for. Where the environments are locations in years, ge is split
into genotype x location, genotype x year and genotype x location x year. Without replicates, or
with standard errors or limits, the data are the cell means.

The components take the v as independent, of one population. The BLUPs also use the cohorts' means
and a kinship, as `mixed.posterior` describes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.decision.cohorts import cohort_means, has_cohorts
from jaxge.decision.components import ERROR_OF_MEANS, Components, design_of, fit_components
from jaxge.decision.heritability import testing_plans
from jaxge.decision.relatives import relatives_of
from jaxge.decision.units import (
    BY_LOCATION,
    GENOTYPE,
    PerUnit,
    Units,
    has_standard_errors,
    is_interaction,
    units_of,
)
from jaxge.decision.values import Values
from jaxge.decision.waasb import waasb, waasby
from jaxge.default.censored import CensoredCells
from jaxge.default.plan import Plan
from jaxge.default.problem import Problem
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted, listed
from jaxge.mixed.design import MOST_DENSE
from jaxge.mixed.posterior import Evidence, PriorMeans, genetic_variance, posterior
from jaxge.posing.knowledge import censored_cells
from jaxge.posing.posed import Posed


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A trial's analysis with environments fixed and genotypes random.

    Attributes:
        components: Each variance, its share of their sum, and a remark if it is 0 or unknown.
        heritability: Of a genotype's mean, for a typical genotype's testing.
        plans: That heritability as tested, and with another location, year or replicate.
        genotypes: The BLUP of each one's mean, the standard error of its effect with the 95%
            interval from that, WAASB and WAASBY.
        warnings: What could not be estimated.
        by_location: The BLUP of each genotype at each location, if those recur over years.
    """

    components: pd.DataFrame
    heritability: float
    plans: pd.DataFrame
    genotypes: pd.DataFrame
    warnings: tuple[str, ...]
    by_location: pd.DataFrame | None = None


class Analysis(NamedTuple):
    """A mixed model, with what a decision needs of it.

    Attributes:
        model: The tables.
        values: The joint distribution of mean E + v, which bounds do not cut.
        genetic_variance: Within cohorts.
        has_cohorts: Whether their means were fitted.
        used: What informed it besides the values.
    """

    model: MixedModel
    values: Values
    genetic_variance: float
    has_cohorts: bool
    used: tuple[str, ...]


def analyse_trial(posed: Posed, lower_is_better: bool, yield_weight: float = 0.5) -> Analysis:
    """Fit the module's model to the usable part of a trial."""
    if not 0 <= yield_weight <= 1:
        raise ArgumentError(f"yield_weight must be from 0 to 1, not {yield_weight}")
    trial, problem, p = posed.trial, posed.problem, len(posed.trial.environments)
    if p > MOST_DENSE:
        raise TrialError(f"the mixed model takes up to {MOST_DENSE:,} environments, not {p:,}")
    censored = problem.limits and censored_cells(problem.limits).any()  # type: ignore[arg-type]
    limits = (
        CensoredCells(problem, Plan.of(problem._replace(kinship=None)).listed) if censored else None
    )
    design = design_of(units := units_of(posed, limits))
    if design is None and units.are_plots:
        design = design_of(units := units_of(posed, limits, by_cell=True))
    tested = _table(units, 1, posed) > 0
    if not tested.any(0).all():
        raise TrialError("an environment has no cell with a weight above 0")
    components = fit_components(units, design, problem.years)  # type: ignore[arg-type]
    variances, cohorts = components.variances.fillna(0).to_dict(), has_cohorts(tested)
    prior = (
        _prior(limits.as_observed if limits else problem)
        if cohorts
        else PriorMeans.none(len(tested))
    )

    # Without the environments' means, a large level costs no digits.
    levels = pd.Series(units.y).groupby(units.environment).mean().to_numpy()
    y, noise = units.y - levels[units.environment], components.noise + units.extra
    others = {
        name: (codes, variances[name]) for name, codes in units.terms.items() if name != GENOTYPE
    }
    evidence = Evidence.of(y, noise, units.genotype, {"environment": units.environment}, others)
    relatives = None
    if problem.kinship is not None:
        relatives = relatives_of(np.asarray(problem.kinship), evidence, units, components.noise)
    # A variance of 0 gives no order, so half of that estimate's standard error stands in.
    least = np.median(evidence.noise) / np.sqrt(2 * len(evidence.tested))
    variance, share = variances[GENOTYPE] or least, 0.0
    if variances[GENOTYPE] and (cohorts or relatives or components.environments < len(levels)):
        variance, share = genetic_variance(evidence, prior, relatives, variance)
    fit = posterior(evidence, prior, relatives, variance, share)
    levels = levels + fit.effects[: len(levels)]
    labels, df = pd.Index(trial.genotypes, name="genotype"), max(len(evidence.tested) - 1, 1)
    effects = Values(labels, levels.mean() + fit.values, fit.shared, fit.own, df)
    values = effects._replace(shared=fit.shared + fit.with_b[: len(levels)].mean(0))

    residuals = evidence.residuals(fit.values, fit.effects)
    stability = waasb(_table(units, _interaction(units, components, residuals), posed), tested)
    genotypes = _genotypes(posed, effects, variances[GENOTYPE] > 0)
    merit = (-1 if lower_is_better else 1) * values.estimate
    blend = waasby(merit * (variances[GENOTYPE] > 0), stability, yield_weight)
    order = np.argsort(-merit, stable=True)
    by_location = None
    if trial.locations and pd.notna(components.variances[BY_LOCATION]):
        pulls = variances[BY_LOCATION] * _table(units, residuals, posed)
        by_location = _by_location(posed, fit.values, levels, pulls).iloc[order]
    plans = testing_plans(units, components.variances.fillna(0))
    model = MixedModel(
        _components(components.variances),
        float(plans["heritability"].iloc[0]),
        plans,
        genotypes.assign(waasb=stability, waasby=blend).iloc[order],
        (*_doubts(components, len(levels)), *_below_zero(genotypes["blup"], units)),
        by_location,
    )
    used = {
        "the cells' standard errors": has_standard_errors(posed) and units.errors is not None,
        "the cells' weights": np.ptp(units.spread) > 0,
        f"the limits of {counted(int(units.censored.sum()), 'censored cell')}": limits,
        "the means of cohorts that were tested together": cohorts,
        f"relationships, which explain {share:.0%} of the genetic variance": relatives,
    }
    return Analysis(model, values, variance, cohorts, tuple(k for k, v in used.items() if v))


def mean_bounds(values: Float[np.ndarray, "n p"], bounds: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest mean over the environments that each genotype can have."""
    lower, upper = bounds
    # An observed value may lie beyond a bound, which is only for those that are imputed.
    return np.fmin(lower, values).mean(1), np.fmax(upper, values).mean(1)


def _table(units: Units, values: PerUnit | float, posed: Posed) -> Float[np.ndarray, "n p"]:
    """The sum of these values in each cell."""
    n, p = posed.trial.values.shape
    cells = units.genotype.astype(np.int64) * p + units.environment
    return np.bincount(cells, np.broadcast_to(values, cells.shape), n * p).reshape(n, p)


def _prior(problem: Problem) -> PriorMeans:
    """The cohorts' means."""
    observed = problem.observed & (True if problem.weights is None else problem.weights > 0)
    plain = Problem(problem.x, observed, problem.weights, years=problem.years)
    return cohort_means(plain, problem.kinship)  # type: ignore[arg-type]


def _interaction(units: Units, components: Components, residuals: PerUnit) -> PerUnit:
    """Each unit's share of the BLUP of its cell's interaction."""
    variances = components.variances.fillna(0)
    effects = sum(
        variances[name] * np.bincount(codes, residuals)[codes]
        for name, codes in units.terms.items()
        if is_interaction(name)
    )
    if units.are_plots:
        cell = units.genotype.astype(np.int64) * (units.environment.max() + 1) + units.environment
        return effects / np.bincount(cell)[cell]
    # Where errors are not known, the last of the interaction cannot be told from them.
    own = variances.iloc[-2] if ERROR_OF_MEANS in variances else components.noise
    return effects + own * residuals


def _genotypes(posed: Posed, values: Values, differ: bool) -> pd.DataFrame:
    """The BLUPs, mean of E_j + v_i, with intervals from the prediction error variance of v_i."""
    if not differ:
        level = np.full(len(values.labels), values.estimate.mean())
        values = Values.independent(values.labels, level, 0 * level)
    table = values.table(mean_bounds(posed.trial.values, posed.problem.bounds))
    table.insert(0, "environments", posed.trial.observed.sum(1))
    return table.rename(columns={"estimate": "blup"})


def _by_location(
    posed: Posed,
    values: Float[np.ndarray, " n"],
    levels: Float[np.ndarray, " p"],
    pulls: Float[np.ndarray, "n p"],
) -> pd.DataFrame:
    """The location's mean E + v_i + genotype x location, which is the sum of its cells' pulls."""
    trial = posed.trial

    def by_location(table: np.ndarray) -> pd.api.typing.DataFrameGroupBy:
        frame = pd.DataFrame(np.broadcast_to(table, pulls.shape).T, columns=trial.genotypes)
        return frame.groupby(np.array(trial.locations, object), sort=False)

    blups = by_location(levels + values[:, None]).mean() + by_location(pulls).sum()
    lower, upper = (by_location(side).mean() for side in posed.problem.bounds)
    return blups.clip(lower, upper).T.rename_axis(index="genotype", columns=None)


def _components(variances: pd.Series) -> pd.DataFrame:
    remarks = np.select(
        [variances.isna(), variances == 0], ["cannot be estimated", "0, on the boundary"], ""
    )
    return pd.DataFrame(
        {"variance": variances, "share": variances / variances.sum(), "remark": remarks}
    ).rename_axis("component")


def _below_zero(blups: pd.Series, units: Units) -> list[str]:
    negative = blups.index[blups < 0] if units.y[~units.censored].min() >= 0 else []
    return [
        f"no value is negative, but the BLUPs of {listed(negative)} are; their order stands, and "
        "--lower 0 keeps them in range"
    ] * bool(len(negative))


def _doubts(components: Components, environments: int) -> list[str]:
    unknown = components.variances.index[components.variances.isna()]
    confounded = (
        f"this design cannot tell {listed(unknown)} from the other terms, so that is left out"
    )
    partial = (
        f"the trial is large, so its variance components come from the last "
        f"{components.environments:,} of {environments:,} environments; the BLUPs use them all"
    )
    return [confounded] * bool(len(unknown)) + [partial] * (components.environments < environments)
