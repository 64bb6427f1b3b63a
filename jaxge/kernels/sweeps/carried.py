"""An approach for any low-rank step, whose leading singular vectors are carried between sweeps.

With V the k carried vectors as rows, G = Z'Z and A = V G V', a sweep takes the diagonal of A for
the squared singular values, and improves the vectors by

    V += E V + (V G - A V) / (diagonal - shift)

E holds the angles of Jacobi's rotations that would zero each entry of A. The other term is a
shifted power step. G is never formed, so the work is that of three products of the table with V.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import axis_index, epsilon, safe_divide
from jaxge.arrays.products import (
    computed_once,
    diagonal,
    fused_sum,
    gram,
    matmul,
    table_sum,
    transpose,
    weighted_sums,
)
from jaxge.arrays.shapes import Matrix, Number, PerLane, PyTree, Squares, Tables, Vectors
from jaxge.core import checks
from jaxge.core.approach import Approach, near
from jaxge.core.momentum import with_momentum
from jaxge.core.solver import Budget, Step, sweeping
from jaxge.core.stopping import largest_change
from jaxge.core.table import StandardTable
from jaxge.kernels.eigen import eigh
from jaxge.kernels.spectral import Gain, Level

# The most vectors to carry where the rank is not known; and the side up to which it is
# faster to carry all.
MOST_VECTORS, _NARROW = 64, 20
# Power steps in a sweep of rank one. Fewer lag behind the table, and so take more sweeps.
_POWER_STEPS = 3
# The first vector is that of the Gram matrix's 64th power.
_SQUARINGS = 6
# The shift of the other power steps, as a share of the mean of the squares that are not carried.
_SHIFT = 0.8
# Those steps go on while they move the vectors by more than this. With a lag, the sweeps would more
# often end at another fixed point than the step's.
_CAUGHT_UP, _MOST_STEPS = 1e-3, 30
# The most by which one sweep turns the vectors among themselves, in radians.
_WIDEST_TURN = 0.4
# Up to this side, a product is faster fused than by a library.
_FUSED = 4
# Beyond this mean, in sds, the later terms of an uncentred table would lose too many digits.
_HIGHEST_LEVEL = 100


@dataclass(frozen=True)
class Carried:
    """The `approach` of a step whose fifth argument stands in for `low_rank`.

    Attributes:
        step: The method's.
        width: The number of vectors.
        convex: Whether there is only one fixed point.
        uncentred: Whether the step decomposes the table with its level.
    """

    step: Callable[..., Step]
    width: int
    convex: bool = False
    uncentred: bool = False

    def __call__(
        self, start: Step, table: StandardTable, options: PyTree, budget: Budget
    ) -> Approach:
        """Its sweeps, from the first table's own vectors."""
        first, found = table.fill(start.fit), []

        def exactly(z: Tables, gain: Gain, params: PyTree, level: Level | None = None) -> Tables:
            found.append(_first_vectors(_tall(z, level), self.width))
            return z

        def sweep(y: Tables, vectors: Array) -> Step:
            def fit(z: Tables, gain: Gain, params: PyTree, level: Level | None = None) -> Tables:
                nonlocal vectors
                fitted, vectors = _fit(_tall(z, level), gain, params, vectors)
                fitted = fitted if fitted.shape == z.shape else transpose(fitted)
                return fitted - level.mean if level else fitted

            new = self.step(y, start.memo, table, options, fit).fit
            return Step(table.fill(new), vectors, largest_change(y, new, table))

        self.step(first, start.memo, table, options, exactly)
        if self.uncentred:
            bound = jnp.maximum(budget.bound, 64 * epsilon(first) * _HIGHEST_LEVEL)
            budget = budget._replace(bound=bound).only(jnp.abs(table.level) <= _HIGHEST_LEVEL)
        if self.convex:
            budget = budget._replace(patience=jnp.inf)
        solver = sweeping(sweep, first, found[0], budget)
        return Approach(with_momentum(solver, budget, jnp.inf if self.convex else near(table)))


