"""The least-squares effects of rows and columns, by one solve on the shorter side."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.shapes import Flag, Mask, Matrix


def additive_effects(
    y: Matrix, weights: Matrix, linked: Flag, inside: Mask
) -> tuple[Float[Array, "n 1"], Float[Array, "1 p"]]:
    """The row and column effects that minimise sum of weights_ij (y_ij - row_i - column_j)^2.

    Only rows and columns `inside` count. Unless the table is `linked` the minimum is not unique, so
    the effects of the shorter side get a ridge penalty.
    """
    if y.shape[1] > y.shape[0]:
        columns, rows = additive_effects(y.T, weights.T, linked, inside.T)
        return rows.T, columns.T
    # The row effects are absorbed, which leaves normal equations for the columns.
    per_row, used = safe_divide(1, weights.sum(1, keepdims=True)), inside.any(0).astype(y.dtype)
    normal = jnp.diag(weights.sum(0) + 1 - linked * used) - weights.T @ (weights * per_row)
    right = (weights * (y - (weights * y).sum(1, keepdims=True) * per_row)).sum(0)[:, None]
    # Adding a constant to the matrix makes the column effects sum to zero.
    constant = used[:, None] * used / jnp.maximum(used.sum(), 1)
    columns = lapack.solve_definite(normal + constant, right).T
    return (weights * (y - columns)).sum(1, keepdims=True) * per_row, columns
