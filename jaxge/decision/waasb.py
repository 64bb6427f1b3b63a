"""Stability from the BLUPs of the interaction.

References:
    Olivoto et al. (2019), https://doi.org/10.2134/agronj2019.03.0220
"""

import numpy as np
from jaxtyping import Bool, Float


def waasb(
    interaction: Float[np.ndarray, "n p"], tested: Bool[np.ndarray, "n p"]
) -> Float[np.ndarray, " n"]:
    """The weighted average of absolute scores, from the SVD U D V' of the interaction.

        WAASB_i = sum over k of |u_ik| sqrt(d_k) d_k^2 / sum over k of d_k^2

    As in metan, it has min(n, p) - 1 terms. It is NaN for a genotype that was not tested.
    """
    rows, scores = tested.any(1), np.full(len(tested), np.nan)
    # A hole's interaction is 0, so rows are scaled up: few tests must not pass for stability.
    scaled = interaction[rows] / np.sqrt(tested[rows].mean(1, keepdims=True))
    u, d, _ = np.linalg.svd(scaled, full_matrices=False)
    u, d = u[:, :-1], d[:-1]
    scores[rows] = np.abs(u * np.sqrt(d)) @ d**2 / (d @ d or 1)
    return scores


def waasby(
    merit: Float[np.ndarray, " n"], scores: Float[np.ndarray, " n"], yield_weight: float
) -> Float[np.ndarray, " n"]:
    """Merit and stability, each rescaled from 0 for the worst to 100 for the best, and averaged."""
    merit = np.where(np.isnan(scores), np.nan, merit)
    return yield_weight * _rescaled(merit) + (1 - yield_weight) * _rescaled(-scores)


def _rescaled(values: np.ndarray) -> np.ndarray:
    """Mapped linearly onto 0 to 100; all 100 if they differ only by rounding error."""
    spread = np.nanmax(values) - np.nanmin(values)
    if spread > 1e-9 * np.nanmax(np.abs(values)):
        return 100 * (values - np.nanmin(values)) / spread
    return 100 + 0 * values
