"""`standard_units` and `connected` for a group of lanes, in few passes.

A quick method sweeps a table only a handful of times, so these would cost as much as its sweeps.
"""

import jax.numpy as jnp
from jax import lax

from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import computed_once, fused_sum, sums, table_sum
from jaxge.arrays.shapes import LaneFlags, Masks, Tables
from jaxge.core.extent import Extent
from jaxge.core.table import PaddedTable, StandardTable, linked, usable_scale


class _Group(PaddedTable):
    """It keeps its holes as numbers, because turning booleans into those is slow."""

    holes: Tables = None  # type: ignore[assignment]


def standard_group(
    x: Tables, observed: Masks, extent: Extent | None
) -> tuple[StandardTable, LaneFlags, LaneFlags]:
    """The group in standard units, and which of its tables are finite, and which connected."""
    # Across lanes, booleans turn into numbers quickly enough to do it again.
    once = computed_once if x.shape[2] == 1 else lambda values: values
    seen = once(observed.astype(x.dtype))
    kept = once(jnp.where(seen > 0, x, 0))
    in_rows, in_columns = sums(seen, 1)[:, 0], sums(seen, 0)[0]
    count = fused_sum(in_columns, 0)
    offset = computed_once(table_sum(kept) / jnp.maximum(count, 1))
    deviation = kept - seen * offset
    # Squares are taken relative to this, so that no unit overflows or vanishes.
    unit = table_sum(jnp.abs(deviation) * (1 / jnp.maximum(count, 1)))
    squares = table_sum(jnp.square(deviation * safe_divide(1, unit)))
    finite = jnp.isfinite(unit)
    scale = usable_scale(unit * jnp.sqrt(squares / jnp.maximum(count - 1, 1)), offset)
    offset, scale = computed_once((jnp.where(finite, offset, 0), jnp.where(finite, scale, 1)))
    table = _Group(jnp.where(finite, deviation * (1 / scale), 0), observed, offset, scale)

    n, p = extent = extent or Extent.of(x)
    covered = ((in_rows > 0).sum(0) == n) & ((in_columns > 0).sum(0) == p)
    # A column that shares a row with every other links them all.
    overlapping = ((in_columns + in_columns.max(0) > n) | (in_columns == 0)).all(0)
    joined = lax.cond(overlapping.all(), lambda: overlapping, lambda: linked(observed))
    table.extent, table.holes = extent, once(extent.only(1 - seen))
    return table, finite, covered & joined