def carried(
    step: Callable[..., Step], x: Matrix, rank: Number | None, plain_one: bool = False, **kind: bool
) -> Carried | None:
    """The approach for this table, if one pays.

    `rank` is None where any number of terms may count. `plain_one` says that the step keeps one
    term and does not shrink it. Otherwise one vector more is carried, which hastens the last.
    """
    short = width = min(x.shape)
    if plain_one:
        width = 1
    elif rank is not None and checks.known(rank) and short > _NARROW:
        width = min(max(int(jax.device_get(rank)), 1) + 1, short)
    imprecise = kind.get("uncentred") and x.dtype != jnp.float64
    if imprecise or width > max(MOST_VECTORS, short // 4):
        return None
    return Carried(step, width, **kind)


def _tall(z: Tables, level: Level | None) -> Tables:
    z = level.extent.only(z + level.mean) if level else z
    return transpose(z) if z.shape[1] > z.shape[0] else z


def _first_vectors(z: Tables, width: int) -> Array:
    if width > 1:
        return transpose(eigh(gram(z))[1][:, :width])

    def squared(_: Array, power: Squares) -> Squares:
        return gram(power * computed_once(safe_divide(1, fused_sum(diagonal(power), 0))))

    # A high power of Z'Z is nearly v v', times a number.
    power = lax.fori_loop(0, _SQUARINGS, squared, gram(z))
    sizes = diagonal(power)
    longest = computed_once((axis_index(sizes) == sizes.argmax(0)).astype(z.dtype))
    return _orthonormal(fused_sum(power * longest[:, None], 0, True))


def _fit(z: Tables, gain: Gain, params: PyTree, vectors: Array) -> tuple[Tables, Array]:
    """The filtered SVD of a tall table from nearly its leading vectors, and better vectors."""
    k, p, _ = vectors.shape
    if k == 1:
        for _ in range(_POWER_STEPS):
            scores = weighted_sums(z, vectors, 1)
            size = computed_once(fused_sum(scores * scores, 0, True))
            vectors = computed_once(safe_divide(weighted_sums(z, scores, 0), size))
        return scores * (vectors * gain(jnp.ones_like(scores[0]), params)), vectors
    if k == p:
        rest, products = (
            jnp.zeros_like(z[0, 0]),
            matmul(matmul(vectors, gram(z)), transpose(vectors)),
        )
        squares = diagonal(products)
        vectors = _orthonormal(vectors + matmul(_angles(products), vectors))
    else:
        vectors, squares, rest = _tracked(z, vectors)
    weighted = vectors * _in_order(gain, squares, rest, p, params)[:, None]
    if k == p:
        return matmul(z, matmul(transpose(vectors), weighted)), vectors
    return _times(matmul(z, transpose(vectors)), weighted), vectors


def _tracked(z: Tables, vectors: Array) -> tuple[Array, Vectors, PerLane]:
    """The vectors once they have caught up with the table, their squares, and the rest's mean."""
    (k, p, _), total = vectors.shape, table_sum(z * z)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        vectors, _, _, moved, count = state
        images = matmul(matmul(vectors, transpose(z)), z)
        products = _times(images, transpose(vectors))
        squares = diagonal(products)
        rest = jnp.maximum(total - fused_sum(squares, 0), 0) / (p - k)
        shifted = squares - jnp.minimum(_SHIFT * rest, 0.45 * squares) + 1e-9 * squares[0]
        move = (images - _times(products, vectors)) * safe_divide(1, shifted)[:, None]
        better = _orthonormal(vectors + move + _times(_angles(products), vectors))
        new = better, squares, rest, fused_sum(move * move, (0, 1))
        return *(
            new if moved.size == 1 else select(moved > _CAUGHT_UP**2, new, state[:4])
        ), count + 1

    first: tuple[Array, ...] = vectors, vectors[:, 0], total, jnp.ones_like(total), jnp.int32(0)

    def lagging(state: tuple[Array, ...]) -> Array:
        return (state[3] > _CAUGHT_UP**2).any() & (state[4] < _MOST_STEPS)

    vectors, squares, rest, *_ = lax.while_loop(lagging, improve, first)
    return vectors, squares, rest


def _times(a: Array, b: Array) -> Array:
    """`matmul`, fused where a side is so short that a call to a library would cost more."""
    if a.shape[1] <= _FUSED:
        return functools.reduce(jnp.add, (a[:, k : k + 1] * b[k] for k in range(a.shape[1])))
    return fused_sum(a[:, :, None] * b[None], 1) if len(a) <= _FUSED else matmul(a, b)


def _angles(products: Squares) -> Squares:
    """For each pair, the tangent of the rotation that would part it, cut so that all can be made.

    With s_i the sum of row i's sizes, dividing by sqrt(s_i s_j) bounds the norm (Schur's test).
    """
    index, squares = axis_index(products[0]), diagonal(products)
    gap, off = (squares[:, None] - squares[None]) / 2, (products + transpose(products)) / 2
    sign = jnp.where(gap == 0, jnp.sign(index[None] - index[:, None]), jnp.sign(gap))
    angles = sign * safe_divide(off, jnp.abs(gap) + jnp.sqrt(gap * gap + off * off))
    share = lax.rsqrt(jnp.maximum(fused_sum(jnp.abs(angles), 1) / _WIDEST_TURN, 1))
    return angles * share[:, None] * share[None]


def _orthonormal(vectors: Array) -> Array:
    """Rows of unit length, and then a step of Newton and Schulz, which squares their overlaps."""
    vectors = vectors * safe_divide(1, jnp.sqrt(fused_sum(vectors * vectors, 1, True)))
    if len(vectors) == 1:
        return vectors
    overlaps = _times(vectors, transpose(vectors))
    # Vectors that have run together are lost. The loop then starts again, with the step alone.
    lost = fused_sum(overlaps * overlaps, 1, True) > 1.5
    return jnp.where(lost, jnp.nan, 1.5) * vectors - 0.5 * _times(overlaps, vectors)


def _in_order(gain: Gain, squares: Vectors, rest: PerLane, p: int, params: PyTree) -> Vectors:
    """Their gains. The gain sees them sorted, and followed by the mean of the rest."""
    index, mine, other = axis_index(squares), squares[:, None], squares[None]
    ahead = (other > mine) | ((other == mine) & (index[None] < index[:, None]))
    moved = (ahead.sum(1, dtype=jnp.int32)[:, None] == index[None]).astype(squares.dtype)
    spectrum = jnp.concatenate([fused_sum(moved * mine, 0), jnp.tile(rest, (p - len(squares), 1))])
    return fused_sum(moved * gain(jnp.maximum(spectrum, 0), params)[None, : len(squares)], 1)
