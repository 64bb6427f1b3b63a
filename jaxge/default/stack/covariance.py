"""Genotypes as draws from one normal distribution, with a shrunk covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxge.arrays import lapack
from jaxge.arrays.shapes import Mask, Matrix, PerEnvironment, Scalar
from jaxge.core.extent import Extent
from jaxge.default.stack.factors import Factors
from jaxge.kernels.gaussian import Covariance, condition

# The cells' worth of weight that the model's variance of an environment has against the observed
# one. Tuned by trial, as were the stack's other priors (docs/model.md).
_PSEUDO_CELLS = 16


class _State(NamedTuple):
    """What the last sweep conditioned on and found, and what the next one will use."""

    mean: PerEnvironment
    covariance: Covariance
    weighted: Matrix
    next_mean: PerEnvironment
    next_covariance: Covariance


def structured_covariance(
    y: Matrix, precision: Matrix, base: Factors, extent: Extent
) -> Covariance:
    """What the model's prior expects, with each variance drawn toward the observed one."""
    specific = base.noise + jnp.square(base.loadings - base.expected)[1:].sum(0)
    shared = base.expected.T @ base.expected
    model = 0.999 * shared
    typical = extent.mean_across(specific + 0.001 * jnp.diag(shared), 1)
    model += typical * jnp.eye(len(specific), dtype=y.dtype)
    relative = jnp.diag(model) / extent.mean_across(jnp.diag(model), 1)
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
    extent: Extent,
) -> Matrix:
    """EM for the means and the covariance, which `pseudo_rows` pull toward `target`.

    Row i is N(mean, C), with `noise` as a further variance of its cells. With r_i its deviations
    from the mean, and P_i the inverse covariance of its observed cells, both 0 in the holes, a
    sweep is

        S    = n C + C (sum_i P_i r_i r_i' P_i - sum_i P_i) C
        C    <- (S + pseudo_rows target) / (n + pseudo_rows)
        mean <- mean + (sum_i P_i)^-1 sum_i P_i r_i

    S is the expected scatter of the complete rows. Row i is predicted as `mean + C P_i r_i`.
    """
    n, p = extent.n, y.shape[1]

    @jax.checkpoint
    def sweep(state: _State, _: None) -> tuple[_State, None]:
        mean, covariance = state.next_mean, state.next_covariance
        weighted, precision = condition(covariance, y - mean, observed, noise)
        scatter = n * covariance + covariance @ (weighted.T @ weighted - precision) @ covariance
        shrunk = ((scatter + scatter.T) / 2 + pseudo_rows * target) / (n + pseudo_rows)
        step = lapack.solve_definite(
            precision + 1e-3 * jnp.eye(p, dtype=y.dtype), weighted.sum(0)[:, None]
        )
        return _State(mean, covariance, weighted, mean + step[:, 0], shrunk), None

    first = base.loadings[0], target
    last = lax.scan(sweep, _State(*first, y, *first), length=sweeps)[0]
    return last.mean + last.weighted @ last.covariance
