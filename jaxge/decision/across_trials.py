"""Across environments: variance components, heritability, BLUPs and WAASB.

For a plot of genotype i in environment j, the model is

    y = E_j + g_i + (ge)_ij + r_jk + b_jkl + e

The environments E are fixed. The genotypes g, their interaction ge, the replicates r within
environments, the blocks b within replicates and the error e are independent and normal, each with
one variance, which is estimated by REML. Blocks enter only if they were asked for. Where the
environments are locations in years, ge is split into genotype x location, genotype x year and
genotype x location x year. Without replicates the data are the cell means, and the term that
differs in every cell is part of e.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxge.arrays.padding import rounded_up
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, listed
from jaxge.files.trial_table import TrialTable
from jaxge.mixed.design import mixed_design
from jaxge.mixed.reml import Reml, reml
from jaxge.posing.posed import Posed

GENOTYPE, BY_LOCATION, BY_YEAR = "genotype", "genotype x location", "genotype x year"
BY_BOTH, BY_ENVIRONMENT = "genotype x location x year", "genotype x environment"
# A limit on the rough count of operations in `_fit`: plots times dense effects, and the work in the
# genotypes' blocks. It is meant to refuse a fit of more than a few minutes on one core.
_MOST_WORK = 4e9


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A trial's analysis with environments fixed and genotypes random.

    Attributes:
        components: Each variance, its share of their sum, and a remark if it is 0 or unknown.
        heritability: Of a genotype's mean, for a typical genotype's testing.
        plans: That heritability as tested, and with another location, year or replicate.
        genotypes: The BLUP of each one's mean with its 95% interval, WAASB and WAASBY.
        warnings: What could not be estimated.
    """

    components: pd.DataFrame
    heritability: float
    plans: pd.DataFrame
    genotypes: pd.DataFrame
    warnings: tuple[str, ...]


class _Units(NamedTuple):
    """Plots, or else cell means, with their random terms."""

    y: np.ndarray
    genotype: np.ndarray
    environment: np.ndarray
    terms: dict[str, np.ndarray]


def mixed_model(posed: Posed, lower_is_better: bool, yield_weight: float) -> MixedModel:
    """Fit the module's model to a trial without empty rows or columns, for `Trial.mixed_model`."""
    if not 0 <= yield_weight <= 1:
        raise ArgumentError(f"yield_weight must be from 0 to 1, not {yield_weight}")
    trial, units = posed.trial, _units(posed)
    fit = _fit(units)
    if not fit.converged or np.isnan(fit.variances[GENOTYPE]):
        raise TrialError(
            "the trial has too few values to estimate a variance between genotypes"
            if fit.df < 2 or fit.converged
            else "the variance components did not converge"
        )
    replicated = BY_BOTH in units.terms or BY_ENVIRONMENT in units.terms
    residual = "error" if replicated else "other interaction and error"
    variances = pd.Series(
        {name: float(fit.variances[name]) for name in units.terms}
        | {residual: float(fit.residual_variance)}
    )
    remarks = np.select(
        [variances.isna(), variances == 0], ["cannot be estimated", "0, on the boundary"], ""
    )
    components = pd.DataFrame(
        {"variance": variances, "share": variances / variances.sum(), "remark": remarks}
    ).rename_axis("component")
    plans = _plans(trial, units, variances.fillna(0), residual)
    unknown = variances.index[variances.isna()]
    return MixedModel(
        components,
        float(plans["heritability"].iloc[0]),
        plans,
        _genotypes(trial, units, fit, lower_is_better, yield_weight),
        (f"this design cannot tell {listed(unknown)} from the other terms, so that is left out",)
        * bool(len(unknown))
        + ("censored cells are left out of the mixed model, which biases their genotypes",)
        * bool(trial.limits),
    )


def _units(posed: Posed) -> _Units:
    """The values to fit, and each one's level in every random term that the design has."""
    trial, (x, observed) = posed.trial, map(np.asarray, posed.problem[:2])
    plots = trial.plots if trial.error_df else None
    if plots:
        y, rows, columns = plots.value, plots.genotype, plots.environment
    else:
        y, (rows, columns) = x[observed], np.nonzero(observed)

    def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]

    terms = {GENOTYPE: rows}
    for name, labels in ((BY_LOCATION, trial.locations), (BY_YEAR, trial.years)):
        if labels:
            terms[name] = crossed(rows, pd.factorize(np.array(labels, object))[0][columns])
    if plots:
        terms[BY_BOTH if trial.years else BY_ENVIRONMENT] = crossed(rows, columns)
    if plots and plots.replicate:
        terms["replicate"] = crossed(columns, plots.blocks[plots.replicate])
        for name in plots.blocks if plots.adjusted else ():
            if name != plots.replicate:
                terms[f"{name} in replicate"] = crossed(terms["replicate"], plots.blocks[name])
    return _Units(y, rows, columns, terms)


def _fit(units: _Units) -> Reml:
    """The REML fit, with the values padded so that trials of like size share a compiled program."""
    padding = (0, rounded_up(len(units.y)) - len(units.y))
    fixed, random = (
        {name: np.pad(codes, padding, "edge") for name, codes in terms.items()}
        for terms in ({"environment": units.environment}, units.terms)
    )
    try:
        design = mixed_design(fixed, random, padded=len(units.y) < 2000)
    except ArgumentError as error:
        raise TrialError(f"the trial is too large for variance components: {error}") from None
    _, groups, group_size, dense = design.sizes
    if (groups * group_size**2 + 30 * len(units.y)) * (dense + groups / 30) > _MOST_WORK:
        raise TrialError(
            f"the trial is too large for variance components, with {len(units.y):,} values and "
            f"{dense:,} environments, replicates and blocks; analyse a few years at a time"
        )
    with jax.enable_x64():
        y = np.pad(units.y, padding, constant_values=np.nan)
        return jax.device_get(reml(y, design, errors_of=GENOTYPE))


