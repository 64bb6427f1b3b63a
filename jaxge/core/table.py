"""Masked statistics. Rows and columns are the first two axes; any others are lanes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.lanes import stackwise
from jaxge.arrays.numerics import axis_index, epsilon, safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import constant, namespace, while_loop
from jaxge.arrays.products import average, computed_once, fused_max, fused_sum, row_major
from jaxge.arrays.shapes import LaneFlags, Masks, PerLane, Tables
from jaxge.core.extent import Extent


class StandardTable(NamedTuple):
    """A group of tables in standard units: the data are `offset + scale * values`.

    `values` is finite, and 0 in the holes.
    """

    values: Tables
    observed: Masks
    offset: PerLane
    scale: PerLane

    @property
    def holes(self) -> Tables:
        """1 in the holes, else 0. A product with it vectorises; a `where` may branch."""
        return self.missing.astype(self.values.dtype)

    @property
    def missing(self) -> Masks:
        """True in the holes."""
        return self.extent.only(~self.observed)

    @property
    def extent(self) -> Extent:
        """All of the array, except in a `PaddedTable`."""
        return Extent.of(self.values)

    @property
    def level(self) -> PerLane:
        """The mean of the observed cells, in their sds."""
        return self.offset / self.scale

    def fill(self, guess: Array) -> Tables:
        """The observed cells, with `guess` in the holes."""
        return self.values + self.holes * guess


class PaddedTable(StandardTable):
    """A table that fills only a corner of its arrays. The padding is 0, and is no hole."""

    extent = Extent(0, 0)

    @classmethod
    def of(cls, table: StandardTable, extent: Extent) -> StandardTable:
        """`table`, with this extent."""
        if not extent.padded:
            return table
        padded = cls(*table)
        padded.extent = extent
        return padded


class Standardised(NamedTuple):
    """Columns with mean 0 and sd 1; a constant column becomes zeros."""

    z: Tables
    mean: Array
    sd: Array

    def restore(self, z: Array) -> Tables:
        """Back from z-scores to the table's own scale."""
        return self.mean + self.sd * z


def masked_mean(x: Array, observed: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the observed cells along an axis, kept as length 1; 0 if none."""
    xp = namespace(x, observed)
    count = fused_sum(observed.astype(x.dtype), axis, keepdims=True)
    return fused_sum(xp.where(observed, x, 0), axis, keepdims=True) / xp.maximum(count, 1)


def standard_units(x: Tables, observed: Masks, moving: bool = False) -> StandardTable:
    """Give the observed cells mean 0 and sd 1, which keeps float32 accurate.

    The offset and scale are constants of a change of variable, so have no derivative. A model
    whose priors are stated in these units depends on them, and needs them `moving` with the data.
    """
    xp = namespace(x, observed)
    seen = x if moving else constant(x)
    offset = masked_mean(seen, observed, (0, 1))[0, 0]
    deviation = xp.where(observed, seen - offset, 0)
    peak = fused_max(xp.abs(deviation))
    # Squares are taken relative to the peak, so that no unit overflows or vanishes.
    squares = fused_sum(xp.square(deviation * safe_divide(1, peak)), (0, 1))
    scale = peak * safe_sqrt(
        squares / xp.maximum(fused_sum(observed.astype(x.dtype), (0, 1)) - 1, 1)
    )
    scale = usable_scale(scale, offset)
    return StandardTable(xp.where(observed, x - offset, 0) * (1 / scale), observed, offset, scale)


def usable_scale(sd: PerLane, mean: PerLane) -> PerLane:
    """The sd, unless the table is constant but for rounding."""
    xp = namespace(sd, mean)
    constant = sd <= 4 * epsilon(sd) * xp.abs(mean)
    return xp.where(constant, xp.where(mean == 0, 1, xp.abs(mean)), sd)


def standardise(
    y: Array, observed: Array | None = None, extent: Extent | None = None
) -> Standardised:
    """Standardise each column (divisor n - 1), by all its cells or the observed ones."""
    extent = extent or Extent.of(y)
    if observed is None and extent.padded:
        observed = extent.inside(y)
    if observed is None:
        mean = average(y, 0)
        variance = fused_sum(jnp.square(y - mean), 0, keepdims=True) / (y.shape[0] - 1)
    else:
        mean = masked_mean(y, observed, 0)
        count = fused_sum(observed.astype(y.dtype), 0, keepdims=True)
        squares = fused_sum(jnp.where(observed, jnp.square(y - mean), 0), 0, keepdims=True)
        variance = squares / jnp.maximum(count - 1, 1)
    rounding = jnp.square(8 * epsilon(y) * mean)
    sd = safe_sqrt(jnp.where(variance <= rounding, 0, variance))
    z = extent.only((y - mean) * computed_once(safe_divide(1, sd)))
    return Standardised(*computed_once((z, mean, sd)))


def additive_part(y: Array, extent: Extent | None = None) -> Array:
    """Row mean + column mean - grand mean of a complete table."""
    mean = (extent or Extent.of(y)).mean
    columns = row_major(mean(y, 0))
    return row_major(mean(y, 1)) + (columns - mean(columns, 1))


def linked(observed: Masks) -> LaneFlags:
    """Whether a chain of observed cells joins all rows and columns that have any."""
    xp = namespace(observed)
    if observed.ndim == 2 and xp is jnp:
        # As lanes, a sharded batch needs no word between devices to end the loop.
        return stackwise(lambda stack: linked(xp.moveaxis(stack, 0, -1)))(observed)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = state[0]
        rows = (observed & columns).any(1, keepdims=True)
        reached = columns | (observed & rows).any(0, keepdims=True)
        return reached, (reached != columns).any() & (reached != used).any()

    used, index = observed.any(0, keepdims=True), axis_index(observed, 1)
    first = used & (index == xp.where(used, index, index.size).min(1, keepdims=True))
    columns, _ = while_loop(lambda state: state[1], spread, (first, xp.array(True)))
    return (columns == used).all((0, 1))


def covered(observed: Masks, extent: Extent | None = None) -> LaneFlags:
    """Whether every row and column has an observed cell."""
    n, p = extent or Extent.of(observed)
    return (observed.any(1).sum(0) == n) & (observed.any(0).sum(0) == p)


def connected(observed: Masks, extent: Extent | None = None) -> LaneFlags:
    """Whether a chain of observed cells links every row and column to every other."""
    return linked(observed) & covered(observed, extent)
