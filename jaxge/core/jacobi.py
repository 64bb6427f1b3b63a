"""Cyclic Jacobi rotations on many small symmetric matrices, with the batch as last axis."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxge.core.numerics import epsilon, safe_divide
from jaxge.core.products import diagonal, transpose
from jaxge.core.shapes import Squares, Vectors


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


class _State(NamedTuple):
    """The next round's angles are carried, or XLA would compute them again for every entry."""

    packed: Array
    turned: Array
    tangent: Array
    cosine: Array


def diagonalise(matrix: Squares, basis: Squares) -> tuple[Vectors, Squares]:
    """The eigenvalues, unsorted, and `basis` times the eigenvectors.

    `basis` has no rows if only the values are wanted. A converged lane gets exact
    identities from then on, so its answer does not depend on the others.
    """
    wanted, _, lanes = matrix.shape
    size = wanted + wanted % 2
    half = size // 2
    small = max(epsilon(matrix), 1e-14)
    rows, columns, slot, source, partner = _packing(size)
    pair = source % half
    sign = np.where(source < half, -1, 1).astype(matrix.dtype)[:, None]
    survives = (source[rows] != partner[columns]).astype(matrix.dtype)[:, None]

    def matters(off: Array, first: Array, second: Array) -> Array:
        bound = small**2 * jnp.maximum(jnp.abs(first * second), small**2)
        if not len(basis):
            # An entry moves the values by only its square over their gap.
            least = jnp.minimum(jnp.abs(first), jnp.abs(second))
            bound += epsilon(matrix) * least * jnp.abs(first - second)
        return off * off > bound

    def with_angles(a: Array, v: Array) -> _State:
        first, second, off = a[:half], a[half:size], a[size : size + half]
        gap = (second - first) / 2
        root = jnp.sqrt(gap * gap + off * off)
        tangent = jnp.where(matters(off, first, second), off, 0) / jnp.where(
            gap < 0, gap - root, gap + root + small**2
        )
        return _State(a, v, tangent, 1 / jnp.sqrt(1 + tangent * tangent))

    def rotate(_: Array, state: _State) -> _State:
        a, v, tangent, cosine = state

        def mix(row: np.ndarray) -> Array:
            own, other = _pick(a, slot[row, source[columns]]), _pick(a, slot[row, partner[columns]])
            return own + sign[columns] * _pick(tangent, pair[columns]) * other

        scale = survives * _pick(cosine, pair[rows]) * _pick(cosine, pair[columns])
        other = sign[rows] * _pick(tangent, pair[rows]) * mix(partner[rows])
        turned = (sign * _pick(tangent, pair))[:, None] * _pick(v, partner)
        v = _pick(cosine, pair)[:, None] * (_pick(v, source) + turned)
        return with_angles(scale * (mix(source[rows]) + other), v)

    def unfinished(state: tuple[Array, _State]) -> Array:
        count, (a, *_) = state
        large = matters(a[size:], _pick(a, rows[size:]), _pick(a, columns[size:]))
        return (count < 30) & large.any()

    def sweep(state: tuple[Array, _State]) -> tuple[Array, _State]:
        return state[0] + 1, lax.fori_loop(0, size - 1, rotate, state[1])

    norm = jnp.abs(diagonal(matrix)).max(0)
    extra = (0, size - wanted)
    padded = jnp.pad(matrix * safe_divide(1, norm), (extra, extra, (0, 0)))
    packed = _pick(padded.reshape(size * size, lanes), rows * size + columns)
    start = with_angles(packed, jnp.pad(transpose(basis), (extra, (0, 0), (0, 0))))
    a, v, *_ = lax.while_loop(unfinished, sweep, (jnp.int32(0), start))[1]
    return a[:wanted] * norm, transpose(v[:wanted])
