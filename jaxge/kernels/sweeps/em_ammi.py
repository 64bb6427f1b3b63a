"""EM-AMMI0, whose holes are always a row's effect plus a column's. Only those are carried."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.products import fused_max, fused_sum, sums, weighted_sums
from jaxge.arrays.shapes import PerLane, PyTree, Tables
from jaxge.core.loop import Demands, Shortcut, Step
from jaxge.core.table import StandardTable


class _Effects(NamedTuple):
    """The effects so far. `in_holes` is each row's sum of the column effects in its holes."""

    rows: Float[Array, "n 1 1"]
    columns: Float[Array, "1 p 1"]
    in_holes: Float[Array, "n 1 1"]
    change: PerLane
    sweeps: PerLane


def by_effects(
    table: StandardTable, step_factor: PerLane, demands: Demands, memo: Callable[[PerLane], PyTree]
) -> Shortcut | None:
    """The sweep on the effects alone, from the default start; None where it would not pay.

    It is the additive fit of the filled table, whose margins follow from the effects:

        row_i    = (observed sum_i + sum over its holes of (row_i + column_j)) / p
        column_j = (observed sum_j + sum over its holes of (row_i + column_j)) / n - grand mean

    `memo` makes the method's own memo from the last change.
    """
    (n, p), holes = table.extent, table.holes
    if holes.shape[2] != 1 or demands.every_table:
        # Tables that are small enough to share a group gain nothing.
        return None
    row_sums, column_sums, row_holes, column_holes = (
        sums(a, axis) for a in (table.values, holes) for axis in (1, 0)
    )
    per_hole = safe_divide(1, row_holes)

    def sweep(_: Tables, old: _Effects) -> Step:
        down = (row_sums + row_holes * old.rows + old.in_holes) * (1 / p) - old.rows
        totals = column_sums + column_holes * old.columns + weighted_sums(holes, old.rows, 0)
        across = (totals - fused_sum(totals, 1, True) / p) * (1 / n) - old.columns
        columns = old.columns + step_factor * across
        in_holes = weighted_sums(holes, columns, 1)
        # The mean move of a row's holes needs no pass over the table, and is at most the largest.
        # So it serves as the distance while it shows that this sweep is not the last.
        means = (row_holes * down + (in_holes - old.in_holes) / step_factor) * per_hole
        least = fused_max(jnp.abs(means)) - 64 * epsilon(means)
        goes_on = (least > demands.bound) & (old.sweeps + 1 < demands.max_iter)
        change = lax.cond(
            goes_on[0], lambda: least, lambda: fused_max(holes * jnp.abs(down + across))
        )
        new = _Effects(old.rows + step_factor * down, columns, in_holes, change, old.sweeps + 1)
        return Step(None, new, change)  # type: ignore[arg-type]

    rows = row_sums / jnp.maximum(p - row_holes, 1)
    grand = fused_sum(column_sums, 1, True) / jnp.maximum(
        n * p - fused_sum(column_holes, 1, True), 1
    )
    columns = column_sums / jnp.maximum(n - column_holes, 1) - grand
    zero = jnp.zeros_like(table.scale)
    first = _Effects(rows, columns, weighted_sums(holes, columns, 1), zero, zero)
    return Shortcut(sweep, first, lambda last: Step(last.rows + last.columns, memo(last.change)))
