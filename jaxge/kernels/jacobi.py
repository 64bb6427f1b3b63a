"""Cyclic Jacobi rotations on many small symmetric matrices, with the batch as last axis.

A rotation of rows and columns p and q zeroes a_pq. With g = (a_qq - a_pp) / 2, it has

    tangent = a_pq / (g + sign(g) sqrt(g^2 + a_pq^2)),    cosine = 1 / sqrt(1 + tangent^2)

A round rotates disjoint pairs at once, and a sweep is the rounds in which every pair meets. Sweeps
repeat until all entries off the diagonal are negligible.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.products import diagonal, transpose
from jaxge.arrays.shapes import Squares, Vectors


class _Packing(NamedTuple):
    """Indices for one round of rotations on an upper triangle stored as a vector."""

    rows: np.ndarray
    columns: np.ndarray
    slot: np.ndarray
    source: np.ndarray
    partner: np.ndarray
    pair: np.ndarray
    sign: np.ndarray
    rounds: int


@functools.cache
def _packing(size: int) -> _Packing:
    # Index k always pairs with k + size // 2; an odd one out rests. Between rounds the indices
    # move a place round a ring, so that each pair meets once in a turn of identical rounds.
    half = size // 2
    rows, columns = np.triu_indices(size)
    # The diagonal comes first, then the pairs' entries: the angles need only slices.
    paired = (rows + half == columns) & (rows < half)
    order = np.argsort(np.select([rows == columns, paired], [0, 1], 2), stable=True)
    rows, columns = rows[order], columns[order]
    slot = np.zeros((size, size), np.int32)
    slot[rows, columns] = slot[columns, rows] = np.arange(rows.size)
    ring = np.r_[
        size - 1 : size if size % 2 else 0, 1 - size % 2 : half, 2 * half - 1 : half - 1 : -1
    ]
    source = np.arange(size)
    source[ring] = np.roll(ring, 1)
    sign = np.select([source < half, source < 2 * half], [-1, 1], 0)
    pair = np.select([source < half, source < 2 * half], [source, source - half], half)
    return _Packing(rows, columns, slot, source, source - sign * half, pair, sign, len(ring))


def _pick(array: Array, index: np.ndarray) -> Array:
    return array.at[index.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


class _State(NamedTuple):
    """The packed matrix, the basis as turned so far, and the next round's angles.

    The angles are carried, or XLA would compute them again for every entry.
    """

    packed: Array
    turned: Array
    tangent: Array
    cosine: Array


def diagonalise(matrix: Squares, basis: Squares) -> tuple[Vectors, Squares]:
    """The eigenvalues, unsorted, and `basis` times the eigenvectors.

    `basis` has no rows if only the values are wanted. A converged lane gets exact
    identities from then on, so its answer does not depend on the others.
    """
    size, _, lanes = matrix.shape
    if size == 1:
        return matrix[0], basis
    half, angles = size // 2, (size + 1) // 2
    small = max(epsilon(matrix), 1e-14)
    rows, columns, slot, source, partner, pair, sign, rounds = _packing(size)
    zeroed = (source[rows] == partner[columns]) & (rows != columns)
    sign, survives, turning = (
        a.astype(matrix.dtype)[:, None] for a in (sign, ~zeroed, np.arange(angles) < half)
    )

    def matters(off: Array, first: Array, second: Array) -> Array:
        bound = small**2 * jnp.maximum(jnp.abs(first * second), small**2)
        if not len(basis):
            # An entry moves the values by only its square over their gap.
            least = jnp.minimum(jnp.abs(first), jnp.abs(second))
            bound += epsilon(matrix) * least * jnp.abs(first - second)
        return off * off > bound

    def with_angles(a: Array, v: Array) -> _State:
        first, second, off = a[:angles], a[half:size], a[size : size + angles] * turning
        gap = (second - first) / 2
        root = jnp.sqrt(gap * gap + off * off)
        tangent = jnp.where(matters(off, first, second), off, 0) / jnp.where(
            gap < 0, gap - root, gap + root + small**2
        )
        return _State(a, v, tangent, 1 / jnp.sqrt(1 + tangent * tangent))

    def rotate(_: Array, state: _State) -> _State:
        a, v, tangent, cosine = state

        def mix(row: np.ndarray) -> Array:
            entry = _pick(a, slot[row, source[columns]])
            other = _pick(a, slot[row, partner[columns]])
            return entry + sign[columns] * _pick(tangent, pair[columns]) * other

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
        return state[0] + 1, lax.fori_loop(0, rounds, rotate, state[1])

    norm = jnp.abs(diagonal(matrix)).max(0)
    scaled = (matrix * safe_divide(1, norm)).reshape(size * size, lanes)
    start = with_angles(_pick(scaled, rows * size + columns), transpose(basis))
    a, v, *_ = lax.while_loop(unfinished, sweep, (jnp.int32(0), start))[1]
    return a[:size] * norm, transpose(v)
