"""Positive definite matrices: inverse with log-determinant, Cholesky's factor, and rank."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxge.arrays import lapack
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import axis_index, epsilon, numerics, safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import namespace, replaced, scan, while_loop
from jaxge.arrays.products import outer, sandwich, transpose
from jaxge.arrays.shapes import PerLane, Squares

# Up to this size elimination is as fast as a call to LAPACK, and compiles sooner.
_ELIMINATED_UP_TO = 64


def inverse_and_logdet(
    matrix: Float[Array, "*batch m m"],
) -> tuple[Float[Array, "*batch m m"], Float[Array, "*batch"]]:
    """The inverse and the log-determinant of each matrix, from its Cholesky factor."""
    if namespace(matrix) is jnp:
        return _by_cholesky(matrix)
    xp: Any = np
    try:
        root = xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:  # JAX's answer to that
        return np.nan * matrix, np.nan * matrix[..., 0, 0]
    inverse = _inverse_root(root)
    return inverse.mT @ inverse, 2 * xp.log(xp.diagonal(root, 0, -2, -1)).sum(-1)


def _inverse_root(root: np.ndarray) -> Any:
    """Of a lower triangular matrix, by halves.

    SciPy has a routine for it, but also its own BLAS, whose waiting threads halve NumPy's speed.
    """
    if root.shape[-1] <= _ELIMINATED_UP_TO:
        return np.linalg.inv(root)
    top, low = np.s_[: root.shape[-1] // 2], np.s_[root.shape[-1] // 2 :]
    inverse = np.zeros_like(root)
    for half in (top, low):
        inverse[..., half, half] = _inverse_root(root[..., half, half])
    inverse[..., low, top] = -inverse[..., low, low] @ root[..., low, top] @ inverse[..., top, top]
    return inverse


@LastingJvp
def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    def one(a: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(a)
        inverse = lax.linalg.triangular_solve(
            root, jnp.eye(len(a), dtype=a.dtype), left_side=True, lower=True
        )
        return inverse.T @ inverse, 2 * jnp.log(jnp.diagonal(root)).sum()

    return jnp.vectorize(lapack.serial(numerics(one)), signature="(m,m)->(m,m),()")(matrix)


@_by_cholesky.defjvp
@numerics
def _by_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, logdet), (moved,) = _by_cholesky(*primals), tangents
    return (inverse, logdet), (-inverse @ moved @ inverse, (inverse * moved).sum((-2, -1)))


def cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower triangular L with L L' = matrix."""
    return lapack.serial_with_derivative(lambda a: [jnp.linalg.cholesky(a)])(matrix)[0]


def independent(gram: Float[Array, "m m"], sizes: Float[Array, " m"]) -> Bool[Array, " m"]:
    """Which columns of a Gram matrix are no combination of those before.

    Cholesky's elimination keeps a column if its pivot is more than rounding error on the scale of
    its entry in `sizes`. A size of 0 rules a column out.
    """
    xp = namespace(gram, sizes)

    def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        root, k = state
        pivot_row = gram[k] - root[:, k] @ root
        kept = (pivot_row[k] > epsilon(gram) ** 0.55 * sizes[k]) & (sizes[k] > 0)
        return replaced(root, k, pivot_row * safe_divide(1, safe_sqrt(kept * pivot_row[k]))), k + 1

    root = while_loop(lambda state: state[1] < len(gram), eliminate, (0 * gram, xp.int32(0)))[0]
    return xp.diagonal(root) > 0


def inverted(matrix: Squares) -> tuple[Squares, PerLane]:
    """`inverse_and_logdet` with the batch as last axes. In JAX, only a large one goes to LAPACK."""
    if (xp := namespace(matrix)) is not jnp:
        inverse, logdet = inverse_and_logdet(xp.moveaxis(matrix, (0, 1), (-2, -1)))
        return xp.ascontiguousarray(xp.moveaxis(inverse, (-2, -1), (0, 1))), logdet
    large = matrix.ndim == 2 and len(matrix) > _ELIMINATED_UP_TO
    return inverse_and_logdet(matrix) if large else _eliminated(matrix)


def swept(matrix: Squares) -> tuple[Squares, PerLane]:
    """The inverse and the log-determinant by the sweep operator, with the batch as last axes.

    That is Gauss-Jordan elimination on each diagonal entry in turn, and leaves minus the inverse.
    """
    row, column = axis_index(matrix, 0), axis_index(matrix, 1)

    # The pivot's row is carried, or XLA would work it out again for every entry.
    def with_pivot(a: Squares, k: Array | int) -> tuple[Array, ...]:
        pivot_row = jnp.where(row[:, 0] == k, -1, a[k])
        return a, pivot_row, pivot_row * (1 / a[k, k]), a[k, k]

    def sweep(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        a, pivot_row, scaled, pivot = state
        a = jnp.where((row == k) | (column == k), 0, a) - pivot_row[:, None] * scaled[None]
        return with_pivot(a, jnp.minimum(k + 1, len(a) - 1)), pivot

    last, pivots = lax.scan(sweep, with_pivot(matrix, 0), jnp.arange(len(matrix), dtype=jnp.uint32))
    return -last[0], jnp.log(pivots).sum(0)


_eliminated = LastingJvp(swept)


@_eliminated.defjvp
@numerics
def _eliminated_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, logdet), (moved,) = _eliminated(*primals), tangents
    return (inverse, logdet), (-sandwich(inverse, moved), (inverse * moved).sum((0, 1)))


def roots(matrix: Squares) -> Squares:
    """Cholesky's factors of small semi-definite matrices, with the batch as last axes."""
    xp = namespace(matrix)

    def eliminate(left: Squares, k: Array) -> tuple[Squares, Array]:
        pivot = xp.where(left[k, k] > 16 * epsilon(left) * matrix[k, k], left[k, k], 0)
        column = left[k] * safe_divide(1, safe_sqrt(pivot))
        return left - outer(column), column

    return transpose(scan(eliminate, matrix, xp.arange(len(matrix), dtype=xp.uint32))[1])
