"""Across environments: variance components, heritability, BLUPs and WAASB.

For a plot of genotype i in environment j, the model is

    y = E_j + v_i + (ge)_ij + r_jk + b_jkl + e

The environments E are fixed. The genotypes' values v, their interaction ge, the replicates r within
environments, the blocks b within replicates and the error e are normal, each with one variance.
Where the environments are locations in years, ge is split into genotype x location, genotype x year
and genotype x location x year. With standard errors or limits, the data are the cell means.

The components take the v as independent, of one population, and the errors as alike. The BLUPs also
use the cohorts' means and a kinship, as `mixed.posterior` describes; a mean for the checks; and an
error variance for each environment, from `precision`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxge.decision.by_location import by_location
from jaxge.decision.cells import cells_of
from jaxge.decision.cohorts import cohort_means, has_cohorts
from jaxge.decision.components import ERROR_OF_MEANS, REST, Components, design_of, fit_components
from jaxge.decision.heritability import testing_plans
from jaxge.decision.precision import error_ratios, residual_ratios
from jaxge.decision.relatives import relatives_of
from jaxge.decision.units import (
    BY_BOTH,
    BY_LOCATION,
    BY_YEAR,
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
from jaxge.mixed.design import MOST_DENSE, Design
from jaxge.mixed.posterior import (
    Evidence,
    Posterior,
    PriorMeans,
    Records,
    genetic_variance,
    posterior,
)
from jaxge.posing.knowledge import censored_cells
from jaxge.posing.posed import Posed

# Error variances within this factor of each other are not worth a second fit; a judgement.
_UNEQUAL = 1.5
_NO_ORDER = "the genotypes are not ranked, as either end may be the better; pass lower_is_better"


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A trial's analysis with environments fixed and genotypes random.

    Attributes:
        components: Each variance, its share of their sum, and a remark if it is 0 or unknown.
        heritability: Of a genotype's mean, for a typical genotype's testing.
        plans: That heritability as tested, and with another location, year or replicate.
        genotypes: The BLUP of each one's mean, the standard error of its effect with the 95%
            interval from that, WAASB and WAASBY. The last two are NaN in a programme, where most
            genotypes met only a few of the environments.
        warnings: What could not be estimated.
        by_location: The BLUP of each genotype at each location, if those recur over years.
        location_intervals: Those BLUPs as rows, each with its standard error and 95% interval, and
            the interval for a future year of the location's usual level.
    """

    components: pd.DataFrame
    heritability: float
    plans: pd.DataFrame
    genotypes: pd.DataFrame
    warnings: tuple[str, ...]
    by_location: pd.DataFrame | None = None
    location_intervals: pd.DataFrame | None = None