def _plans(trial: TrialTable, units: _Units, variances: pd.Series, residual: str) -> pd.DataFrame:
    """The heritability of a genotype's mean, as tested and with more testing.

        h2 = var(g) / (var(g) + sum over t of var(t) / m_t)

    The terms t are the interactions and the residual, and m_t is the harmonic mean over genotypes
    of how many levels of t each has. One more location than the present m multiplies by (m + 1) / m
    the counts of the terms that vary with location; likewise for a year or a replicate.
    """

    def levels_per_genotype(codes: np.ndarray) -> float:
        return float(1 / (1 / pd.Series(codes).groupby(units.genotype).nunique()).mean())

    counts = {
        name: levels_per_genotype(codes)
        for name, codes in units.terms.items()
        if name.startswith(f"{GENOTYPE} x")
    }
    counts[residual] = levels_per_genotype(np.arange(len(units.y)))

    def heritability(**factors: float) -> float:
        noise = sum(
            variances[name] / (count * factors.get(name, 1)) for name, count in counts.items()
        )
        return variances[GENOTYPE] / (variances[GENOTYPE] + noise) if variances[GENOTYPE] else 0.0

    def with_another(count: float, *names: str) -> float:
        return heritability(**dict.fromkeys([*names, residual], (count + 1) / count))

    places = levels_per_genotype(units.environment)
    plans = {"as tested": heritability()}
    if trial.years:
        plans["another location"] = with_another(counts[BY_LOCATION], BY_LOCATION, BY_BOTH)
        plans["another year"] = with_another(counts[BY_YEAR], BY_YEAR, BY_BOTH)
    else:
        plans["another environment"] = with_another(places, BY_ENVIRONMENT)
    if residual == "error":
        plans["another replicate"] = with_another(counts[residual] / places)
    h2 = pd.Series(plans).rename_axis("plan")
    return pd.DataFrame({"heritability": h2, "gain": h2 - h2.iloc[0]})


def _genotypes(
    trial: TrialTable, units: _Units, fit: Reml, lower_is_better: bool, yield_weight: float
) -> pd.DataFrame:
    """Each genotype's BLUP with its 95% interval, and its stability, best first.

        BLUP_i = mean of E_j + predicted g_i
        WAASBY_i = w performance_i + (1 - w) stability_i

    The interval takes the prediction error variance of g_i, and Student's t on n - 1 degrees of
    freedom. Performance is the BLUP and stability is WAASB, each rescaled to run from 0 for the
    worst to 100 for the best; w is `yield_weight`.
    """
    n, p = trial.values.shape
    blup = np.asarray(fit.effects["environment"][:p].mean() + fit.effects[GENOTYPE][:n])
    std_error = np.sqrt(fit.error_variances[:n]) * (fit.variances[GENOTYPE] > 0)  # type: ignore[index]
    half_width = special.stdtrit(max(n - 1, 1), 0.975) * std_error
    # Without replicates, the last of the interaction cannot be told from the error.
    effects = 0 if trial.error_df and trial.plots else fit.residuals[: len(units.y)]
    effects = effects + sum(
        fit.effects[name][codes]
        for name, codes in units.terms.items()
        if name.startswith(f"{GENOTYPE} x")
    )
    interaction = np.zeros((n, p))
    interaction[units.genotype, units.environment] = effects
    # A hole's interaction is 0, so rows are scaled up: few tests must not pass for stability.
    waasb = _waas(interaction * np.sqrt(p / trial.observed.sum(1, keepdims=True)))
    performance, stability = _rescaled(-blup if lower_is_better else blup), _rescaled(-waasb)
    waasby = yield_weight * performance + (1 - yield_weight) * stability
    frame = pd.DataFrame(
        {
            "environments": trial.observed.sum(1),
            "blup": blup,
            "std_error": std_error,
            "low": blup - half_width,
            "high": blup + half_width,
            "waasb": waasb,
            "waasby": waasby,
        },
        pd.Index(trial.genotypes, name="genotype"),
    )
    return frame.sort_values("blup", ascending=lower_is_better, kind="stable")


def _waas(interaction: Float[np.ndarray, "n p"]) -> Float[np.ndarray, " n"]:
    """The weighted average of absolute scores, from the SVD U D V' of the interaction.

        WAAS_i = sum over k of |u_ik| sqrt(d_k) d_k^2 / sum over k of d_k^2

    Olivoto et al. (2019), https://doi.org/10.2134/agronj2019.03.0220
    """
    u, d, _ = np.linalg.svd(interaction, full_matrices=False)
    return np.abs(u * np.sqrt(d)) @ d**2 / (d @ d or 1)


def _rescaled(values: np.ndarray) -> np.ndarray:
    """Mapped linearly onto 0 to 100; all 100 if they differ only by rounding error."""
    spread = np.ptp(values)
    if spread > 1e-9 * np.abs(values).max():
        return 100 * (values - values.min()) / spread
    return np.full(len(values), 100.0)
