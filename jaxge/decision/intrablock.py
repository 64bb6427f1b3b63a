"""Exact tests of genotypes and their interaction within blocks, from the plots."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxge.decision.within_trials import block_factors
from jaxge.files.trial_table import TrialTable

# The test decomposes a matrix of genotypes by genotypes, which takes 72 MB at this size, and time
# that grows with its cube. The limit is a judgement.
_MOST_GENOTYPES = 3000


class Intrablock(NamedTuple):
    """Sums of squares with their degrees of freedom, each after the blocks and those before."""

    genotypes: Float[np.ndarray, " 2"]
    interaction: Float[np.ndarray, " 2"]
    error: Float[np.ndarray, " 2"]


def intrablock(trial: TrialTable) -> Intrablock | None:
    """The sequential sums of squares of a model for the plots in which every term is fixed.

        y = blocks within environments + genotype + genotype x environment + error

    In environment j, let X_j be the genotypes' indicators and y_j the values, both with the blocks
    projected out. With C_j = X_j' X_j and Q_j = X_j' y_j,

        genotypes   = (sum of Q_j)' pinv(sum of C_j) (sum of Q_j)
        interaction = sum of Q_j' pinv(C_j) Q_j - genotypes
        error       = sum of y_j' y_j - genotypes - interaction

    and the degrees of freedom follow from the ranks. None if there are no plots, the blocks leave
    no error, or the genotypes are too many.
    """
    plots, n = trial.plots, len(trial.genotypes)
    if plots is None or n > _MOST_GENOTYPES:
        return None
    information, totals = np.zeros((n, n)), np.zeros(n)
    cells, total_within = np.zeros(2), np.zeros(2)
    for _, members in plots.by_environment():
        rows, genotype = np.unique(plots.genotype[members], return_inverse=True)
        blocks = np.hstack([_indicators(codes) for codes in block_factors(plots, members).values()])
        columns = np.column_stack(
            [plots.value[members] - plots.value[members].mean(), _indicators(genotype)]
        )
        effects, _, rank, _ = np.linalg.lstsq(blocks, columns, rcond=1e-9)
        within = columns - blocks @ effects
        products = within.T @ within
        information[np.ix_(rows, rows)] += products[1:, 1:]
        totals[rows] += products[0, 1:]
        cells += _explained(products[1:, 1:], products[0, 1:])
        total_within += products[0, 0], len(members) - rank
    genotypes, error = _explained(information, totals), total_within - cells
    usable = error[1] > 0 and error[0] > 1e-12 * total_within[0]
    return Intrablock(genotypes, cells - genotypes, error) if usable else None


def _indicators(codes: np.ndarray) -> Float[np.ndarray, "plots levels"]:
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)


def _explained(information: np.ndarray, totals: np.ndarray) -> Float[np.ndarray, " 2"]:
    """The sum of squares Q' pinv(C) Q, and the rank of C."""
    values, vectors = np.linalg.eigh(information)
    # C is made of counts of plots, so an eigenvalue this small is a zero with rounding error.
    kept = values > 1e-8
    return np.array([np.square(totals @ vectors[:, kept]) @ (1 / values[kept]), kept.sum()])
