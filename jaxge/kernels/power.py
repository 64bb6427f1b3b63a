"""The rank-one fit of a table that is not centred, and cheap ways to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import axis_index, numerics, safe_divide
from jaxge.arrays.products import computed_once, fused_sum, gram, matmul, transpose, weighted_sums
from jaxge.arrays.shapes import LaneFlags, PerLane, Tables
from jaxge.core.extent import Extent
from jaxge.kernels.eigen import eigh, tied
from jaxge.kernels.spectral import Level, first_term


def dominant(level: PerLane) -> LaneFlags:
    """Whether the mean, in sds, puts the first singular value well clear of the second.

    The second is at most about 1 / level of it. Near 1, power steps can find another fixed point.
    """
    return jnp.abs(level) >= 1.5


class Factors(NamedTuple):
    """The fit `(level + score)(1 + tilt)`.

    Only departures from the level are ever subtracted, so float32 keeps its digits however
    large the level is.
    """

    score: Float[Array, "n 1 lanes"]
    tilt: Float[Array, "1 p lanes"]

    def fit(self, level: PerLane) -> Tables:
        """The fitted table, less the level."""
        return self.score + self.tilt * (level + self.score)


def alternate(
    values: Tables, seen: Tables, level: PerLane, hole_weight: PerLane, old: Factors, extent: Extent
) -> Factors:
    """Regress each row on the loadings, and then each column on the new scores.

    The holes hold the old fit with the weight `hole_weight`: 1 is EM, and 0 leaves them out.

    With e the residuals of the observed cells, b = 1 + tilt and h = `hole_weight`,

        score_i += sum_j e_ij b_j / (h sum_j b_j^2 + (1 - h) sum_j seen_ij b_j^2)

    The tilts then follow by the same formula, with level + score in place of b.
    """

    def slopes(now: Factors, on: Array, axis: int) -> Array:
        squares = jnp.square(on)
        if extent.padded:
            squares = jnp.where(axis_index(on, axis) < extent[axis], squares, 0)
        misses = values - seen * now.fit(level)
        cross, seen_squares = computed_once(
            (weighted_sums(misses, on, axis), weighted_sums(seen, squares, axis))
        )
        divisor = hole_weight * fused_sum(squares, axis, True) + (1 - hole_weight) * seen_squares
        return computed_once(safe_divide(cross, divisor))

    half = old._replace(score=old.score + slopes(old, 1 + old.tilt, 1))
    return half._replace(tilt=old.tilt + slopes(half, level + half.score, 0))


@LastingJvp
def rank_one(y: Tables, level: PerLane) -> Tables:
    """T_1(y + level) - level, exactly. Its derivative costs four matrix-vector products."""
    return first_term(y, Level(level, Extent.of(y)))


@rank_one.defjvp
@numerics
def _rank_one_jvp(primals: tuple, tangents: tuple) -> tuple[Tables, Tables]:
    (y, level), (moved, moved_level) = primals, tangents
    a, da = y + level, moved + moved_level
    wide = y.shape[1] > y.shape[0]
    a, da = (transpose(a), transpose(da)) if wide else (a, da)
    values, vectors = eigh(gram(a))
    inverse_gaps = safe_divide(1, jnp.where(tied(values)[0], 0, values[0] - values))
    resolvent = matmul(vectors * inverse_gaps[None], transpose(vectors))
    v = vectors[None, :, 0]
    score, d_score = (a * v).sum(1, keepdims=True), (da * v).sum(1, keepdims=True)
    dv = (resolvent * (da * score + a * d_score).sum(0)[:, None]).sum(0, keepdims=True)
    tangent = (d_score + (a * dv).sum(1, keepdims=True)) * v + score * dv
    return rank_one(y, level), (transpose(tangent) if wide else tangent) - moved_level
