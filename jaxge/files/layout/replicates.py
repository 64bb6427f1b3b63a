"""The plot error of each environment, with complete replicates taken out where that is free."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import as_flags, listed, quoted
from jaxge.files.layout import names
from jaxge.files.plots import Errors, Plots


class Fit(NamedTuple):
    """The residual sum of squares and its df, and each plot's residual and leverage."""

    squares: float
    df: int
    residuals: Float[np.ndarray, " plots"]
    leverages: Float[np.ndarray, " plots"]


def fixed_fit(y: Float[np.ndarray, " plots"], genotype: np.ndarray, *factors: np.ndarray) -> Fit:
    """Least squares for y = genotype + factors + error, with every term fixed.

    The genotypes are absorbed by centring within each, so only the factors need a decomposition.
    """
    codes = pd.factorize(genotype)[0]
    columns = np.column_stack([y, *(np.equal.outer(f, np.unique(f)) for f in factors)])
    sums = np.zeros((codes.max() + 1, columns.shape[1]))
    np.add.at(sums, codes, columns)
    centred = columns - (sums / np.bincount(codes)[:, None])[codes]
    residuals, design = centred[:, 0], centred[:, 1:]
    eigenvalues, directions = np.linalg.eigh(design.T @ design)
    basis = design @ (directions[:, eigenvalues > 1e-8] / np.sqrt(eigenvalues[eigenvalues > 1e-8]))
    residuals = residuals - basis @ (residuals @ basis)
    leverages = 1 / np.bincount(codes)[codes] + np.square(basis).sum(1)
    return Fit(
        float(residuals @ residuals), len(y) - len(sums) - basis.shape[1], residuals, leverages
    )


def plot_errors(plots: Plots, environments: list[str]) -> tuple[Errors, list[str], list[str]]:
    """The errors of plain means, with notes and warnings on the replicates and blocks.

    In each environment, the error is the sum of squares of the plots about their cell means. If the
    replicates are complete, their sum of squares and degrees of freedom are taken out of it, as in
    the analysis of a randomised complete block design.
    """
    errors, ignored = np.zeros((4, len(environments))), []
    replicate = plots.replicate
    cell = pd.factorize(
        plots.environment.astype(np.int64) * (plots.genotype.max() + 1) + plots.genotype
    )[0]
    within = plots.value - (np.bincount(cell, plots.value) / np.bincount(cell))[cell]
    for j, members in plots.by_environment():
        errors[:2, j] = (
            within[members] @ within[members],
            len(members) - len(np.unique(cell[members])),
        )
        if replicate is None or not errors[1, j]:
            continue
        genotypes, codes = (pd.factorize(a[members])[0] for a in (cell, plots.blocks[replicate]))
        if codes.max() and _is_complete(genotypes, codes):
            squares = np.square(np.bincount(codes, within[members])) @ (1 / np.bincount(codes))
            errors[:, j] += -min(squares, errors[0, j]), -codes.max(), squares, codes.max()
        elif codes.max():
            ignored.append(environments[j])
    # Invented plots may differ by nothing but their replicate; no error at all is no estimate.
    if not errors[0].sum() > 1e-20 * errors[2].sum():
        errors = np.vstack([errors[:2] + errors[2:], 0 * errors[2:]])
    notes = [f"{listed([replicate])} taken out of the error"] * bool(errors[3].any())
    others = [name for name in plots.blocks if name != replicate and _varies(plots, name)]
    if plots.adjusted or not (ignored or others):
        return Errors(*errors), notes, []
    # Blocks come first, and then the field's rows and columns.
    blocks = sorted(others, key=lambda name: not names.mentions(name, names.REPLICATE))
    where = f"the incomplete replicates in {listed(ignored, 4)}"
    what = " and ".join(
        [f"the blocks in {listed(others)}"] * bool(others) + [where] * bool(ignored)
    )
    flags = as_flags({"block": [replicate, *blocks] if replicate else blocks})
    warning = f"{what} were ignored; to adjust the means for them, pass {flags}"
    return Errors(*errors), notes, [warning]


def _is_complete(genotypes: np.ndarray, replicates: np.ndarray) -> bool:
    """Whether each genotype is equally often in every replicate, so that no mean would change."""
    count = replicates.max() + 1
    if (genotypes.max() + 1) * count > len(genotypes):
        return False
    table = np.bincount(genotypes * count + replicates, minlength=(genotypes.max() + 1) * count)
    return not np.ptp(table.reshape(-1, count), axis=1).any()


def _varies(plots: Plots, name: str) -> bool:
    pairs = plots.environment.astype(np.int64) * (plots.blocks[name].max() + 1) + plots.blocks[name]
    return len(np.unique(pairs)) > len(np.unique(plots.environment))


def unequal_errors(errors: Errors, environments: tuple[str, ...]) -> list[str]:
    """A warning if the error variances differ tenfold, and by more than chance would make them.

    Bartlett's statistic, the corrected sum of df_j log(pooled variance / variance_j), is about
    chi-squared if the variances are equal. Tenfold, and at least 4 df in an environment, are
    judgements that keep slight or poorly estimated differences quiet.
    """
    known = np.flatnonzero((errors.df >= 4) & (errors.squares > 0))
    if len(known) < 2:
        return []
    variances, df = errors.squares[known] / errors.df[known], errors.df[known]
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * (len(df) - 1))
    statistic = df @ np.log(np.average(variances, weights=df) / variances) / correction
    # Chance passes this bound less than once in a thousand.
    if variances.max() < 10 * variances.min() or statistic < len(df) + 5 * len(df) ** 0.5 + 5:
        return []
    low, high = (quoted(environments[known[k]]) for k in (variances.argmin(), variances.argmax()))
    return [
        f"the error variance is {variances.max() / variances.min():.0f} times as large in {high} "
        f"as in {low}; tests that pool it are only a guide"
    ]
