"""The plot error of each environment, with complete replicates taken out where that is free."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.plots import Errors, Plots
from jaxge.files.reader.table import distinct, joint


def with_evident_blocks(plots: Plots) -> Plots:
    """Marked to be adjusted for any blocks, field rows and columns, or unequal replicates."""
    others = [name for name in plots.blocks if name != plots.replicate and _groups(plots, name)]
    replicate = [plots.replicate] if plots.replicate else []
    if not others and not (replicate and _has_incomplete(plots, *replicate)):
        return plots
    # Blocks come first, and then the field's rows and columns.
    others.sort(key=lambda name: not names.mentions(name, names.REPLICATE))
    blocks = {name: plots.blocks[name] for name in (*replicate, *others)}
    return replace(plots, blocks=blocks, adjusted=True)


def _has_incomplete(plots: Plots, replicate: str) -> bool:
    """Whether any environment has replicates that differ in their genotypes."""
    for _, members in plots.by_environment():
        genotypes, codes = (
            pd.factorize(a[members])[0] for a in (plots.genotype, plots.blocks[replicate])
        )
        if codes.max() and not _is_complete(genotypes, codes):
            return True
    return False


def plot_errors(plots: Plots, environments: int) -> Errors:
    """The errors of plain means.

    In each environment, the error is the sum of squares of the plots about their cell means. If the
    replicates are complete, their sum of squares and degrees of freedom are taken out of it, as in
    the analysis of a randomised complete block design.
    """
    errors = np.zeros((4, environments))
    replicate = plots.replicate
    cell = joint(plots.environment, plots.genotype)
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
    # Invented plots may differ by nothing but their replicate; no error at all is no estimate.
    if not errors[0].sum() > 1e-20 * errors[2].sum():
        errors = np.vstack([errors[:2] + errors[2:], 0 * errors[2:]])
    return Errors(*errors)


def _is_complete(genotypes: np.ndarray, replicates: np.ndarray) -> bool:
    """Whether each genotype is equally often in every replicate, so that no mean would change."""
    count = replicates.max() + 1
    if (genotypes.max() + 1) * count > len(genotypes):
        return False
    table = np.bincount(genotypes * count + replicates, minlength=(genotypes.max() + 1) * count)
    return not np.ptp(table.reshape(-1, count), axis=1).any()


def _groups(plots: Plots, name: str) -> bool:
    """Whether a column divides the replicates, and into groups of several plots."""
    replicate = plots.blocks[plots.replicate] if plots.replicate else 0 * plots.environment
    within = joint(plots.environment, replicate)
    return within.max() + 1 < distinct(within, plots.blocks[name]) < len(within)