class Analysis(NamedTuple):
    """A mixed model, with what a decision needs of it.

    Attributes:
        model: The tables.
        values: The joint distribution of mean E + v, which bounds do not cut.
        genetic_variance: Within cohorts.
        has_cohorts: Whether their means were fitted.
        used: What informed it besides the values.
        bounds: The least and greatest mean that each genotype can have.
        records: What each genotype's own plots add.
        cells: The table of `cells.cells_of`.
    """

    model: MixedModel
    values: Values
    genetic_variance: float
    has_cohorts: bool
    used: tuple[str, ...]
    bounds: tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]
    records: Records
    cells: pd.DataFrame

    def bounds_of(self, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of these genotypes; the widest for one that is not of this trial."""
        rows, (low, high) = self.values.labels.get_indexer(labels), self.bounds
        return np.append(low, low.min())[rows], np.append(high, high.max())[rows]


class _Fit(NamedTuple):
    """The fit at given components.

    Attributes:
        levels: The environments' effects.
        variance: The genetic one, within cohorts.
        share: Of that variance, which relationships explain.
        residuals: Times V^-1.
        weights: In proportion to which the units count in their genotype's mean: V^-1 1.
    """

    posterior: Posterior
    levels: Float[np.ndarray, " p"]
    variance: float
    share: float
    residuals: PerUnit
    weights: PerUnit
    df: int
    has_checks: bool


def analyse_trial(
    posed: Posed,
    lower_is_better: bool | None,
    yield_weight: float = 0.5,
    checks: Sequence[str] = (),
) -> Analysis:
    """Fit the module's model to the usable part of a trial. Without a direction, none is best."""
    if not 0 <= yield_weight <= 1:
        raise ArgumentError(f"yield_weight must be from 0 to 1, not {yield_weight}")
    trial, problem = posed.trial, posed.problem
    limits, plain_units, design = _arranged(posed)
    tested = _table(plain_units, 1, posed) > 0
    if not tested.any(0).all():
        raise TrialError("an environment has no cell with a weight above 0")
    alike = fit_components(plain_units, design, problem.years)  # type: ignore[arg-type]
    # From here on, each environment has its own error variance.
    units, components, ratios = plain_units, alike, _error_ratios(posed, plain_units, alike)
    if unequal := bool(np.ptp(ratios)):
        units = units.with_errors_times(ratios[units.environment])
        # These variances only weigh the values, so they need few digits.
        components = fit_components(units, design, problem.years, enough=0.02)  # type: ignore[arg-type]
    cohorts = has_cohorts(tested)
    prior = _prior(limits.as_observed if limits else problem) if cohorts else None
    fit = _fitted(posed, units, components, prior, checks)
    found, labels = fit.posterior, pd.Index(trial.genotypes, name="genotype")
    effects = Values(labels, fit.levels.mean() + found.values, found.shared, found.own, fit.df)
    values = effects._replace(shared=found.shared + found.with_b[: len(fit.levels)].mean(0))

    varies, bounds = components.variances[GENOTYPE] > 0, mean_bounds(trial.values, problem.bounds)
    genotypes = _genotypes(posed, effects, bounds, varies or fit.has_checks)
    merit = (0 if lower_is_better is None else -1 if lower_is_better else 1) * values.estimate
    stability = waasb(_table(units, _interaction(units, components, fit.residuals), posed), tested)
    blend = waasby(merit * varies, stability, yield_weight)
    # With cohorts, they would mostly measure how far a genotype is from its own.
    genotypes["waasb"] = np.nan if cohorts else stability
    genotypes["waasby"] = np.nan if cohorts or lower_is_better is None else blend
    order, plans = np.argsort(-merit, stable=True), testing_plans(units, alike.variances.fillna(0))
    model = MixedModel(
        _components(alike.variances),
        float(plans["heritability"].iloc[0]),
        plans,
        genotypes.iloc[order],
        (*_warnings(components, len(fit.levels)), *[_NO_ORDER] * (lower_is_better is None)),
        *_location_tables(posed, units, components, fit, values, order),
    )
    uses = {
        "the cells' standard errors": has_standard_errors(trial) and units.errors is not None,
        "the cells' weights": np.ptp(plain_units.spread) > 0,
        f"the limits of {counted(int(units.censored.sum()), 'censored cell')}": limits,
        "each environment's own error variance": unequal,
        "a mean for the checks": fit.has_checks,
        "the means of cohorts that were tested together": cohorts,
        f"relationships, which explain {fit.share:.0%} of the genetic variance": problem.kinship
        is not None,
    }
    used = tuple(what for what, is_used in uses.items() if is_used)
    cells = cells_of(trial, units, components, fit.weights, fit.levels)
    return Analysis(model, values, fit.variance, cohorts, used, bounds, found.records, cells)


def _arranged(posed: Posed) -> tuple[CensoredCells | None, Units, Design | None]:
    """The censored cells, and the plots with their design; or cell means, if those are too many."""
    problem, p = posed.problem, len(posed.trial.environments)
    if p > MOST_DENSE:
        raise TrialError(f"the mixed model takes up to {MOST_DENSE:,} environments, not {p:,}")
    censored = problem.limits and censored_cells(problem.limits).any()  # type: ignore[arg-type]
    limits = (
        CensoredCells(problem, Plan.of(problem._replace(kinship=None)).listed) if censored else None
    )
    design = design_of(units := units_of(posed, limits))
    if design is None and units.are_plots:
        design = design_of(units := units_of(posed, limits, by_cell=True))
    return limits, units, design


def _fitted(
    posed: Posed,
    units: Units,
    components: Components,
    cohorts: PriorMeans | None,
    checks: Sequence[str],
) -> _Fit:
    """The genotypes' values, with the cohorts' means, the kinship and a mean for the checks."""
    genotypes, kinship = posed.trial.genotypes, posed.problem.kinship
    variances, prior = components.variances.fillna(0), cohorts or PriorMeans.none(len(genotypes))
    # Without the environments' means, a large level costs no digits.
    levels = pd.Series(units.y).groupby(units.environment).mean().to_numpy()
    y, noise = units.y - levels[units.environment], components.noise
    others = {
        name: (codes, variances[name]) for name, codes in units.terms.items() if name != GENOTYPE
    }
    fixed = {"environment": units.environment}
    plain = evidence = Evidence.of(y, noise + units.extra, units.genotype, fixed, others)
    relatives = (
        None if kinship is None else relatives_of(np.asarray(kinship), evidence, units, noise)
    )
    # A variance of 0 gives no order, so half of that estimate's standard error stands in.
    least = np.median(evidence.noise) / np.sqrt(2 * len(evidence.tested))
    variance, share = variances[GENOTYPE] or least, 0.0
    is_check = np.isin(np.array(genotypes, object), np.array(checks, object))
    if has_checks := len(set(is_check[evidence.tested])) > 1:
        evidence = evidence.with_group(is_check, variance)
    beyond_components = cohorts or relatives or has_checks
    if variances[GENOTYPE] and (beyond_components or components.environments < len(levels)):
        variance, share = genetic_variance(evidence, prior, relatives, variance)
    fit = posterior(evidence, prior, relatives, variance, share)
    fit = fit.with_group(is_check) if has_checks else fit
    residuals = plain.residuals(fit.values, fit.effects)
    weights = plain.residuals(fit.values - variance**0.5, fit.effects) - residuals
    levels, df = levels + fit.effects[: len(levels)], max(len(evidence.tested) - 1, 1)
    return _Fit(fit, levels, variance, share, residuals, weights, df, has_checks)


def _location_tables(
    posed: Posed,
    units: Units,
    components: Components,
    fit: _Fit,
    values: Values,
    order: Int[np.ndarray, " n"],
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The last two fields of `MixedModel`, with the genotypes in this order."""
    if not posed.trial.locations or pd.isna(components.variances[BY_LOCATION]):
        return None, None
    variances = components.variances.fillna(0).to_dict()
    both = variances.get(BY_BOTH, variances.get(REST))
    within = _table(units, 1 / (components.noise + units.extra), posed)
    precision = within / (1 + both * units.are_plots * within)
    expected = fit.levels + fit.posterior.values[:, None]
    parts = variances[BY_LOCATION], variances[BY_YEAR], both
    rows = by_location(
        posed, values, expected, _table(units, fit.residuals, posed), precision, parts
    )
    places = rows.index.unique("location").rename(None)
    wide = pd.DataFrame(rows["blup"].to_numpy().reshape(-1, len(places)), values.labels, places)
    return wide.iloc[order], rows.iloc[np.arange(len(rows)).reshape(wide.shape)[order].ravel()]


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


def _error_ratios(posed: Posed, units: Units, alike: Components) -> Float[np.ndarray, " p"]:
    """Each environment's error variance over the pooled one."""
    trial = posed.trial
    if REST in alike.variances:
        ratios = residual_ratios(units, alike.noise, alike.variances[GENOTYPE])
    elif trial.errors and (units.errors is None or trial.weights is None):
        ratios = error_ratios(*trial.errors[:2])
    else:
        # Standard errors, given or from the blocks, are each environment's own already.
        ratios = np.ones(1)
    return ratios if ratios.max() > _UNEQUAL * ratios.min() else np.ones(1)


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
    # Where errors are not known, the last of the interaction cannot be separated from them.
    own = variances.iloc[-2] if ERROR_OF_MEANS in variances else components.noise
    return effects + own * residuals


def _genotypes(posed: Posed, values: Values, bounds: tuple, differ: bool) -> pd.DataFrame:
    """The BLUPs, mean of E_j + v_i, with intervals from the prediction error variance of v_i."""
    if not differ:
        level = np.full(len(values.labels), values.estimate.mean())
        values = Values.independent(values.labels, level, 0 * level)
    table = values.table(bounds)
    table.insert(0, "environments", posed.trial.observed.sum(1))
    return table.rename(columns={"estimate": "blup"})


def _components(variances: pd.Series) -> pd.DataFrame:
    remarks = np.select(
        [variances.isna(), variances == 0], ["cannot be estimated", "0, on the boundary"], ""
    )
    return pd.DataFrame(
        {"variance": variances, "share": variances / variances.sum(), "remark": remarks}
    ).rename_axis("component")


def _warnings(components: Components, environments: int) -> list[str]:
    unknown = components.variances.index[components.variances.isna()]
    confounded = (
        f"this design cannot tell {listed(unknown)} from the other terms, so that is left out"
    )
    partial = (
        f"the trial is large, so its variance components come from the last "
        f"{components.environments:,} of {environments:,} environments; the BLUPs use them all"
    )
    return [confounded] * bool(len(unknown)) + [partial] * (components.environments < environments)
