"""Dense solves and SVDs that are safe to batch on a CPU.

jaxlib splits a batched LAPACK call across XLA's thread pool and waits inside that pool.
Once every thread waits in such a call, the program hangs; on two cores, two calls do it.
So on a CPU each matrix gets a call of its own. Use these instead of `jnp.linalg`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float

from jaxge.arrays import tuning
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import numerics, safe_divide
from jaxge.arrays.shapes import Matrix
from jaxge.arrays.sharding import sequential

Svd = tuple[Float[Array, "n k"], Float[Array, " k"], Float[Array, "k p"]]
# The primitives of JAX that a CPU hands to LAPACK.
DECOMPOSITIONS = frozenset(
    {"svd", "eigh", "eig", "qr", "geqrf", "geqp3", "householder_product", "cholesky", "lu"}
    | {"schur", "hessenberg", "tridiagonal", "triangular_solve"}
)


def serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` call `function` on one matrix at a time, if `Tuning.serial_lapack` is set.

    The result has no derivative.
    """
    return sequential(function) if tuning.current().serial_lapack else function


def serial_with_derivative(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`serial` for any function of arrays that closes over no tracer.

    The decompositions of a derivative depend only on the point, so they join the loop,
    and the linear part stays batched.
    """
    if not tuning.current().serial_lapack:
        return function
    looped = LastingJvp(lambda *arrays: serial(function)(*arrays))

    @looped.defjvp
    def linearised(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        at_point = functools.partial(jax.linearize, function)
        program, outline = jax.make_jaxpr(at_point, return_shape=True)(*primals)
        leaves = serial_with_derivative(jaxpr_as_fun(program))(*primals)
        value, push = jax.tree.unflatten(jax.tree.structure(outline), leaves)
        return value, push(*tangents)

    return looped


@functools.partial(jnp.vectorize, signature="(m,m),(m,k)->(m,k)")
def solve_definite(matrix: Float[Array, "... m m"], right: Float[Array, "... m k"]) -> Array:
    """A positive definite solve, with any batch as first axes."""

    def by_cholesky(a: Array, b: Array) -> Array:
        return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(a, symmetrize_input=False), True), b)

    def solve(_: object, b: Array) -> Array:
        return serial(by_cholesky)(lax.stop_gradient(matrix), b)

    return lax.custom_linear_solve(_times(matrix), right, solve, symmetric=True)


def solve_square(matrix: Float[Array, "m m"], right: Float[Array, " m"]) -> Array:
    """Solve `matrix @ x = right` for a matrix that need not be symmetric."""

    def with_matrix(a: Array) -> Callable[[object, Array], Array]:
        return lambda _, b: serial(jnp.linalg.solve)(lax.stop_gradient(a), b)

    return lax.custom_linear_solve(
        _times(matrix), right, with_matrix(matrix), with_matrix(matrix.T)
    )


def _times(matrix: Array) -> Callable[[Array], Array]:
    return functools.partial(jnp.matmul, matrix, precision=lax.Precision.HIGHEST)


@LastingJvp
def svd(a: Matrix) -> Svd:
    """The thin SVD. Tied and zero singular values add nothing to the vectors' derivative."""
    return serial(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)))(a)


@svd.defjvp
@numerics
def _svd_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Svd, Svd]:
    (u, d, vt), (da,) = svd(*primals), tangents
    inner = u.T @ da @ vt.T
    # As d^2 - d^2, a fused multiply-add would leave rounding error where there should be 0.
    gaps, inverse = safe_divide(1, (d - d[:, None]) * (d + d[:, None])), safe_divide(1, d)
    du = u @ (gaps * (inner * d + d[:, None] * inner.T)) + (da @ vt.T - u @ inner) * inverse
    dv = vt.T @ (gaps * (d[:, None] * inner + inner.T * d)) + (da.T @ u - vt.T @ inner.T) * inverse
    return (u, d, vt), (du, jnp.diagonal(inner), dv.T)


@LastingJvp
def singular_values(a: Matrix) -> Float[Array, " k"]:
    """The singular values of a matrix, largest first."""
    return serial(lambda a: jnp.linalg.svd(a, compute_uv=False))(a)


@singular_values.defjvp
def _singular_values_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    return jax.jvp(lambda a: svd(a)[1], primals, tangents)
