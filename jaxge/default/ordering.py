"""An order of rows and columns that follows from the table, and not from how it was typed.

The fit with kernels deals folds and simulated tables by position. In this order its result is
the same for every arrangement of one trial.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, UInt32

from jaxge.arrays.shapes import Mask, Matrix
from jaxge.default.problem import Problem

Order = tuple[Int[Array, " n"], Int[Array, " p"]]


def canonical_order(y: Matrix, weights: Matrix, problem: Problem) -> Order:
    """Sort rows and columns by their pattern of holes, and then by the values and the kernels.

    `y` is standardised, and `weights` are 0 in the holes. The holes come first because they stay
    put when the data move, so the result can jump only where two rows, or two columns, with the
    same holes change places.
    """
    y, weights, kinship, kernels = lax.stop_gradient(
        (y, weights, problem.kinship, problem.environment_kernel)
    )
    seen = weights > 0
    # Neither odd nor even in y, so that mirrored rows differ.
    cells = jnp.tanh(y + 0.3) * weights / (1 + weights)
    rows, columns = cells.sum(1), cells.sum(0)
    rows, columns = rows + cells @ jnp.tanh(columns) / 3, columns + jnp.tanh(rows) @ cells / 3
    if kinship is not None:
        rows += _by_relatives(kinship, rows)
    for kernel in () if kernels is None else kernels:
        columns += _by_relatives(kernel, columns)
    row_holes, column_holes = _patterns(seen)
    return _sorted(row_holes, rows), _sorted(column_holes, columns)


def _sorted(first: Array, second: Array) -> Array:
    # Unlike `lexsort`, this types when only one of the two is part of a sharded batch.
    order = jnp.argsort(second)
    return order[jnp.argsort(first[order], stable=True)]


def _by_relatives(kernel: Array, signatures: Array) -> Array:
    """A signature from relatives, to tell apart levels that have no values, or the same ones."""
    size = jnp.abs(kernel).sum(1).mean() + jnp.finfo(kernel.dtype).tiny
    return (kernel @ (signatures + 0.7) + 0.3 * jnp.diagonal(kernel)) / size


def _patterns(seen: Mask) -> tuple[UInt32[Array, " n"], UInt32[Array, " p"]]:
    """Colour refinement (Weisfeiler and Leman): each level hashes those that it crosses."""

    def crossed(colours: Array, axis: int) -> Array:
        # Knuth's multiplicative hash, made nonlinear by a shift.
        mixed = (colours + 1) * jnp.uint32(2654435761)
        mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(2654435761)
        return jnp.where(seen, jnp.expand_dims(mixed, 1 - axis), 0).sum(axis, dtype=jnp.uint32)

    rows = crossed(seen.sum(0, dtype=jnp.uint32), 1)
    columns = crossed(rows, 0)
    return crossed(columns, 1), columns
