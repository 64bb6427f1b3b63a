"""The rank-one fit of a table that is not centred, with a cheap derivative."""

import jax.numpy as jnp

from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import numerics, safe_divide
from jaxge.arrays.products import gram, matmul, transpose
from jaxge.arrays.shapes import PerLane, Tables
from jaxge.core.extent import Extent
from jaxge.kernels.eigen import eigh, tied
from jaxge.kernels.spectral import Level, first_term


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
