"""Tests between methods, on scores of shape (methods, masks).

The statistics are traced and batch with `jax.vmap`; `.p_value` is then computed by
SciPy. A mask with a NaN score is left out, and `count` says how many were used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Scalar
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.study.ranks import average_ranks

Scores = Float[Array, "methods masks"]


class Friedman(NamedTuple):
    """The chi-squared statistic with ties corrected, and its F form (Iman and Davenport)."""

    statistic: Scalar
    f_statistic: Scalar
    df: Count
    count: Count  # type: ignore[assignment]

    @property
    def p_value(self) -> np.ndarray:
        """From the chi-squared distribution."""
        return special.chdtrc(np.asarray(self.df), np.asarray(self.statistic))


class Wilcoxon(NamedTuple):
    """The smaller signed-rank sum and its normal score; zero differences are dropped."""

    statistic: Scalar
    z: Scalar
    count: Count  # type: ignore[assignment]

    @property
    def p_value(self) -> np.ndarray:
        """Two-sided, from the normal approximation, which needs some 25 pairs."""
        return 2 * special.ndtr(-np.abs(self.z))


class Levene(NamedTuple):
    """The F statistic for equal variances."""

    statistic: Scalar
    df: Count
    error_df: Count
    count: Count  # type: ignore[assignment]

    @property
    def p_value(self) -> np.ndarray:
        """From the F distribution."""
        return special.fdtrc(*(np.asarray(a) for a in (self.df, self.error_df, self.statistic)))


def _usable(scores: Scores) -> tuple[Scores, Array]:
    if scores.ndim != 2 or len(scores) < 2:
        raise ArgumentError(
            f"scores must be (methods, masks) with 2 or more methods, not {scores.shape}"
        )
    used = ~jnp.isnan(scores).any(0)
    return jnp.where(used, scores, 0.0), used


@compiled()
def friedman(scores: Scores) -> Friedman:
    """Whether some method ranks better than the others across masks."""
    scores, used = _usable(scores)
    k, count = len(scores), used.sum()
    ranks = jax.vmap(average_ranks, (1, None), 1)(scores, jnp.ones(k, bool))
    centred = jnp.where(used, ranks - (k + 1) / 2, 0)
    statistic = (k - 1) * jnp.square(centred.sum(1)).sum() / jnp.square(centred).sum()
    return Friedman(
        statistic, (count - 1) * statistic / (count * (k - 1) - statistic), jnp.array(k - 1), count
    )


@compiled()
def wilcoxon(first: Float[Array, " masks"], second: Float[Array, " masks"]) -> Wilcoxon:
    """The paired signed-rank test of two methods."""
    scores, used = _usable(jnp.stack([first, second]))
    difference = scores[0] - scores[1]
    used &= difference != 0
    ranks = average_ranks(jnp.abs(difference), used)
    signed = (jnp.sign(difference) * ranks).sum()
    smaller = (ranks.sum() - jnp.abs(signed)) / 2
    return Wilcoxon(smaller, signed / jnp.sqrt(jnp.square(ranks).sum()), used.sum())


@compiled("centre")
def levene(scores: Scores, centre: str = "mean") -> Levene:
    """Whether the methods' scores vary equally, about their `"mean"` or `"median"`."""
    checks.choice("centre", centre, ("mean", "median"))
    scores, used = _usable(scores)
    k, count = len(scores), used.sum()
    scores = jnp.where(used, scores, jnp.nan)
    middle = jnp.nanmean if centre == "mean" else jnp.nanmedian
    spread = jnp.abs(scores - middle(scores, 1, keepdims=True))
    means = jnp.nanmean(spread, 1, keepdims=True)
    within = jnp.nansum(jnp.square(spread - means)) / (k * (count - 1))
    return Levene(count * means.var(ddof=1) / within, jnp.array(k - 1), k * (count - 1), count)
