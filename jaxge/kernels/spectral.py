"""Functions of a matrix's spectrum, with derivatives that survive ties and zeros.

A *gain* is `gain(eigenvalues, params) -> weights`, both of shape (m, *lanes). The
derivative of V diag(gain) V' is taken by divided differences of the gain
(Daleckii and Krein), never through the eigenvectors.

For A = V diag(x) V', gains g and B = V' dA V, that derivative is V M V', where

    M_kl = B_kl (g_k - g_l) / (x_k - x_l)

off the diagonal, and M_kk is the change of g_k when the eigenvalues move by the diagonal of B.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxge.arrays import tuning
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import axis_index, epsilon, numerics, safe_divide
from jaxge.arrays.products import diagonal, fused_sum, gram, matmul, sandwich, transpose
from jaxge.arrays.shapes import PerLane, PyTree, Squares, Tables, Vectors
from jaxge.core.extent import Extent
from jaxge.kernels.eigen import eigh, tied

Gain = Callable[[Vectors, PyTree], Vectors]


class Level(NamedTuple):
    """The mean that was taken out of each table, and the cells it was taken from."""

    mean: PerLane
    extent: Extent


def leading(values: Vectors, rank: Array) -> Vectors:
    """The gain of a truncated SVD: 1 for the first `rank` terms, 0 for the rest."""
    return (axis_index(values) < rank).astype(values.dtype)


@functools.partial(LastingJvp, nondiff_argnums=(0,))
def matrix_function(gain: Gain, matrix: Squares, params: PyTree) -> Squares:
    """V diag(gain(eigenvalues)) V'."""
    values, vectors = eigh(matrix)
    return matmul(vectors * gain(values, params)[None], transpose(vectors))


@matrix_function.defjvp
@numerics
def _matrix_function_jvp(gain: Gain, primals: tuple, tangents: tuple) -> tuple[Squares, Squares]:
    (matrix, params), (moved, moved_params) = primals, tangents
    values, vectors = eigh(matrix)
    rotated = sandwich(vectors, moved)
    weights, d_weights = jax.jvp(gain, (values, params), (diagonal(rotated), moved_params))
    inner = _divided_differences(gain, values, params) * rotated + _as_diagonal(d_weights)
    value = matmul(vectors * weights[None], transpose(vectors))
    return value, sandwich(transpose(vectors), inner)


@functools.partial(LastingJvp, nondiff_argnums=(0,))
def bilinear(gain: Gain, matrix: Squares, left: Vectors, right: Vectors, params: PyTree) -> Array:
    """left' V diag(gain(eigenvalues)) V' right, of shape (*lanes)."""
    values, vectors = eigh(matrix)
    return (_into(vectors, left) * _into(vectors, right) * gain(values, params)).sum(0)


