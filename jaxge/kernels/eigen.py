"""Eigendecomposition of many small symmetric matrices, with the batch as last axes."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays import lapack, tuning
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.lanes import batch_size, stackwise
from jaxge.arrays.numerics import axis_index, epsilon, numerics, safe_divide
from jaxge.arrays.products import diagonal, linear, matmul, sandwich, transpose
from jaxge.arrays.shapes import Squares, Vectors
from jaxge.kernels.jacobi import diagonalise


@LastingJvp
def eigh(matrix: Squares) -> tuple[Vectors, Squares]:
    """Eigenvalues, largest first, and eigenvectors as columns.

    Tied eigenvalues contribute nothing to the vectors' derivative. Where that matters,
    differentiate the matrix function with `spectral` instead.
    """
    return _decompose(matrix, None, True)


@LastingJvp
def eigvalsh(matrix: Squares) -> Vectors:
    """Eigenvalues, largest first."""
    return _decompose(matrix, None, False)[0]


def eigh_near(matrix: Squares, near: Squares | None) -> tuple[Vectors, Squares]:
    """`eigh`, which takes fewer rotations given the vectors of a similar matrix.

    It has a derivative only if `near` is None.
    """
    return eigh(matrix) if near is None else _decompose(matrix, near, True)


def first_basis(size: int, like: Array, *lanes: int) -> Squares | None:
    """A first `near` for `eigh_near`, or None where carrying one would not pay."""
    # In float32, vectors that are turned again and again drift from orthogonal.
    if size > tuning.current().jacobi_size or like.dtype != jnp.float64 or math.prod(lanes) == 1:
        return None
    identity = jnp.eye(size, dtype=like.dtype).reshape(size, size, *[1] * len(lanes))
    return jnp.broadcast_to(identity, (size, size, *lanes))


@eigh.defjvp
@numerics
def _eigh_jvp(primals: tuple[Squares], tangents: tuple[Squares]) -> tuple[tuple, tuple]:
    values, vectors = eigh(*primals)
    rotated = sandwich(vectors, tangents[0])
    gaps = jnp.where(tied(values), 0, values[None] - values[:, None])
    turned = linear(functools.partial(matmul, vectors), rotated * safe_divide(1, gaps))
    return (values, vectors), (diagonal(rotated), turned)


@eigvalsh.defjvp
@numerics
def _eigvalsh_jvp(primals: tuple[Squares], tangents: tuple[Squares]) -> tuple[Vectors, Vectors]:
    values, vectors = eigh(*primals)
    return values, diagonal(sandwich(vectors, tangents[0]))


def tied(values: Vectors) -> Array:
    """Which pairs of eigenvalues are too close to divide by their gap: (m, m, *lanes)."""
    size = jnp.abs(values[:, None]) + jnp.abs(values[None])
    return jnp.abs(values[:, None] - values[None]) <= epsilon(values) ** 0.6 * size


@functools.partial(jax.jit, static_argnums=2)
def _decompose(
    matrix: Squares, near: Squares | None, with_vectors: bool
) -> tuple[Vectors, Squares]:
    size, lanes = matrix.shape[0], matrix.shape[2:]

    def on_stack(stack: tuple[Array, Array | None]) -> tuple[Array, Array]:
        count = batch_size(stack)

        def merge(a: Array) -> Squares:
            spread = jnp.broadcast_to(a, (count, *a.shape[1:]))
            return jnp.moveaxis(spread, 0, 2).reshape(size, size, -1)

        merged, basis = jax.tree.map(merge, stack)
        values, vectors = _on_lanes(merged, basis, with_vectors)
        values = values.reshape(size, count, *lanes)
        vectors = vectors.reshape(len(vectors), size, count, *lanes)
        return jnp.moveaxis(values, 1, 0), jnp.moveaxis(vectors, 2, 0)

    return stackwise(on_stack)((matrix, near))


def _on_lanes(matrix: Squares, near: Squares | None, with_vectors: bool) -> tuple[Vectors, Squares]:
    """Decompose by LAPACK if the matrices are large or few, and else by Jacobi rotations."""
    size, _, lanes = matrix.shape
    choice, symbolic = tuning.current(), jax.export.is_symbolic_dim(lanes)
    few = not symbolic and lanes < choice.jacobi_lanes
    # In float32 the rotations are used more widely, because they are more accurate.
    single = matrix.dtype == jnp.float32
    if size > choice.jacobi_size * (1 + single) or (few and not single):
        values, vectors = jax.vmap(lapack.serial(jnp.linalg.eigh))(jnp.moveaxis(matrix, -1, 0))
        vectors = jnp.moveaxis(vectors, 0, -1)[:, ::-1]
        return values.T[::-1], vectors if with_vectors else vectors[:0]

    def rotated(block: tuple[Squares, Squares | None]) -> tuple[Vectors, Squares]:
        part, basis = block
        if basis is not None:
            return _sorted(*diagonalise(matmul(transpose(basis), matmul(part, basis)), basis))
        identity = jnp.eye(size if with_vectors else 0, size, dtype=part.dtype)
        return _sorted(*diagonalise(part, identity[..., None].repeat(part.shape[2], 2)))

    if symbolic or lanes <= 2 * (width := tuning.block_width(size * size, lanes)):
        return rotated((matrix, near))
    blocks = -(-lanes // width)

    def split(a: Squares) -> Array:
        padded = jnp.pad(a, ((0, 0), (0, 0), (0, blocks * width - lanes)))
        return jnp.moveaxis(padded.reshape(size, size, blocks, width), 2, 0)

    by_block = lax.map(rotated, jax.tree.map(split, (matrix, near)))
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], blocks * width)[..., :lanes],
        by_block,
    )


def _sorted(values: Vectors, vectors: Squares) -> tuple[Vectors, Squares]:
    """Order by counting comparisons, which is a few vector operations."""
    index = axis_index(values)
    mine, other = values[None], values[:, None]
    ahead = (other > mine) | ((other == mine) & (index[:, None] < index[None]))
    place = ahead.sum(0, dtype=jnp.int32)
    if tuning.tiled():
        moved = place[:, None] == index[None]
        turned = jnp.where(moved, vectors[:, :, None], 0).sum(1) if len(vectors) else vectors
        return jnp.where(moved, values[:, None], 0).sum(0), turned
    source = jnp.where(place[:, None] == index[None], index[:, None], 0).sum(0, dtype=jnp.int32)
    take = functools.partial(jnp.take_along_axis, mode="clip")
    return take(values, source, 0), take(vectors, source[None], 1) if len(vectors) else vectors
