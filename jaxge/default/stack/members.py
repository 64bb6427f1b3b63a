"""The predictors that are stacked, each fitted to the same cells."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import stack
from jaxge.arrays.shapes import Matrix, PerEnvironment
from jaxge.core.extent import Extent
from jaxge.default.stack.covariance import predict_by_covariance, structured_covariance
from jaxge.default.stack.factors import Factors, Prior, fit_factors, residual_loadings
from jaxge.default.stack.neighbours import predict_by_neighbours

# The priors here were tuned by trial, on the trials that docs/model.md names.
SWEEPS = 30  # fixed, with no stop rule: the count is part of the method
_FURTHER_FACTORS = 4  # beyond the first, in the five-factor models
_EQUAL_SPREAD = 1e6  # so many pseudo-cells that every genotype's spread stays at 1
_LEAST_LEVEL_VARIANCE = 0.05  # added to the variance of the environments' means, to standardise

# Each member's weight before the table has had its say.
PRIOR_WEIGHTS = {
    "joint regression": 1,
    "one factor": 1,
    "five factors": 2,
    "five factors, unequal genotypes": 2,
    "covariance, light shrinkage": 1,
    "covariance, heavy shrinkage": 1,
    "similar genotypes, residuals": 1,
    "similar genotypes, values": 1,
    "similar environments": 1,
}


class Members(NamedTuple):
    """Each member's predictions, the predictive variance, and the five-factor model."""

    fits: Float[Array, "members n p"]
    variance: Matrix
    model: Factors


def present(n: int, p: int) -> list[bool]:
    """Which members a table of this size gets. Some cost the cube of a side."""
    covariance = p <= min(max(n, 100), 1000)
    genotypes, environments = (
        side <= 200 and other * side**3 <= 2e8 for side, other in ((n, p), (p, n))
    )
    return [True, True, True, True, covariance, covariance, genotypes, genotypes, environments]


def same_for_smaller(n: int, p: int) -> bool:
    """Whether every table that fits this shape gets the same members and folds."""
    return all(present(n, p)) and all(present(2, p))


def column_means(y: Matrix, precision: Matrix) -> Array:
    """Each column's mean, weighted by precision; 0 for an empty column."""
    return safe_divide((precision * y).sum(0), precision.sum(0))


def simple_model(y: Matrix, precision: Matrix, index: PerEnvironment, extent: Extent) -> Factors:
    """Shrunk joint regression on a column-centred table. An index of zeros leaves one factor."""
    loadings = stack([jnp.full_like(index, 0.7), 0.3 * index])
    return fit_factors(y, precision, loadings, Prior(8, _EQUAL_SPREAD, 0, index), SWEEPS, extent)


def factor_models(
    y: Matrix, precision: Matrix, levels: PerEnvironment, extent: Extent
) -> tuple[Factors, Factors]:
    """The simple models and the five-factor ones. Of each pair, the first regresses on `levels`."""
    centred = extent.across(levels - extent.mean_across(levels, 1), 1)
    # Means that hardly differ are mostly noise, and are not blown up to unit variance.
    index = centred * lax.rsqrt(extent.mean_across(jnp.square(centred), 1) + _LEAST_LEVEL_VARIANCE)
    indices = stack([index, jnp.zeros_like(index)])
    simple = jax.vmap(lambda index: simple_model(y, precision, index, extent))(indices)

    residuals = jnp.minimum(precision, 1) * (y - _member(simple, 1).fit)
    further = residual_loadings(residuals, min(_FURTHER_FACTORS, min(y.shape) - 1), extent)
    regressing = jnp.concatenate([simple.loadings[0, 1:], further[:-1]])
    starts = stack([regressing, jnp.concatenate([simple.loadings[1, 1:2], further])])
    cells, genotype_cells, trend = jnp.array([[12, 8], [_EQUAL_SPREAD, 10], [0, 1]], y.dtype)
    priors = Prior(cells, genotype_cells, trend, indices)
    # A table has no more factors than its shorter side, however it is padded.
    terms = extent.short if extent.padded else None
    rich = jax.vmap(
        lambda first, prior: fit_factors(y, precision, first, prior, SWEEPS, extent, terms)
    )(starts, priors)
    return simple, rich


def _member(models: Factors, number: int) -> Factors:
    return jax.tree.map(lambda a: a[number], models)


def fit_members(y: Matrix, precision: Matrix, levels: PerEnvironment, extent: Extent) -> Members:
    """Fit every member that is present to `y + levels`. `precision` is 0 in the holes."""
    (n, p), observed = y.shape, precision > 0
    *_, has_covariance, has_genotypes, _, has_environments = present(n, p)
    means = column_means(y, precision)
    y = jnp.where(observed, y - means, 0)

    simple, rich = factor_models(y, precision, levels + means, extent)
    base = _member(simple, 1)
    rich_fits, variances = jax.vmap(lambda model: (model.fit, model.variance))(rich)
    fits = [jax.vmap(lambda model: model.fit)(simple), rich_fits]

    if has_covariance:
        noise = base.noise * jnp.maximum(safe_divide(1, precision) - 1, 0)

        def by_covariance(setting: tuple[Factors, Array]) -> Matrix:
            model, pseudo_rows = setting
            target = structured_covariance(y, precision, model, extent)
            return predict_by_covariance(
                y, observed, noise, model, target, pseudo_rows, SWEEPS // 3, extent
            )

        fits.append(lax.map(by_covariance, (simple, extent.p * jnp.array([0.5, 3], y.dtype))))

    profiles = rich_fits[0] + jnp.minimum(precision, 1) * (y - rich_fits[0])
    profiles = extent.only(profiles * lax.rsqrt(extent.mean(jnp.square(profiles), 0) + 1e-6))
    if has_genotypes:
        starts = stack([base.fit, jnp.zeros_like(y)])
        kernels = jnp.array([[1.5, 4], [0.3, 0.08], [1, 0.5]], y.dtype)
        smooth = jax.vmap(
            functools.partial(predict_by_neighbours, extent=extent), (None, 0, None, 0, 0, 0)
        )
        fits.append(starts + smooth(profiles, y - starts, precision, *kernels))
    if has_environments:
        sd = jnp.sqrt(base.noise)
        residuals = jnp.where(observed, y - base.fit, 0) / sd
        across = predict_by_neighbours(
            profiles.T, residuals.T, precision.T, 1.5, 0.4, 0, extent.flipped
        )
        fits.append((base.fit + sd * across.T)[None])
    return Members(means + jnp.concatenate(fits), variances.mean(0), _member(rich, 0))
