"""A Bayesian factor model, by mean-field variational updates.

cell_ij = mean_j + sum over k of score_ik loading_jk + noise, with variance
noise_j * spread_i / precision_ij. Scores are N(0, 1). The first loadings scatter round a
common value, which is the additive fit. In joint regression, they and the second loadings
also follow the environments' means. The others scatter round zero.
Here the mean is factor 0, with a score of 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import safe_sqrt
from jaxge.arrays.products import diagonal, outer
from jaxge.arrays.shapes import Matrix, PerEnvironment, PerGenotype, Scalar
from jaxge.core.extent import Extent
from jaxge.kernels.eigen import eigh
from jaxge.kernels.gaussian import inverse

# The table has unit variance. The priors were tuned by trial (docs/model.md).
_LEAST_NOISE = 1e-5  # keeps the updates finite on a table that is fitted exactly
_MEAN_PRECISION = 1e-4  # leaves the environments' means all but free
_PSEUDO_LOADINGS = 2  # pull each factor's scatter toward a tenth of the mean noise
_SLOPE_VARIANCE = 0.04  # the prior variance of the first loadings' slope on the means


class Prior(NamedTuple):
    """How firmly the model is held to its simplest form.

    Attributes:
        environment_cells: Pseudo-cells that pull each environment's noise to the common one.
        genotype_cells: Pseudo-cells that pull each genotype's spread to 1.
        trend: 1 if noisier environments are expected to separate genotypes more, else 0.
        means: The environments' means, standardised, for joint regression; else zeros.
    """

    environment_cells: Scalar | float
    genotype_cells: Scalar | float
    trend: Scalar | float
    means: PerEnvironment


class Factors(NamedTuple):
    """Posterior means and second moments, the loadings' prior means, and the variances."""

    scores: Float[Array, "k n"]
    score_moments: Float[Array, "k k n"]
    loadings: Float[Array, "k p"]
    loading_moments: Float[Array, "k k p"]
    noise: PerEnvironment
    spread: PerGenotype
    expected: Float[Array, "k p"]
    scatter: Float[Array, " k"]

    @property
    def fit(self) -> Matrix:
        """The posterior mean of each cell."""
        return self.scores.T @ self.loadings

    @property
    def variance(self) -> Matrix:
        """The predictive variance of each cell, noise included."""
        uncertain = _flat(self.score_moments).T @ _flat(self.loading_moments) - jnp.square(self.fit)
        return jnp.maximum(uncertain, 0) + self.spread[:, None] * self.noise


def _flat(moments: Array) -> Array:
    return moments.reshape(-1, moments.shape[-1])


def _start(loadings: Float[Array, "factors p"], prior: Prior, n: int, extent: Extent) -> Factors:
    """A starting point with these loadings, for a column-centred table of unit variance."""
    loadings = jnp.concatenate([jnp.zeros_like(loadings[:1]), loadings])
    (k, p), dtype = loadings.shape, loadings.dtype
    scores, scatter = jnp.zeros((k, n), dtype), jnp.full(k, 0.1, dtype)
    noise, spread = jnp.full(p, 0.5, dtype), jnp.ones(n, dtype)
    expected = _expected_loadings(loadings, noise, scatter, prior, extent)
    return Factors(
        scores, outer(scores), loadings, outer(loadings), noise, spread, expected, scatter
    )


def _expected_loadings(
    loadings: Float[Array, "k p"],
    noise: PerEnvironment,
    scatter: Float[Array, " k"],
    prior: Prior,
    extent: Extent,
) -> Float[Array, "k p"]:
    """The regression of the first loadings on a level, and of the first two on the means."""
    shape = extent.across(
        jnp.exp(prior.trend / 2 * jnp.log(noise / extent.mean_across(noise, 1))), 1
    )
    factor = jnp.arange(len(loadings))[:, None]
    level = jnp.where(factor == 1, shape * (loadings[1] @ shape) / (shape @ shape), 0)
    ridge = jnp.where(factor == 1, scatter[1] / _SLOPE_VARIANCE, 1e-3)
    slope = ((loadings - level) @ prior.means)[:, None] / (prior.means @ prior.means + ridge)
    return level + jnp.where((factor == 1) | (factor == 2), slope, 0) * prior.means


def residual_loadings(residuals: Matrix, count: int, extent: Extent) -> Float[Array, "count p"]:
    """The leading principal components of the residuals, to start further factors from."""
    n = extent.n
    if residuals.shape[1] > len(residuals):
        return eigh(residuals @ residuals.T)[1][:, :count].T @ residuals / n**0.5
    squares, vectors = eigh(residuals.T @ residuals / n)
    return (vectors * safe_sqrt(squares - _LEAST_NOISE**2))[:, :count].T


