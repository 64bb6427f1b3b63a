"""Stability statistics, one value per genotype."""

import warnings
from typing import NamedTuple

from jaxge.analysis import components
from jaxge.analysis.ammi import Ammi, ammi_of
from jaxge.arrays import lapack
from jaxge.arrays.numerics import compiled, numerics, safe_divide
from jaxge.arrays.shapes import (
    Flag,
    MaskLike,
    Matrix,
    Number,
    PerEnvironment,
    PerGenotype,
    TableLike,
)
from jaxge.core import checks
from jaxge.files.errors import TrialWarning
from jaxge.methods.em_sreg import em_sreg


class Stability(NamedTuple):
    """Stability statistics. From `deviation` on, lower is better.

    Attributes:
        mean: Over environments.
        slope: On the environment mean (Finlay-Wilkinson); 1 is average.
        deviation: The mean square round that line, less the error variance
            (Eberhart-Russell); NaN with two environments.
        ecovalence: The genotype's sum of squared interactions (Wricke).
        shukla: The stability variance, which may be negative; NaN with two genotypes.
        superiority: Half the mean squared distance to each environment's best (Lin-Binns).
        asv: The AMMI stability value, from the first two terms; NaN without a second.
        waas: The absolute AMMI scores, averaged with the terms' shares as weights.
    """

    mean: PerGenotype
    slope: PerGenotype
    deviation: PerGenotype
    ecovalence: PerGenotype
    shukla: PerGenotype
    superiority: PerGenotype
    asv: PerGenotype
    waas: PerGenotype


class JointRegression(NamedTuple):
    """The fit `cell = mean + slope * effect`. The slopes average 1, and the effects 0."""

    means: PerGenotype
    slopes: PerGenotype
    environment_effects: PerEnvironment
    converged: Flag


def stability(
    x: TableLike, *, rank: int = 2, error_variance: Number = 0.0, lower_is_better: bool = False
) -> Stability:
    """The usual stability statistics of a complete table.

    Imputed cells carry less interaction than real ones, and make a genotype look stable.
    Average these statistics over the tables of `multiple_impute` to avoid that. A statistic
    that the shape cannot support is NaN, and a `TrialWarning` says why.

    With z the interaction, e the environment effects, a_ik the AMMI scores and s_k the terms'
    shares, genotype i of n, in p environments, has

        slope       = 1 + sum_j z_ij e_j / sum_j e_j^2
        deviation   = sum_j (z_ij - (slope - 1) e_j)^2 / (p - 2) - error_variance
        ecovalence  = W_i = sum_j z_ij^2
        shukla      = (n W_i - sum of all W / (n - 1)) / ((n - 2)(p - 1))
        superiority = sum_j (x_ij - best_j)^2 / (2 p)
        asv         = sqrt((a_i1 s_1 / s_2)^2 + a_i2^2)
        waas        = sum_k s_k |a_ik| / sum_k s_k,   over the first `rank` terms

    Args:
        x: The table.
        rank: The AMMI terms in `waas`.
        error_variance: Of a cell mean.
        lower_is_better: The best genotype has the lowest value.

    References:
        Finlay and Wilkinson (1963), Australian Journal of Agricultural Research 14, 742-754.
        https://doi.org/10.1071/AR9630742

        Eberhart and Russell (1966), Crop Science 6, 36-40.
        https://doi.org/10.2135/cropsci1966.0011183X000600010011x

        Wricke (1962), Zeitschrift für Pflanzenzüchtung 47, 92-96.

        Shukla (1972), Heredity 29, 237-245. https://doi.org/10.1038/hdy.1972.87

        Lin and Binns (1988), Canadian Journal of Plant Science 68, 193-198.
        https://doi.org/10.4141/cjps88-018

        Purchase, Hatting and van Deventer (2000), South African Journal of Plant and Soil 17,
        101-107. https://doi.org/10.1080/02571862.2000.10634878

        Olivoto et al. (2019), Agronomy Journal 111, 2949-2960.
        https://doi.org/10.2134/agronj2019.03.0220

    Examples:
        >>> import jaxge, numpy as np
        >>> slopes = jaxge.stability(np.outer([1.0, 2, 3], [2, 4, 9])).slope
        >>> [round(slope, 3) for slope in slopes.tolist()]
        [0.5, 1.0, 1.5]
    """
    checks.whole("rank", rank, 1)
    checks.number("error_variance", error_variance)
    x = checks.complete_table(x)
    if sentences := out_of_reach(*x.shape):
        warnings.warn(f"NaN, because {'; '.join(sentences.values())}", TrialWarning, stacklevel=2)
    return _stability(x, rank, error_variance, bool(lower_is_better))


def out_of_reach(n: int, p: int) -> dict[str, str]:
    """The statistics that a table of this shape cannot give, and why."""
    needed = "environment" if p < 3 else "genotype"
    reasons = {
        "deviation": (p < 3, "the deviation from regression needs a third environment"),
        "shukla": (n < 3, "Shukla's variance needs a third genotype"),
        "asv": (min(n, p) < 3, f"the ASV needs two interaction terms, and so a third {needed}"),
    }
    return {name: reason for name, (applies, reason) in reasons.items() if applies}


def stability_of(
    x: Matrix, rank: int, error_variance: Number, lower_is_better: bool, fit: Ammi | None = None
) -> Stability:
    """The formulas of `stability`, for a NumPy or a JAX array, and its `fit` if there is one."""
    xp, (n, p), fit = x.__array_namespace__(), x.shape, fit or ammi_of(x)
    index, interaction = fit.environment_effects, components.interaction(x)
    excess_slope = interaction @ index / (index @ index)
    deviation = xp.square(interaction - excess_slope[:, None] * index).sum(1)
    ecovalence = xp.square(interaction).sum(1)
    shukla = n * ecovalence - ecovalence.sum() / (n - 1)
    best = x.min(0) if lower_is_better else x.max(0)
    scores, shares = xp.pad(fit.genotype_scores, ((0, 0), (0, 1))), xp.pad(fit.shares, (0, 1))
    weights = xp.where(xp.arange(len(shares)) < rank, shares, 0)
    return Stability(
        mean=x.mean(1),
        slope=1 + excess_slope,
        deviation=deviation / (p - 2 if p > 2 else xp.nan) - error_variance,
        ecovalence=ecovalence,
        shukla=shukla / ((n - 2) * (p - 1) if n > 2 else xp.nan),
        superiority=xp.square(x - best).mean(1) / 2,
        asv=xp.hypot(
            shares[0] / xp.where(shares[1] > 0, shares[1], xp.nan) * scores[:, 0], scores[:, 1]
        ),
        waas=safe_divide(xp.abs(scores) @ weights[: scores.shape[1]], weights.sum()),
    )


_stability = compiled("lower_is_better")(stability_of)


@numerics
def joint_regression(x: TableLike, observed: MaskLike | None = None) -> JointRegression:
    """Modified joint regression (Digby 1979), by least squares on the observed cells alone.

    The model is `x_ij = mean_i + slope_i effect_j`. That is the sites-regression model of rank 1 on
    the transposed table, so `em_sreg` fits it.

    References:
        Digby (1979), Journal of Agricultural Science 93, 81-86.
        https://doi.org/10.1017/S0021859600086159
    """
    x, observed = checks.masked_table(x, observed)
    result = em_sreg(x.T, observed.T, rank=1, accelerate=True)
    means = result.completed.mean(0)
    u, d, vt = lapack.svd(result.completed - means)
    return JointRegression(
        means, vt[0] / vt[0].mean(), u[:, 0] * d[0] * vt[0].mean(), result.converged
    )
