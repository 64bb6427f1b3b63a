"""How precise each environment is, beside the others.

Environment j has a variance s2_j on d_j degrees of freedom. Its logarithm z_j, less the bias, has a
sampling variance of t_j = trigamma(d_j / 2), and the environments truly differ by
T = var(z) - mean(t). Each z_j keeps the share T / (T + t_j) of its distance from their mean, so
environments that differ only by chance get one variance. Compare Smyth (2004),
https://doi.org/10.2202/1544-6115.1027
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxge.decision.units import PerUnit, Units

PerEnvironment = Float[np.ndarray, " p"]
# A very small variance more often means that nothing varied, as where no plot lodged, than that the
# trial was good. So none is taken as less than this share of the median, which is a judgement.
_LEAST = 0.5
# Without replicates the error is mixed with interaction, which is part of a genotype's mean. So
# only what passes this multiple of the median is taken as error. That too is a judgement.
_ORDINARY = 2
_ROUNDS = 6


def error_ratios(squares: PerEnvironment, df: PerEnvironment) -> PerEnvironment:
    """Each environment's shrunk variance over the pooled one."""
    known = (df >= 1) & (squares > 1e-12 * squares.sum())
    if known.sum() < 2:
        return np.ones(len(df))
    half = df[known] / 2
    z = np.log(squares[known] / 2) - special.digamma(half)
    chance = special.polygamma(1, half)
    # The weights keep an environment with few degrees of freedom from hiding the others' spread.
    weights = 1 / (chance + z.var())
    centre = np.average(z, weights=weights)
    spread = np.average((z - centre) ** 2 * len(z) / (len(z) - 1) - chance, weights=weights)
    ratios = np.ones(len(df))
    ratios[known] = np.exp(max(spread, 0) / (max(spread, 0) + chance) * (z - centre))
    ratios = np.maximum(ratios, _LEAST * np.median(ratios))
    return ratios / np.average(ratios, weights=df)


def residual_ratios(units: Units, noise: PerUnit, genetic_variance: float) -> PerEnvironment:
    """`error_ratios` without replicates, from what environments and genotypes leave unexplained.

    A noisy environment spoils the others' residuals too, until it has lost its weight.
    """
    rows, columns, counts = units.genotype, units.environment, np.bincount(units.environment)
    ratios, values = np.ones(len(counts)), np.zeros(len(rows))
    if len(counts) < 3:
        return ratios
    # A noisy environment may have hidden it.
    genetic_variance = max(genetic_variance, np.median(noise) / 10)
    for _ in range(_ROUNDS):
        weights = 1 / (noise * ratios[columns] + units.extra)
        totals = (np.bincount(rows, weights) + 1 / genetic_variance)[rows]
        for _ in range(_ROUNDS):
            levels = np.bincount(columns, weights * (units.y - values))
            centred = units.y - (levels / np.bincount(columns, weights))[columns]
            values = np.bincount(rows, weights * centred)[rows] / totals
        free = (1 - weights / totals) * (1 - 1 / counts[columns]) * ~units.censored
        squares = np.bincount(columns, (centred - values) ** 2 / noise * ~units.censored)
        # The residuals of a genotype are correlated, and so hold less than their count suggests.
        df = np.bincount(columns, free**2)
        ratios = error_ratios(squares * df / np.bincount(columns, free).clip(1e-300), df)
    ratios = np.maximum(ratios / (_ORDINARY * np.median(ratios)), 1)
    return ratios / ratios.mean()
