"""Least squares within one environment, with genotypes and blocks fixed."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float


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
