"""The predictors that are stacked, each fitted to the same cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.core.numerics import safe_divide
from jaxge.core.shapes import Matrix
from jaxge.methods.stacked.covariance import compound_symmetry, predict_by_covariance
from jaxge.methods.stacked.factors import Factors, Prior, fit_factors, residual_loadings, start
from jaxge.methods.stacked.neighbours import predict_by_neighbours

SWEEPS = 30
_FURTHER_FACTORS = 4
_EQUAL_SPREAD = 1e6

# Each member's weight before the table has had its say.
PRIOR_WEIGHTS = {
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
    return [True, True, True, covariance, covariance, genotypes, genotypes, environments]


def column_means(y: Matrix, precision: Matrix) -> Array:
    """Weighted by precision; 0 for an empty column."""
    return safe_divide((precision * y).sum(0), precision.sum(0))


def one_factor(y: Matrix, precision: Matrix) -> Factors:
    """Shrunk joint regression, on a column-centred table."""
    first = start(jnp.full((1, y.shape[1]), 0.7, y.dtype), len(y))
    return fit_factors(y, precision, first, Prior(8, _EQUAL_SPREAD, 0), SWEEPS)


def several_factors(y: Matrix, precision: Matrix, base: Factors) -> Factors:
    """The two five-factor models, stacked: genotypes equally variable, then unequally."""
    residuals = jnp.minimum(precision, 1) * (y - base.fit)
    further = residual_loadings(residuals, min(_FURTHER_FACTORS, min(y.shape) - 1))
    first = start(jnp.concatenate([base.loadings[1:], further]), len(y))
    priors = Prior(*jnp.array([[12, 8], [_EQUAL_SPREAD, 10], [0, 1]], y.dtype))
    return jax.vmap(lambda prior: fit_factors(y, precision, first, prior, SWEEPS))(priors)


def fit_members(y: Matrix, precision: Matrix) -> Members:
    """Fit every member that is present. `precision` is 0 in the holes."""
    (n, p), observed = y.shape, precision > 0
    included = present(n, p)
    means = column_means(y, precision)
    y = jnp.where(observed, y - means, 0)

    base = one_factor(y, precision)
    residuals = jnp.where(observed, y - base.fit, 0)
    rich = several_factors(y, precision, base)
    rich_fits, variances = jax.vmap(lambda model: (model.fit, model.variance))(rich)
    fits = [base.fit[None], rich_fits]

    if included[3]:
        target = compound_symmetry(y, precision, base)
        noise = base.noise * jnp.maximum(safe_divide(1, precision) - 1, 0)

        def by_covariance(pseudo_rows: Array) -> Matrix:
            return predict_by_covariance(y, observed, noise, base, target, pseudo_rows, SWEEPS // 3)

        fits.append(lax.map(by_covariance, p * jnp.array([0.5, 3], y.dtype)))

    profiles = rich_fits[0] + jnp.minimum(precision, 1) * (y - rich_fits[0])
    profiles *= lax.rsqrt(jnp.square(profiles).mean(0) + 1e-6)
    if included[5]:
        starts = jnp.stack([base.fit, jnp.zeros_like(y)])
        kernels = jnp.array([[1.5, 4], [0.3, 0.08], [1, 0.5]], y.dtype)
        smooth = jax.vmap(predict_by_neighbours, (None, 0, None, 0, 0, 0))
        fits.append(starts + smooth(profiles, y - starts, precision, *kernels))
    if included[7]:
        sd = jnp.sqrt(base.noise)
        across = predict_by_neighbours(profiles.T, (residuals / sd).T, precision.T, 1.5, 0.4, 0)
        fits.append((base.fit + sd * across.T)[None])
    return Members(
        means + jnp.concatenate(fits), variances.mean(0), jax.tree.map(lambda a: a[0], rich)
    )
