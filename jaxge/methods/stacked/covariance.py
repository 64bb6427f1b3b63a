"""Genotypes as draws from one normal distribution, with a shrunk covariance."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxge.core import lapack
from jaxge.core.gaussian import Covariance, condition
from jaxge.core.shapes import Mask, Matrix, Scalar
from jaxge.methods.stacked.factors import Factors

_PSEUDO_CELLS = 16


def compound_symmetry(y: Matrix, precision: Matrix, base: Factors) -> Covariance:
    """One correlation between all environments, and variances shrunk toward 1."""
    cells = jnp.maximum((precision > 0).sum(0, dtype=y.dtype) - 1, 0)
    sd = jnp.sqrt(((precision * y * y).sum(0) + _PSEUDO_CELLS) / (cells + _PSEUDO_CELLS))
    first = base.loadings[1]
    correlation = 0.999 * jnp.square(first.mean()) / (jnp.square(first) + base.noise).mean()
    return sd[:, None] * sd * jnp.where(jnp.eye(len(sd), dtype=bool), 1, correlation)


def predict_by_covariance(
    y: Matrix,
    observed: Mask,
    noise: Matrix,
    base: Factors,
    target: Covariance,
    pseudo_rows: Scalar,
    sweeps: int,
) -> Matrix:
    """EM for the means and the covariance, which `pseudo_rows` pull toward `target`."""
    n, p = y.shape

    @jax.checkpoint
    def sweep(state: tuple, _: None) -> tuple[tuple, None]:
        mean, covariance, _ = state
        weighted, precision = condition(covariance, y - mean, observed, noise)
        fit = mean + weighted @ covariance
        scatter = n * covariance + covariance @ (weighted.T @ weighted - precision) @ covariance
        covariance = ((scatter + scatter.T) / 2 + pseudo_rows * target) / (n + pseudo_rows)
        step = lapack.solve_definite(
            precision + 1e-3 * jnp.eye(p, dtype=y.dtype), weighted.sum(0)[:, None]
        )
        return (mean + step[:, 0], covariance, fit), None

    return lax.scan(sweep, (base.loadings[0], target, y), length=sweeps)[0][2]
