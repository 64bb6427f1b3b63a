"""Simulated replicas of a trial, given the same holes and imputed afresh."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxge.arrays.numerics import epsilon, safe_divide, safe_sqrt
from jaxge.arrays.sampling import normal_rows
from jaxge.arrays.shapes import Key, Matrix
from jaxge.default.problem import Problem
from jaxge.kernels.definite import cholesky

# Past this many environments, a wide table's rows are a smaller root of its covariance than
# Cholesky's factor.
_WIDE = 1024


def errors(
    method: Callable[[Matrix], tuple[Matrix, ...]],
    fit: Matrix,
    std_error: Matrix,
    problem: Problem,
    at_its_level: bool,
) -> Callable[[Key], Matrix]:
    """A way to draw a replica's errors, in units of its own standard errors.

    `method` takes a table to its fit and standard errors, as it took the problem's to these.
    """
    simulate = _like(fit, std_error, problem, at_its_level)

    def error(key: Key) -> Matrix:
        truth = simulate(key)
        again, expected = method(truth)
        return safe_divide(truth - again, expected)

    return error


def _like(
    fit: Matrix, std_error: Matrix, problem: Problem, at_its_level: bool
) -> Callable[[Key], Matrix]:
    """Tables whose genotypes are normal, with the completed table's covariance, shrunk.

    For a method that ignores the level they lie round 0, which spares float32 its digits.
    """
    x, relative = problem.x, problem.relative_weights()[0]
    seen = relative > 0
    has_row, has_column = seen.any(1, keepdims=True), seen.any(0)
    n, p = (jnp.maximum(has.sum(dtype=x.dtype), 1) for has in (has_row, has_column))
    inside = has_row & has_column

    y = jnp.where(inside, jnp.where(seen, x, fit), 0)
    levels = y.sum(0) / n
    y = inside * (y - levels)
    g = y.sum(1, keepdims=True) / p
    residuals = inside * (y - g)
    unknown = jnp.where(inside & ~seen, jnp.square(std_error), 0).sum(0)
    # A floor keeps the replicas of an exactly additive table from being all rounding error.
    floor = (
        epsilon(x) ** 0.5 * (jnp.square(y).sum() / n + epsilon(x) * jnp.square(levels).sum()) / p
    )
    # Each genotype of a replica is a random mixture of the real ones; a share is noise instead.
    share = p / (n + p)
    noise_variance = (
        share * jnp.square(residuals).sum(0) * p / jnp.maximum(p - 1, 1) + unknown
    ) / n + floor
    rows = jnp.concatenate([jnp.sqrt(1 - share) * y, jnp.sqrt(share) * g * has_column])
    if x.shape[1] <= max(len(x), _WIDE):
        ridge = (floor + jnp.finfo(x.dtype).tiny) * n * jnp.eye(x.shape[1], dtype=x.dtype)
        rows = cholesky(rows.T @ rows + ridge).T
    noise_sd = safe_sqrt(noise_variance * jnp.where(seen, (1 + safe_divide(1, relative)) / 2, 1))

    means = levels if at_its_level else levels - levels.sum() / p

    def simulate(key: Key) -> Matrix:
        normal = normal_rows(key, (len(x), max(len(rows), x.shape[1]), 2), x.dtype)
        mixture, noise = normal[:, : len(rows), 0], normal[:, : x.shape[1], 1]
        return means + mixture @ rows * lax.rsqrt(n) + noise_sd * noise

    return simulate
