"""Gabriel's predictor with the ridge filter and every term, which needs no decomposition.

It is the ridge regression of column j on the others, fitted without row i. With
P = (Z'Z + I)^-1, A = ZP and h_i = sum over j of A_ij Z_ij, every cell's prediction is
`Z_ij - A_ij / (P_jj (1 - h_i) + A_ij^2)`. Another penalty is a change of Z's unit.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import axis_index, epsilon, numerics
from jaxge.arrays.products import diagonal, fused_sum, gram, linear, matmul
from jaxge.arrays.shapes import LaneFlags, PerLane, Squares, Tables
from jaxge.kernels.definite import swept

Stack = Float[Array, "channels n p"]


def inverse(matrix: Squares, eliminate_up_to: int = 8) -> Squares:
    """Of positive definite matrices, with the batch as last axes. Larger ones go to LAPACK."""
    if len(matrix) <= eliminate_up_to:
        return swept(matrix)[0]
    stack = jnp.moveaxis(matrix, (0, 1), (-2, -1))
    identity = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype), stack.shape)
    return jnp.moveaxis(lapack.solve_definite(stack, identity), (-2, -1), (0, 1))


@jax.custom_jvp
def _inverse(matrices: Float[Array, "channels m m"]) -> Float[Array, "channels m m"]:
    return jnp.moveaxis(inverse(jnp.moveaxis(matrices, 0, -1), eliminate_up_to=16), -1, 0)


@_inverse.defjvp
@numerics
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    precision = _inverse(*primals)
    return precision, -precision @ tangents[0] @ precision


def ridge_errors(z: Stack) -> tuple[Stack, Stack]:
    """Each cell less its prediction at a penalty of 1, and the divisor above, in (0, 1]."""
    if z.shape[2] > z.shape[1]:
        errors, free = ridge_errors(z.mT)
        return errors.mT, free.mT
    precision = _inverse(z.mT @ z + jnp.eye(z.shape[2], dtype=z.dtype))
    a = z @ precision
    leverage = (a * z).sum(2, keepdims=True)
    free = jnp.diagonal(precision, 0, 1, 2)[:, None] * (1 - leverage) + a * a
    return a / free, free


def well_posed(z: Tables, penalty: PerLane) -> LaneFlags:
    """Whether the penalty keeps Z'Z + penalty I far from singular, for any standardised table."""
    return penalty >= 10 * len(z) * epsilon(z) ** 0.5


def predict_all(z: Tables, penalty: PerLane) -> Tables:
    """Every cell's prediction by the module's formula, for tall tables with lanes last."""
    products = gram(z)
    identity = axis_index(products, 0) == axis_index(products, 1)
    precision = _inverse_on_lanes(products + jnp.where(identity, penalty, 0))
    a = matmul(z, precision)
    return z - a / (diagonal(precision)[None] * (1 - fused_sum(a * z, 1, True)) + a * a)


@jax.custom_jvp
def _inverse_on_lanes(matrix: Squares) -> Squares:
    return inverse(matrix, eliminate_up_to=16 if matrix.shape[-1] > 1 else 8)


@_inverse_on_lanes.defjvp
@numerics
def _inverse_on_lanes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    precision = _inverse_on_lanes(*primals)
    tangent = -linear(lambda change: matmul(precision, matmul(change, precision)), tangents[0])
    return precision, tangent
