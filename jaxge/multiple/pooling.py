"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy import special

from jaxge.arrays.numerics import compiled, safe_divide
from jaxge.arrays.shapes import Draws, Matrix, Number
from jaxge.core import checks
from jaxge.errors import ArgumentError


class Pooled(NamedTuple):
    """A statistic pooled over imputations; every field has the statistic's shape.

    Attributes:
        estimate: The mean over imputations.
        std_error: The root of `within + (1 + 1/M) between`.
        df: Degrees of freedom for Student's t.
        within: The mean of the complete-data variances.
        between: The variance of the estimates.
        missing_share: The share of the total variance that is due to the holes.
    """

    estimate: Array
    std_error: Array
    df: Array
    within: Array
    between: Array
    missing_share: Array

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits, as NumPy arrays."""
        checks.number("level", level, 0, 1, strict=True)
        half = special.stdtrit(np.asarray(self.df), (1 + level) / 2) * np.asarray(self.std_error)
        return np.asarray(self.estimate) - half, np.asarray(self.estimate) + half


def pool(
    estimates: Float[ArrayLike, "draws ..."],
    variances: Float[ArrayLike, "draws ..."],
    complete_df: Number | None = None,
) -> Pooled:
    """Pool each imputation's estimate and its variance.

    `complete_df` is the degrees of freedom that a complete table would have given;
    without it they are taken as infinite.

    For M imputations, with `within` the mean of the variances and `between` the variance of the
    estimates,

        variance = within + (1 + 1/M) between
        share    = (1 + 1/M) between / variance
        1 / df   = share^2 / (M - 1) + (c + 3) / (c (c + 1) (1 - share))

    where c is `complete_df`.

    References:
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys, Wiley.
        https://doi.org/10.1002/9780470316696

        Barnard and Rubin (1999), Biometrika 86, 948-955. https://doi.org/10.1093/biomet/86.4.948

    Examples:
        >>> import jaxge
        >>> float(jaxge.pool([1.0, 2.0, 3.0], [0.5, 0.5, 0.5], complete_df=20).estimate)
        2.0
    """
    values = checks.as_floats(estimates, "estimates")
    spreads = checks.as_floats(variances, "variances")
    if values.ndim == 0 or len(values) < 2:
        raise ArgumentError(f"estimates must come from at least 2 draws, not shape {values.shape}")
    if spreads.shape != values.shape:
        raise ArgumentError(
            f"variances has shape {spreads.shape}, but estimates has {values.shape}"
        )
    if complete_df is not None:
        checks.number("complete_df", complete_df, strict=True)
    return _pool(values, spreads, complete_df)


def pool_statistic(
    statistic: Callable[[Matrix], tuple[Array, Array]],
    draws: Draws,
    complete_df: Number | None = None,
) -> Pooled:
    """Pool `statistic(table) -> (estimate, variance)` over the completed tables."""
    return pool(*jax.vmap(statistic)(jnp.asarray(draws)), complete_df)


def pool_of(estimates: Array, variances: Array, complete_df: Number | None) -> Pooled:
    """The formulas of `pool`, without its checks, for NumPy or JAX arrays."""
    xp, m = estimates.__array_namespace__(), len(estimates)
    within, between = variances.mean(0), estimates.var(0, ddof=1)
    variance = within + (1 + 1 / m) * between
    share = safe_divide((1 + 1 / m) * between, variance)
    inverse_df = xp.square(share) / (m - 1)
    if complete_df is not None:
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
        # With no variance within, there are no complete-data degrees of freedom to lose.
        inverse_df += xp.where(within > 0, safe_divide(1, xp.asarray(observed_df)), 0)
    return Pooled(estimates.mean(0), xp.sqrt(variance), 1 / inverse_df, within, between, share)


_pool = compiled()(pool_of)