def fit_factors(
    y: Matrix,
    precision: Matrix,
    loadings: Float[Array, "factors p"],
    prior: Prior,
    sweeps: int,
    extent: Extent,
    terms: Array | None = None,
) -> Factors:
    """Update scores, loadings and variances in turn. `precision` is 0 in the holes.

    Write s_i for genotype i's scores, l_j for environment j's loadings, e_ij for the residual, E
    for a posterior mean, and w_ij = precision_ij / (noise_j spread_i). A sweep is

        Cov(s_i) = (I + sum_j w_ij E[l_j l_j'])^-1,   without factor 0
        E[s_i]   = Cov(s_i) sum_j w_ij E[l_j (y_ij - mean_j)]
        spread_i = (sum_j precision_ij E[e_ij^2] / noise_j + a) / (cells_i + a)
        Cov(l_j) = (F_j + sum_i w_ij E[s_i s_i'])^-1
        E[l_j]   = Cov(l_j) (F_j expected_j + sum_i w_ij E[s_i] y_ij)
        noise_j  = (sum_i precision_ij E[e_ij^2] / spread_i + b common) / (cells_j + b)

    where a and b are the prior's `genotype_cells` and `environment_cells`, F_j is the loadings'
    prior precision, and common is the harmonic mean of the noise. The spreads are scaled to a
    harmonic mean of 1. Given `terms`, any further factors are held at 0.
    """
    first = _start(loadings, prior, len(y), extent)
    k = len(first.loadings)
    factor = jnp.arange(k)[:, None]
    active = factor <= (k if terms is None else terms)
    first = first._replace(
        loadings=active * first.loadings, loading_moments=outer(active * first.loadings)
    )
    identity = jnp.eye(k, dtype=y.dtype)[..., None]
    weighted, squared = precision * y, precision * y * y
    row_cells, column_cells = ((precision > 0).sum(axis, dtype=y.dtype) for axis in (1, 0))

    @jax.checkpoint
    def sweep(old: Factors, _: None) -> tuple[Factors, None]:
        information = (_flat(old.loading_moments / old.noise) @ precision.T).reshape(k, k, -1)
        evidence = (old.loadings / old.noise) @ weighted.T
        covariance = inverse(information[1:, 1:] / old.spread + identity[1:, 1:])
        scores = (covariance * ((evidence[1:] - information[1:, 0]) / old.spread)).sum(1)
        scores = jnp.pad(scores, ((1, 0), (0, 0)), constant_values=1)
        score_moments = outer(scores) + jnp.pad(covariance, ((1, 0), (1, 0), (0, 0)))
        misfit = (
            squared @ (1 / old.noise)
            - 2 * (scores * evidence).sum(0)
            + (score_moments * information).sum((0, 1))
        )
        spread = (jnp.maximum(misfit, 0) + prior.genotype_cells) / (
            row_cells + prior.genotype_cells
        )
        spread *= extent.mean_across(1 / spread, 0)

        mean_noise = extent.mean_across(old.noise, 1)
        size = jnp.where(factor > 1, old.noise / mean_noise, 1)
        prior_precision = jnp.where(factor == 0, _MEAN_PRECISION, 1 / (old.scatter[:, None] * size))
        information = (_flat(score_moments / spread) @ precision).reshape(k, k, -1)
        evidence = (scores / spread) @ weighted
        covariance = inverse(information / old.noise + identity * prior_precision)
        covariance *= outer(active)
        loadings = (covariance * (evidence / old.noise + prior_precision * old.expected)).sum(1)
        moments = outer(loadings) + covariance

        expected = _expected_loadings(loadings, old.noise, old.scatter, prior, extent)
        deviation = jnp.square(loadings - expected) + diagonal(covariance)
        scatter = extent.across(deviation / size, 1).sum(1) + _PSEUDO_LOADINGS * 0.1 * mean_noise
        scatter /= extent.p + _PSEUDO_LOADINGS
        misfit = (
            (1 / spread) @ squared
            - 2 * (loadings * evidence).sum(0)
            + (moments * information).sum((0, 1))
        )
        pseudo = prior.environment_cells / extent.mean_across(1 / old.noise, 1)
        noise = (jnp.maximum(misfit, 0) + pseudo) / (column_cells + prior.environment_cells)
        noise += _LEAST_NOISE
        new = Factors(scores, score_moments, loadings, moments, noise, spread, expected, scatter)
        return new, None

    return lax.scan(sweep, first, length=sweeps)[0]
