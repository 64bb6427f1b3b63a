"""Positive definite matrices: inverse with log-determinant, Cholesky's factor, and rank."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxge.arrays import lapack
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import epsilon, numerics, safe_divide


@LastingJvp
def inverse_and_logdet(
    matrix: Float[Array, "*batch m m"],
) -> tuple[Float[Array, "*batch m m"], Float[Array, "*batch"]]:
    """The inverse and the log-determinant of each matrix, from its Cholesky factor."""

    def one(a: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(a)
        inverse = lax.linalg.triangular_solve(
            root, jnp.eye(len(a), dtype=a.dtype), left_side=True, lower=True
        )
        return inverse.T @ inverse, 2 * jnp.log(jnp.diagonal(root)).sum()

    return jnp.vectorize(lapack.serial(numerics(one)), signature="(m,m)->(m,m),()")(matrix)


@inverse_and_logdet.defjvp
@numerics
def _inverse_and_logdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, logdet), (moved,) = inverse_and_logdet(*primals), tangents
    return (inverse, logdet), (-inverse @ moved @ inverse, (inverse * moved).sum((-2, -1)))


def cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower triangular L with L L' = matrix."""
    return lapack.serial_with_derivative(lambda a: [jnp.linalg.cholesky(a)])(matrix)[0]


def independent(gram: Float[Array, "m m"], sizes: Float[Array, " m"]) -> Bool[Array, " m"]:
    """Which columns of a Gram matrix are no combination of those before.

    Gaussian elimination keeps a column if its pivot is more than rounding error on the scale of its
    entry in `sizes`. A size of 0 rules a column out.
    """

    def eliminate(left: Array, k: Array) -> tuple[Array, Array]:
        kept = (left[k, k] > epsilon(gram) ** 0.55 * sizes[k]) & (sizes[k] > 0)
        return left - jnp.outer(left[k], left[k]) * safe_divide(1, kept * left[k, k]), kept

    return lax.scan(eliminate, gram, jnp.arange(len(gram)))[1]
