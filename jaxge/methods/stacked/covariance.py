"""Genotypes as draws from one normal distribution, with a shrunk covariance."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxge.core import lapack
from jaxge.core.gaussian import Covariance, condition
from jaxge.core.shapes import Mask, Matrix, Scalar
from jaxge.methods.stacked.factors import Factors

_PSEUDO_CELLS = 16


def structured_covariance(y: Matrix, precision: Matrix, base: Factors) -> Covariance:
    """What the model's prior expects, with each variance drawn toward the observed one."""
    own = base.noise + jnp.square(base.loadings - base.expected)[1:].sum(0)
    shared = base.expected.T @ base.expected
    model = 0.999 * shared + (own + 0.001 * jnp.diag(shared)).mean() * jnp.eye(
        len(own), dtype=y.dtype
    )
    relative = jnp.diag(model) / jnp.diag(model).mean()
    cells = jnp.maximum((precision > 0).sum(0, dtype=y.dtype) - 1, 0)
    variance = ((precision * y * y).sum(0) + _PSEUDO_CELLS * relative) / (cells + _PSEUDO_CELLS)
    scale = jnp.sqrt(variance / jnp.diag(model))
    return scale[:, None] * scale * model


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
