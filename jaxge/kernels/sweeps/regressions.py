"""Approaches that carry a number for each row and column, by regressions on the observed cells."""

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import axis_index, safe_divide
from jaxge.arrays.products import computed_once, fused_max, fused_sum, sums, weighted_sums
from jaxge.arrays.shapes import PyTree, Tables
from jaxge.core.approach import Approach, near
from jaxge.core.momentum import with_momentum
from jaxge.core.solver import Budget, Solver, Step, Sweep, sweeping
from jaxge.core.table import StandardTable

# In sds. From the first mean, the first singular value is well clear of the second, which is at
# most about 1 / mean of it. From the second, a table that is mostly observed is regressed without
# its holes. That takes fewer sweeps than EM, but nearer to zero it may reach another fixed point.
_DOMINANT, _CLEAR = 1.5, 2.0

Pair = tuple[Array, Array]  # of shapes (n, 1, lanes) and (1, p, lanes)


def _solver(sweep: Sweep, first: Pair, table: StandardTable, budget: Budget) -> Solver:
    """These mostly settle in a handful of sweeps, so they are hastened only on request."""
    solver = sweeping(sweep, first, (), budget)
    return with_momentum(solver, budget, near(table)) if budget.patience > 1 else solver


def by_effects(start: Step, table: StandardTable, options: PyTree, budget: Budget) -> Approach:
    """For EM-AMMI0, whose fixed point is the least-squares fit of row_i + column_j.

    Each row's effect becomes the mean of its observed cells less their columns' effects, and then
    likewise each column's.
    """
    seen = table.extent.only(1 - table.holes)
    row_sums, column_sums = sums(table.values, 1), sums(table.values, 0)
    per_row, per_column = safe_divide(1, sums(seen, 1)), safe_divide(1, sums(seen, 0))

    def sweep(old: Pair, memo: PyTree) -> Step:
        rows = (row_sums - weighted_sums(seen, old[1], 1)) * per_row
        columns = (column_sums - weighted_sums(seen, rows, 0)) * per_column
        # The next rows move by means of the columns' moves, so by no more than those.
        return Step((rows, columns), memo, 2 * fused_max(jnp.abs(columns - old[1])))

    solver = _solver(sweep, (0 * row_sums, column_sums * per_column), table, budget)
    return Approach(solver, lambda effects: effects[0] + effects[1])


def by_regressions(start: Step, table: StandardTable, options: PyTree, budget: Budget) -> Approach:
    """For EM-SVD at rank one, whose fit is (level + score_i)(1 + tilt_j).

    Only departures from the level are subtracted, so float32 keeps its digits however large that
    is. With e the residuals of the observed cells, and b = 1 + tilt,

        score_i += sum_j e_ij b_j / (h sum_j b_j^2 + (1 - h) sum_j seen_ij b_j^2)

    and then likewise the tilts, with level + score for b. The holes hold the old fit with the
    weight h: 1 is EM, and 0 leaves them out.
    """
    level, extent = table.level, table.extent
    seen = extent.only(1 - table.holes)
    in_columns = sums(seen, 0)
    # Where few cells are left, the holes' weight decides which fixed point is reached, if any.
    sparse = 2 * fused_sum(in_columns, (0, 1)) < extent.n * extent.p
    sparse |= (in_columns > 0).sum((0, 1)) < extent.p
    h = (sparse | (jnp.abs(level) < _CLEAR)).astype(seen.dtype)

    def fit(factors: Pair) -> Tables:
        return factors[0] + factors[1] * (level + factors[0])

    def slopes(own: Array, on: Array, rest: Array, axis: int) -> Array:
        """`own` after its regression, where the fit is own * on + rest."""
        squares = jnp.square(on)
        if extent.padded:
            squares = jnp.where(axis_index(on, axis) < extent[axis], squares, 0)
        seen_squares = weighted_sums(seen, squares, axis)
        cross = weighted_sums(table.values, on, axis) - weighted_sums(seen, rest * on, axis)
        divisor = h * computed_once(fused_sum(squares, axis, True)) + (1 - h) * seen_squares
        return computed_once(own + safe_divide(cross - own * seen_squares, divisor))

    def sweep(old: Pair, memo: PyTree) -> Step:
        scores = slopes(old[0], 1 + old[1], level * old[1], 1)
        tilts = slopes(old[1], level + scores, scores, 0)
        sizes = scores - old[0], 1 + old[1], tilts - old[1], level + scores
        a, b, c, d = (fused_max(jnp.abs(each)) for each in sizes)
        return Step((scores, tilts), memo, a * b + c * d)

    dominant = jnp.abs(level) >= _DOMINANT
    first = jnp.zeros_like(seen[:, :1]), start.fit / jnp.where(dominant, level, 1)
    return Approach(_solver(sweep, first, table, budget.only(dominant)), fit, conclusive=True)
