"""Within each environment: adjusted means, errors, heritability and outlying plots."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import special

from jaxge.decision.fixed_fit import fixed_fit
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.plots import Errors, Plots
from jaxge.files.trial_table import TrialTable
from jaxge.mixed.design import mixed_design
from jaxge.mixed.reml import Reml, fit_reml

T = TypeVar("T", bound=TrialTable)


def adjusted(trial: T) -> T:
    """The trial with means adjusted for its replicates and blocks, and weights to match.

    This is the first stage of a two-stage analysis. In each environment, REML fits

        y = genotype + replicate + block within replicate + error

    with genotypes and replicates fixed and blocks random. A cell's value is its genotype's
    estimate, and its weight is one over that estimate's variance; covariances between the estimates
    are ignored. Where the replicates share too few genotypes, the plain means stay.
    """
    plots = trial.plots
    assert plots
    if not trial.error_df:
        # Within one environment, a genotype with one plot cannot be separated from its block.
        used, names = _blocks_show(plots), listed(plots.blocks)
        note = f"{names} in the mixed model only" if used else f"no sign of an effect of {names}"
        notes = (*trial.notes, f"one plot a cell, with {note}")
        return replace(trial, plots=replace(plots, adjusted=used), notes=notes)
    values, variances = trial.values.copy(), np.full(trial.values.shape, np.nan)
    errors = np.zeros((4, len(trial.environments)))
    remarks: dict[str, list[str]] = {}
    for j, members in plots.by_environment():
        fit = _reml_fit(plots, members, random=False)
        y, genotype = plots.value[members], plots.genotype[members]
        replicate, *blocks = block_factors(plots, members).values()
        genotypes_only, with_replicates = fixed_fit(y, genotype), fixed_fit(y, genotype, replicate)
        df = fixed_fit(y, genotype, replicate, *blocks).df or with_replicates.df
        phrases = []
        if genotypes_only.df - with_replicates.df < replicate.max():
            phrases = [
                "the replicates share too few genotypes to be compared, so the means are plain, in"
            ]
            errors[:2, j] = genotypes_only[:2]
        elif df and not fit.converged:
            raise TrialError(
                f"the model with blocks did not converge in "
                f"{quoted(trial.environments[j])}; name fewer with --block, or pass --no-blocks"
            )
        else:
            rows = pd.unique(genotype)
            values[rows, j] = fit.effects["genotype"]
            variances[rows, j] = fit.error_variances
            errors[:, j] = (
                df * np.nan_to_num(fit.residual_variance),
                df,
                genotypes_only.squares - with_replicates.squares,
                replicate.max(),
            )
            for name, variance in fit.variances.items():
                what = f"the variance of {quoted(name.removeprefix('block '))}"
                phrases += [f"{what} is 0, on the boundary, in"] * bool(variance == 0)
                phrases += [f"{what} cannot be estimated, so it is left out, in"] * bool(
                    np.isnan(variance)
                )
        for sentence in phrases:
            remarks.setdefault(sentence, []).append(trial.environments[j])
    pooled = Errors(*errors).pooled() if errors[1].any() else trial.errors.pooled()  # type: ignore[union-attr]
    assert trial.replicates is not None
    # Where an environment has no error of its own, the pooled one stands in.
    has_variance = variances > 1e-12 * (pooled["error_variance"] or 1)
    variances = np.where(
        has_variance, variances, (pooled["error_variance"] or 1) / np.maximum(trial.replicates, 1)
    )
    sentences = [f"{what} {listed(places)}" for what, places in remarks.items()]
    return replace(
        trial,
        values=values,
        weights=np.where(trial.observed, 1 / variances, 0),
        notes=(*trial.notes, f"means adjusted for {listed(plots.blocks)}", *sentences),
        **pooled,
    )


def _blocks_show(plots: Plots) -> bool:
    """Whether any blocks differ at 5%, in what environments and genotypes leave unexplained."""
    left = pd.Series(plots.value)
    for codes in (plots.genotype, plots.environment) * 10:
        left -= left.groupby(codes).transform("mean")
    outer = [plots.environment, *([plots.blocks[plots.replicate]] if plots.replicate else [])]
    for codes in plots.blocks.values():
        blocks = left.groupby([*outer, codes])
        between, total = np.square(blocks.transform("mean")).sum(), np.square(left).sum()
        df = blocks.ngroups - len(np.unique(plots.environment)), len(left) - blocks.ngroups
        if min(df) > 0 and between * df[1] > special.fdtri(*df, 0.95) * (total - between) * df[0]:
            return True
    return False


def environment_table(trial: TrialTable) -> pd.DataFrame:
    """A row for each environment. Without replicates, only its size and mean.

    With replicates, the model of `adjusted` is fitted with genotypes random, and

        CV = 100 sqrt(error variance) / mean
        heritability = 1 - v / (2 genetic variance)

    where v is the mean prediction error variance of a difference between two genotypes: Cullis,
    Smith and Coombes (2006), https://doi.org/10.1198/108571106X154443
    """
    frame = pd.DataFrame(
        {"genotypes": trial.observed.sum(0), "mean": trial.to_frame().mean().to_numpy()},
        pd.Index(trial.environments, name="environment"),
    )
    if not (trial.plots and trial.errors and trial.error_df):
        return frame
    errors, genetic, heritability = trial.errors, *np.full((2, len(frame)), np.nan)
    for j, members in trial.plots.by_environment():
        fit = _reml_fit(trial.plots, members, random=True)
        if fit.converged and errors.df[j]:
            genetic[j] = fit.variances["genotype"]
            heritability[j] = (
                1 - fit.difference_variance / (2 * genetic[j]) if genetic[j] > 0 else genetic[j]
            )  # type: ignore[operator]
    variance = errors.squares / np.where(errors.df > 0, errors.df, np.nan)
    return frame.assign(
        plots=np.bincount(trial.plots.environment, minlength=len(frame)),
        error_variance=variance,
        error_df=errors.df.astype(int),
        cv_percent=100 * np.sqrt(variance) / frame["mean"].where(frame["mean"] > 0),
        genotype_variance=genetic,
        heritability=heritability,
    )


def outlier_table(trial: TrialTable) -> pd.DataFrame:
    """Plots whose studentised residual is significant at 5%, by Bonferroni in its environment.

    Genotypes, replicates and blocks are all fixed. For a plot with residual r and leverage h,

        t = r / sqrt(s2 (1 - h)),  s2 = (residual sum of squares - r^2 / (1 - h)) / (df - 1)

    so s2 is the error variance without that plot, and t has df - 1 degrees of freedom. The expected
    value, y - r / (1 - h), is what the other plots predict.
    """
    plots, rows = trial.plots, []
    for j, members in plots.by_environment() if plots else ():
        assert plots
        factors = list(block_factors(plots, members).values())
        fit = fixed_fit(plots.value[members], plots.genotype[members], *factors)
        if fit.df < 3 or not fit.squares > 1e-20 * np.square(plots.value[members]).sum():
            continue
        free = np.where(fit.leverages < 1 - 1e-8, 1 - fit.leverages, np.inf)
        variance = np.maximum(fit.squares - fit.residuals**2 / free, 1e-12 * fit.squares) / (
            fit.df - 1
        )
        t = fit.residuals / np.sqrt(variance * free)
        for k in np.flatnonzero(2 * special.stdtr(fit.df - 1, -np.abs(t)) * len(members) < 0.05):
            i = members[k]
            place = plots.files[plots.origin[i]], plots.line[i]
            cell = trial.genotypes[plots.genotype[i]], trial.environments[j]
            expected = plots.value[i] - fit.residuals[k] / free[k]
            rows.append((*place, *cell, plots.value[i], expected, t[k]))
    names = ["file", "line", "genotype", "environment", "value", "expected", "studentised"]
    frame = pd.DataFrame(rows, columns=names).sort_values(
        "studentised", key=abs, ascending=False, ignore_index=True
    )
    return frame if plots and len(plots.files) > 1 else frame.drop(columns="file")


def block_factors(plots: Plots, members: np.ndarray) -> dict[str, np.ndarray]:
    """The replicate, and the blocks within it if they are used, numbered from 0."""
    replicate = (
        pd.factorize(plots.blocks[plots.replicate][members])[0] if plots.replicate else 0 * members
    )
    within = [name for name in plots.blocks if plots.adjusted and name != plots.replicate]
    return {"replicate": replicate} | {
        f"block {name}": pd.factorize(plots.blocks[name][members] * len(members) + replicate)[0]
        for name in within
    }


def _reml_fit(plots: Plots, members: np.ndarray, random: bool) -> Reml:
    """Of one environment's plots, with genotypes fixed or random."""
    terms = {"genotype": pd.factorize(plots.genotype[members])[0]} | block_factors(plots, members)
    fixed = {name: terms.pop(name) for name in ["genotype", "replicate"][random:]}
    try:
        design = mixed_design(fixed, terms)
    except ArgumentError as error:
        raise TrialError(f"the blocks are too many: {error}. --no-blocks ignores them") from None
    return fit_reml(plots.value[members], design, errors_of="genotype")
