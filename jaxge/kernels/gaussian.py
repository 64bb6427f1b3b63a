"""Solves with a covariance matrix restricted to each row's observed cells."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import axis_index, numerics
from jaxge.arrays.shapes import Mask, Matrix, Squares
from jaxge.arrays.sharding import sequential
from jaxge.kernels.definite import swept

Covariance = Float[Array, "p p"]


def inverse(matrix: Squares, eliminate_up_to: int = 8) -> Squares:
    """Inverses of positive definite matrices, with the batch as last axes.

    Small ones are inverted by the sweep operator. Larger ones go to LAPACK.
    """
    size = len(matrix)
    if size > eliminate_up_to:
        stack = jnp.moveaxis(matrix, (0, 1), (-2, -1))
        identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), stack.shape)
        return jnp.moveaxis(lapack.solve_definite(stack, identity), (-2, -1), (0, 1))
    return swept(matrix)[0]


class Conditioned(NamedTuple):
    """With P_i the inverse covariance of row i's observed cells: each P_i y_i, and sum P_i."""

    weighted: Matrix
    precision: Covariance


def condition(covariance: Covariance, y: Matrix, observed: Mask, noise: Matrix) -> Conditioned:
    """Condition each row on its observed cells, which have `noise` as further variance."""
    n, p = y.shape
    if p <= 16 or n * p**3 <= 4e6:
        return _all_at_once(covariance, y, observed, noise)
    return _by_size(covariance, y, observed, noise)


def _precisions(blocks: Squares, observed: Array, noise: Array) -> Squares:
    """The inverse of each row's observed block, with 0 in the rows and columns of its holes."""
    both = observed[:, None] & observed[None]
    on_diagonal = axis_index(both, 0) == axis_index(both, 1)
    padded = jnp.where(both, blocks, 0) + jnp.where(on_diagonal, jnp.where(observed, noise, 1), 0)
    return jnp.where(both, inverse(padded), 0)


def _all_at_once(covariance: Covariance, y: Matrix, observed: Mask, noise: Matrix) -> Conditioned:
    precisions = _precisions(covariance[..., None], observed.T, noise.T)
    return Conditioned((precisions * y.T[:, None]).sum(0).T, precisions.sum(2))


@jax.custom_jvp
@sequential
def _by_size(covariance: Covariance, y: Matrix, observed: Mask, noise: Matrix) -> Conditioned:
    """`condition` by solving only each row's observed block; rows are grouped by its size."""
    n, p = y.shape
    counts = observed.sum(1)
    order = jnp.argsort(counts)

    def add_rows(size: int, width: int, end: Array, state: tuple) -> tuple:
        start, weighted, precision = state
        place = start + jnp.arange(width)
        rows = order[jnp.minimum(place, n - 1)]
        columns = lax.top_k(observed[rows].astype(jnp.float32), size)[1].T
        real = observed[rows, columns] & (place < end)
        blocks = covariance[columns[:, None], columns[None]]
        inverses = _precisions(blocks, real, noise[rows, columns])
        weighted = weighted.at[rows, columns].add((inverses * y[rows, columns][:, None]).sum(0))
        return start + width, weighted, precision.at[columns[:, None], columns[None]].add(inverses)

    totals, start = (jnp.zeros_like(y), jnp.zeros_like(covariance)), (counts == 0).sum()
    for size in [*(2**k for k in range(3, (p - 1).bit_length())), p]:
        end = (counts <= size).sum()
        step = functools.partial(add_rows, size, max(1, 2048 // size**2), end)
        totals = lax.while_loop(lambda state, end=end: state[0] < end, step, (start, *totals))[1:]  # type: ignore[misc]
        start = end
    return Conditioned(*totals)


@_by_size.defjvp
@numerics
def _by_size_jvp(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    def row_by_row(covariance: Covariance, y: Matrix, observed: Mask, noise: Matrix) -> Conditioned:
        @jax.checkpoint
        def add_row(precision: Covariance, row: tuple) -> tuple[Covariance, Array]:
            of_row = _all_at_once(covariance, *(a[None] for a in row))
            return precision + of_row.precision, of_row.weighted[0]

        precision, weighted = lax.scan(add_row, jnp.zeros_like(covariance), (y, observed, noise))
        return Conditioned(weighted, precision)

    return jax.jvp(row_by_row, primals, tangents)
