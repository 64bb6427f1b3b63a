"""Regression of each row on the components of the other rows."""

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import axis_index, epsilon, safe_divide
from jaxge.arrays.products import diagonal, gram, matmul, outer, transpose
from jaxge.arrays.shapes import PerLane, Tables, Vectors
from jaxge.kernels.spectral import above_rounding, leading, matrix_function


def _projection(squares: Vectors, rank: Array) -> Vectors:
    return jnp.where(above_rounding(squares), leading(squares, rank), 0)


def _inverse(squares: Vectors, rank: Array) -> Vectors:
    return safe_divide(_projection(squares, rank), squares)


def predict_cells(z: Tables, rank: PerLane) -> Tables:
    """Each cell from the rest of its row, by least squares on the other rows' vectors.

    With P the projection on those vectors, that is `((P z)_j - P_jj z_j) / (1 - P_jj)`.
    """
    rows = transpose(z)
    if z.shape[0] >= z.shape[1]:
        without_row = gram(z)[:, :, None] - outer(rows)
        projection = matrix_function(_projection, without_row, rank)
        projected, leverage = (projection * rows[None]).sum(1), diagonal(projection)
    else:
        # The same through the smaller Gram matrix, of the rows.
        products = gram(rows)
        other = axis_index(products, 0) != axis_index(products, 1)
        inverse = matrix_function(_inverse, products[:, :, None] * (other[:, None] & other), rank)
        spread = matmul(
            jnp.broadcast_to(rows[:, :, None], (len(rows), *inverse.shape[1:])), inverse
        )
        projected = (spread * (products * other)[None]).sum(1)
        leverage = (spread * rows[:, :, None]).sum(1)
    free = jnp.where(1 - leverage > 256 * epsilon(z), 1 - leverage, 0)
    return transpose(safe_divide(projected - leverage * rows, free))
