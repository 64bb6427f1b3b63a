"""The plot error of each environment, with complete replicates taken out where that is free."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import as_flags, listed, quoted
from jaxge.files.layout import names
from jaxge.files.plots import Errors, Plots


class Fit(NamedTuple):
    """What least squares leaves."""

    squares: float
    df: int
    residuals: Float[np.ndarray, " plots"]
    leverages: Float[np.ndarray, " plots"]


def fixed_fit(y: Float[np.ndarray, " plots"], genotype: np.ndarray, *factors: np.ndarray) -> Fit:
    """With genotypes and these factors all fixed."""
    own = pd.factorize(genotype)[0]
    columns = np.column_stack([y, *(np.equal.outer(f, np.unique(f)) for f in factors)])
    sums = np.zeros((own.max() + 1, columns.shape[1]))
    np.add.at(sums, own, columns)
    centred = columns - (sums / np.bincount(own)[:, None])[own]
    left, rest = centred[:, 0], centred[:, 1:]
    sizes, directions = np.linalg.eigh(rest.T @ rest)
    basis = rest @ (directions[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8]))
    left = left - basis @ (left @ basis)
    leverages = 1 / np.bincount(own)[own] + np.square(basis).sum(1)
    return Fit(float(left @ left), len(y) - len(sums) - basis.shape[1], left, leverages)


def plot_errors(plots: Plots, environments: list[str]) -> tuple[Errors, list[str], list[str]]:
    """The errors of plain means, with notes and warnings on the replicates and blocks."""
    found, ignored = np.zeros((4, len(environments))), []
    replicate = plots.replicate
    cell = pd.factorize(
        plots.environment.astype(np.int64) * (plots.genotype.max() + 1) + plots.genotype
    )[0]
    left = plots.value - (np.bincount(cell, plots.value) / np.bincount(cell))[cell]
    for j, own in plots.by_environment():
        found[:2, j] = left[own] @ left[own], len(own) - len(np.unique(cell[own]))
        if replicate is None or not found[1, j]:
            continue
        genotypes, codes = (pd.factorize(a[own])[0] for a in (cell, plots.blocks[replicate]))
        if codes.max() and _is_complete(genotypes, codes):
            squares = np.square(np.bincount(codes, left[own])) @ (1 / np.bincount(codes))
            found[:, j] += -min(squares, found[0, j]), -codes.max(), squares, codes.max()
        elif codes.max():
            ignored.append(environments[j])
    # Invented plots may differ by nothing but their replicate; no error at all is no estimate.
    if not found[0].sum() > 1e-20 * found[2].sum():
        found = np.vstack([found[:2] + found[2:], 0 * found[2:]])
    notes = [f"{listed([replicate])} taken out of the error"] * bool(found[3].any())
    others = [name for name in plots.blocks if name != replicate and _varies(plots, name)]
    if plots.adjusted or not (ignored or others):
        return Errors(*found), notes, []
    blocks = [name for name in others if names.mentions(name, names.REPLICATE)] or others
    where = f"the incomplete replicates in {listed(ignored, 4)}"
    what = " and ".join(
        [f"the blocks in {listed(others)}"] * bool(others) + [where] * bool(ignored)
    )
    flags = as_flags({"block": [replicate, *blocks] if replicate else blocks})
    return (
        Errors(*found),
        notes,
        [f"{what} were ignored; to adjust the means for them, pass {flags}"],
    )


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
    """A warning if the error variances differ tenfold, and by more than chance would make them."""
    known = np.flatnonzero((errors.df >= 4) & (errors.squares > 0))
    if len(known) < 2:
        return []
    variances, df = errors.squares[known] / errors.df[known], errors.df[known]
    # Bartlett's statistic, against a bound that chance passes less than once in a thousand.
    statistic = df @ np.log(np.average(variances, weights=df) / variances)
    if variances.max() < 10 * variances.min() or statistic < len(df) + 5 * len(df) ** 0.5 + 5:
        return []
    low, high = (quoted(environments[known[k]]) for k in (variances.argmin(), variances.argmax()))
    return [
        f"the error variance is {variances.max() / variances.min():.0f} times as large in {high} "
        f"as in {low}; tests that pool it are only a guide"
    ]
