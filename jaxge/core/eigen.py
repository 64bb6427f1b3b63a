"""Eigendecomposition of many small symmetric matrices, with the batch as last axes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxge.core import lapack, tuning
from jaxge.core.lanes import stackwise
from jaxge.core.numerics import axis_index, epsilon, numerics, safe_divide
from jaxge.core.products import linear, matmul, sandwich, transpose
from jaxge.core.shapes import Squares, Vectors


@jax.custom_jvp
def eigh(matrix: Squares) -> tuple[Vectors, Squares]:
    """Eigenvalues, largest first, and eigenvectors as columns.

    Tied eigenvalues contribute nothing to the vectors' derivative. Where that matters,
    differentiate the matrix function with `spectral` instead.
    """
    return _decompose(matrix, True)


@jax.custom_jvp
def eigvalsh(matrix: Squares) -> Vectors:
    """Eigenvalues, largest first."""
    return _decompose(matrix, False)[0]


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


def diagonal(matrix: Squares) -> Vectors:
    """The diagonal of each matrix."""
    size = matrix.shape[0]
    return matrix.reshape(size * size, *matrix.shape[2:])[:: size + 1]


def tied(values: Vectors) -> Array:
    """Which pairs of eigenvalues are too close to divide by their gap: (m, m, *lanes)."""
    size = jnp.abs(values[:, None]) + jnp.abs(values[None])
    return jnp.abs(values[:, None] - values[None]) <= epsilon(values) ** 0.6 * size


@functools.partial(jax.jit, static_argnums=1)
def _decompose(matrix: Squares, with_vectors: bool) -> tuple[Vectors, Squares]:
    size, lanes = matrix.shape[0], matrix.shape[2:]

    def on_stack(stack: Array) -> tuple[Array, Array]:
        merged = jnp.moveaxis(stack, 0, 2).reshape(size, size, -1)
        values, vectors = _on_lanes(merged, with_vectors)
        values = values.reshape(size, len(stack), *lanes)
        vectors = vectors.reshape(len(vectors), size, len(stack), *lanes)
        return jnp.moveaxis(values, 1, 0), jnp.moveaxis(vectors, 2, 0)

    return stackwise(on_stack)(matrix)


def _on_lanes(matrix: Squares, with_vectors: bool) -> tuple[Vectors, Squares]:
    size, _, lanes = matrix.shape
    choice = tuning.current()
    # In float32 the rotations are used more widely, because they are more accurate.
    single = matrix.dtype == jnp.float32
    if size > choice.jacobi_size * (1 + single) or (lanes < choice.jacobi_lanes and not single):
        values, vectors = jax.vmap(lapack.serial(jnp.linalg.eigh))(jnp.moveaxis(matrix, -1, 0))
        vectors = jnp.moveaxis(vectors, 0, -1)[:, ::-1]
        return values.T[::-1], vectors if with_vectors else vectors[:0]
    width = tuning.block_width(size * size, lanes)
    if lanes <= 2 * width:
        return _sorted(*_jacobi(matrix, with_vectors))
    padded = jnp.pad(matrix, ((0, 0), (0, 0), (0, -lanes % width)))
    blocks = jnp.moveaxis(padded.reshape(size, size, -1, width), 2, 0)
    found = lax.map(lambda block: _sorted(*_jacobi(block, with_vectors)), blocks)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], padded.shape[2])[..., :lanes],
        found,
    )


def _sorted(values: Vectors, vectors: Squares) -> tuple[Vectors, Squares]:
    """Order by counting comparisons, which is a few vector operations."""
    index = axis_index(values)
    mine, other = values[None], values[:, None]
    ahead = (other > mine) | ((other == mine) & (index[:, None] < index[None]))
    place = ahead.sum(0, dtype=jnp.int32)
    source = jnp.where(place[:, None] == index[None], index[:, None], 0).sum(0, dtype=jnp.int32)
    take = functools.partial(jnp.take_along_axis, mode="clip")
    return take(values, source, 0), take(vectors, source[None], 1) if len(vectors) else vectors


class _Packing(NamedTuple):
    """Indices for one round of rotations on an upper triangle stored as a vector."""

    rows: np.ndarray
    columns: np.ndarray
    slot: np.ndarray
    source: np.ndarray
    partner: np.ndarray


@functools.cache
def _packing(size: int) -> _Packing:
    # Index k always pairs with k + size/2. Between rounds all indices but one move a
    # place round a ring, so that each pair meets once in size - 1 identical rounds.
    half = size // 2
    rows, columns = np.triu_indices(size)
    # The diagonal comes first, then the pairs' entries: the angles need only slices.
    order = np.argsort(np.select([rows == columns, rows + half == columns], [0, 1], 2), stable=True)
    rows, columns = rows[order], columns[order]
    slot = np.zeros((size, size), np.int32)
    slot[rows, columns] = slot[columns, rows] = np.arange(rows.size)
    ring = np.r_[1:half, size - 1 : half - 1 : -1]
    source = np.arange(size)
    source[ring] = np.roll(ring, 1)
    return _Packing(rows, columns, slot, source, (source + half) % size)


def _pick(array: Array, index: np.ndarray) -> Array:
    return array.at[index.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _jacobi(matrix: Squares, with_vectors: bool) -> tuple[Vectors, Squares]:
    """Cyclic Jacobi rotations. A converged lane gets exact identities from then on."""
    wanted, _, lanes = matrix.shape
    size = wanted + wanted % 2
    half = size // 2
    small = max(epsilon(matrix), 1e-14)
    rows, columns, slot, source, partner = _packing(size)
    norm = jnp.abs(diagonal(matrix)).max(0)
    padded = jnp.pad(matrix * safe_divide(1, norm), ((0, size - wanted),) * 2 + ((0, 0),))
    sign = np.where(source < half, -1, 1).astype(matrix.dtype)[:, None]
    survives = (source[rows] != partner[columns]).astype(matrix.dtype)[:, None]

    def matters(off: Array, first: Array, second: Array) -> Array:
        return off * off > small**2 * jnp.maximum(jnp.abs(first * second), small**2)

    def rotate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, v = state
        first, second, off = a[:half], a[half:size], a[size : size + half]
        gap = (second - first) / 2
        root = jnp.sqrt(gap * gap + off * off)
        tangent = jnp.where(matters(off, first, second), off, 0) / jnp.where(
            gap < 0, gap - root, gap + root + small**2
        )
        cosine = lax.rsqrt(1 + tangent * tangent)
        pair = source % half

        def mix(row: np.ndarray) -> Array:
            own, other = _pick(a, slot[row, source[columns]]), _pick(a, slot[row, partner[columns]])
            return own + sign[columns] * _pick(tangent, pair[columns]) * other

        scale = survives * _pick(cosine, pair[rows]) * _pick(cosine, pair[columns])
        a = scale * (
            mix(source[rows]) + sign[rows] * _pick(tangent, pair[rows]) * mix(partner[rows])
        )
        turned = (sign * _pick(tangent, pair))[:, None] * _pick(v, partner)
        return a, _pick(cosine, pair)[:, None] * (_pick(v, source) + turned)

    def unfinished(state: tuple[Array, tuple[Array, Array]]) -> Array:
        count, (a, _) = state
        large = matters(a[size:], _pick(a, rows[size:]), _pick(a, columns[size:]))
        return (count < 30) & large.any()

    def sweep(state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        return state[0] + 1, lax.fori_loop(0, size - 1, lambda _, s: rotate(s), state[1])

    identity = jnp.eye(size, wanted if with_vectors else 0, dtype=matrix.dtype)[..., None]
    packed = _pick(padded.reshape(size * size, lanes), rows * size + columns)
    start = (packed, jnp.broadcast_to(identity, (*identity.shape[:2], lanes)))
    _, (a, v) = lax.while_loop(unfinished, sweep, (jnp.int32(0), start))
    return a[:wanted] * norm, transpose(v[:wanted])