@bilinear.defjvp
@numerics
def _bilinear_jvp(gain: Gain, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The gradient is formed here, so that each later product costs only m^2.
    (matrix, left, right, params), (d_matrix, d_left, d_right, d_params) = primals, tangents
    values, vectors = eigh(matrix)
    a, b = _into(vectors, left), _into(vectors, right)
    weights, pullback = jax.vjp(lambda v: gain(v, params), values)
    inner = _divided_differences(gain, values, params) * a[:, None] * b[None]
    slope = matmul(matmul(vectors, inner + _as_diagonal(pullback(a * b)[0])), transpose(vectors))
    _, d_weights = jax.jvp(lambda q: gain(values, q), (params,), (d_params,))
    back = transpose(vectors)
    along = _into(back, weights * b) * d_left + _into(back, weights * a) * d_right
    tangent = (slope * d_matrix).sum((0, 1)) + (along + a * b * d_weights).sum(0)
    return (a * b * weights).sum(0), tangent


def _into(vectors: Squares, x: Vectors) -> Vectors:
    """The coordinates V'x of a vector."""
    return fused_sum(vectors * x[:, None], 0)


def _as_diagonal(values: Vectors) -> Squares:
    index = axis_index(values)
    return jnp.where(index[:, None] == index[None], values[None], 0)


def _divided_differences(gain: Gain, values: Vectors, params: PyTree) -> Squares:
    """(g_k - g_l) / (v_k - v_l) off the diagonal, and its limit at ties."""
    weights, push = jax.linearize(lambda v: gain(v, params), values)
    index = axis_index(values)
    # slopes[l, k] is the derivative of gain k in eigenvalue l.
    slopes = jax.vmap(push)(_as_diagonal(jnp.ones_like(values)))
    limit = diagonal(slopes)[None] - slopes
    close = tied(values)
    gaps = jnp.where(close, 1, values[:, None] - values[None])
    ratio = jnp.where(
        close, (limit + transpose(limit)) / 2, (weights[:, None] - weights[None]) / gaps
    )
    return jnp.where(index[:, None] == index[None], 0, ratio)


def low_rank(y: Tables, gain: Gain, params: PyTree, level: Level | None = None) -> Tables:
    """U diag(gain(d^2) d) V' from the SVD of each table, through its smaller Gram matrix.

    With `level`, it is the fit to `y + level`, less `level`.
    """
    loss = functools.partial(_loss, gain, _rounding(y))
    products, remove = _removal(y, level)
    return remove(matrix_function(loss, products, params))


def _loss(gain: Gain, rounding: float, values: Vectors, params: PyTree) -> Vectors:
    """1 - gain: the share of each term that the fit drops. Rounding error is dropped whole."""
    noise = values <= rounding
    return jnp.where(noise, 1, 1 - gain(jnp.where(noise, 0, values), params))


def first_term(y: Tables, level: Level | None = None) -> Tables:
    """`low_rank` at rank one, several times faster."""
    if min(y.shape[:2]) > tuning.current().jacobi_size:
        return low_rank(y, leading, jnp.ones((), y.dtype), level)
    products, remove = _removal(y, level)
    return remove(_all_but_first(_rounding(y), products))


def _rounding(y: Tables) -> float:
    """Squared singular values below this are rounding error, in standard units."""
    return epsilon(y) * max(y.shape[:2]) / 8


def _removal(y: Tables, level: Level | None) -> tuple[Squares, Callable[[Squares], Tables]]:
    """Y'Y, and the function that takes a matrix M to Y - Y M, on whichever side is smaller."""
    if y.shape[1] > y.shape[0]:
        products, remove = _removal(transpose(y), level and Level(level.mean, level.extent.flipped))
        return products, lambda dropped: transpose(remove(dropped))
    if level is None:
        return gram(y), lambda dropped: y - matmul(y, dropped)
    # A reflection gathers the level into one column, so it costs the others no digits.
    mean, extent = level
    first = (axis_index(y, 1) == 0) & (extent.rows(y) if extent.padded else True)
    a = _reflect(y, extent) - jnp.where(first, mean * extent.p**0.5, 0)
    return gram(a), lambda dropped: y - _reflect(matmul(a, dropped), extent)


@functools.partial(LastingJvp, nondiff_argnums=(0,))
def _all_but_first(rounding: float, matrix: Squares) -> Squares:
    """I - v v' for the leading eigenvector v, by squaring the matrix until it is v v'."""

    def square(state: tuple[Array, Squares, Array]) -> tuple[Array, Squares, Array]:
        count, power, settled = state
        squared = gram(power)
        trace = diagonal(squared).sum(0)
        power = jnp.where(settled, power, squared * (1 / trace))
        return count + 1, power, settled | ~(1 - trace > epsilon(matrix) ** 0.5)

    size = diagonal(matrix).sum(0)
    noise = size <= rounding
    start = (jnp.int32(0), matrix * jnp.where(noise, 0, 1 / size), noise)
    _, power, _ = lax.while_loop(lambda s: (s[0] < 48) & ~s[2].all(), square, start)
    index = axis_index(size[None].repeat(len(matrix), 0))
    same = index[:, None] == index[None]
    # 1 - v_k^2 is summed from the other squares, which does not cancel.
    rest = jnp.where(noise, 1, fused_sum(jnp.where(same, 0, diagonal(power)[:, None]), 0))
    return jnp.where(same, rest[None], -power)


@_all_but_first.defjvp
@numerics
def _all_but_first_jvp(rounding: float, primals: tuple, tangents: tuple) -> tuple[Squares, Squares]:
    def loss(values: Vectors, params: PyTree) -> Vectors:
        return jnp.where(values <= rounding, 1, 1 - leading(values, jnp.ones((), values.dtype)))

    return jax.jvp(lambda matrix: matrix_function(loss, matrix, ()), primals, tangents)


def _reflect(y: Tables, extent: Extent) -> Tables:
    """Each row times the Householder reflection that takes (1, ..., 1) to -sqrt(p) e_1."""
    # Without padding, this is NumPy's arithmetic, done once.
    index, root = np.arange(y.shape[1]).reshape(1, -1, *[1] * (y.ndim - 2)), extent.p**-0.5
    normal = jnp.asarray(((index < extent.p) * root + (index == 0)) * (1 + root) ** -0.5, y.dtype)
    return y - fused_sum(y * normal, 1, keepdims=True) * normal


def above_rounding(values: Vectors) -> Array:
    """Which eigenvalues of a Gram matrix are distinguishable from zero."""
    return values > 8 * len(values) * epsilon(values) * values.sum(0)


def share_before(sizes: Vectors) -> Vectors:
    """For each term, the share of the total that the terms before it hold."""
    # As a product, because XLA would fuse a sum with its users and no longer vectorise it.
    earlier = np.tri(len(sizes), k=-1, dtype=sizes.dtype)
    before = jnp.tensordot(earlier, sizes, 1, precision=lax.Precision.HIGHEST)
    return before * safe_divide(1, sizes.sum(0))


def correlation(scatter: Squares) -> Squares:
    """A centred Gram matrix scaled to a unit diagonal; constant columns become zeros."""
    spread = diagonal(scatter)
    varies = spread > 64 * epsilon(spread) * spread.max(0)
    scale = jnp.where(varies, lax.rsqrt(jnp.where(varies, spread, 1)), 0)
    return scatter * scale[:, None] * scale[None]
