"""Sums over a table's observed cells: by dense products, or down a list of those cells.

A model that is written in these terms runs either way, with the same values. A `side` is one of the
two crossed classifications: 0 for the genotypes (rows) and 1 for the environments (columns). A
`level` is one genotype or one environment, and the other side's levels cross it.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxge.arrays import tuning
from jaxge.arrays.numpy_or_jax import namespace, sparse_product, sums_by
from jaxge.arrays.padding import rounded_up
from jaxge.arrays.shapes import Mask, Matrix

# A value for each cell: a table, or a vector as long as the list. It is 0 where none is observed.
PerCell: TypeAlias = Float[Array, "..."]
PerLevel: TypeAlias = Float[Array, " levels"]

# A list is the faster below this fill; and below this size neither way takes any time to speak of.
MOST_FILL, _LEAST_CELLS = 0.1, 50_000


def list_length(observed: Bool[np.ndarray, "n p"]) -> int | None:
    """Of a list of these cells; None if dense products are the faster.

    It is rounded up, so that masks of about the same count share a program.
    """
    if observed.size < _LEAST_CELLS:
        return None
    count = int(np.count_nonzero(observed))
    if not 0 < count <= MOST_FILL * observed.any(1).sum() * observed.any(0).sum():
        return None
    unit = 2 ** max(0, count.bit_length() - 8)
    return unit * rounded_up(-(-count // unit))


class AllCells(NamedTuple):
    """Every cell of a table of this shape."""

    shape: tuple[int, ...]

    def taken(self, table: Array) -> PerCell:
        """The table's values in the cells."""
        return table

    def table(self, values: PerCell) -> Matrix:
        """The values in their places, and 0 elsewhere."""
        return values

    def spread(self, values: PerLevel, side: int) -> PerCell:
        """Each level's value in all its cells."""
        return namespace(values).expand_dims(values, 1 - side)

    def totals(self, values: PerCell, side: int) -> PerLevel:
        """The sum over each level's cells."""
        ones = namespace(values).ones((self.shape[1 - side], 1), values.dtype)
        return self.sums(values, ones, side)[:, 0]

    def sums(
        self, values: PerCell, crossing: Float[Array, "others m"], side: int
    ) -> Float[Array, "levels m"]:
        """For each level, the sum over its cells of the value times the crossing level's vector."""
        return (values.T if side else values) @ crossing

    def products(
        self, own: Float[Array, "m levels"], crossing: Float[Array, "m others"], side: int
    ) -> PerCell:
        """In each cell, the inner product of its two levels' vectors."""
        return crossing.T @ own if side else own.T @ crossing

    def column_grams(self, weights: PerCell, values: Array) -> Float[Array, "m m columns"]:
        """For each column, the weighted sum of the outer products of its cells' m values."""
        return jnp.einsum("aij,bij->abj", weights * values, values)


class ListedCells(NamedTuple):
    """The observed cells alone. Its methods are those of `AllCells`.

    Attributes:
        shape: Of the table.
        levels: The row and the column of each cell.
        real: False in the spare places at the end of the list.
    """

    shape: tuple[int, ...]
    levels: tuple[Int[Array, " cells"], Int[Array, " cells"]]
    real: Bool[Array, " cells"]

    def taken(self, table: Array) -> PerCell:
        """Gathered."""
        xp = namespace(self.real, table)
        return xp.where(self.real, table[self.levels], xp.zeros((), table.dtype))

    def table(self, values: PerCell) -> Matrix:
        """Scattered."""
        places = self.levels[0] * self.shape[1] + self.levels[1]
        real = namespace(self.real, values).where(self.real, values, 0)
        return sums_by(places, real, self.shape[0] * self.shape[1]).reshape(self.shape)

    def spread(self, values: PerLevel, side: int) -> PerCell:
        """Gathered."""
        return values[self.levels[side]]

    def totals(self, values: PerCell, side: int) -> PerLevel:
        """By scattered additions."""
        return sums_by(self.levels[side], values, self.shape[side])

    def sums(
        self, values: PerCell, crossing: Float[Array, "others m"], side: int
    ) -> Float[Array, "levels m"]:
        """Likewise, in blocks, so that the gathered vectors stay in the cache."""
        if namespace(values, crossing) is np:
            own, other = self.levels[side], self.levels[1 - side]
            return sparse_product(own, other, values, crossing, self.shape[side])
        block = max(1, 4 * tuning.current().group_numbers // crossing.shape[1])
        block = min(block, len(values))
        listed = values, self.levels[side], self.levels[1 - side]
        blocks = [jnp.pad(a, (0, -len(a) % block)).reshape(-1, block) for a in listed]

        def add(total: Array, part: list[Array]) -> tuple[Array, None]:
            value, own, other = part
            return total.at[own].add(value[:, None] * crossing[other]), None

        zero = jnp.zeros_like(crossing, shape=(self.shape[side], crossing.shape[1]))
        return lax.scan(add, zero, blocks)[0]

    def products(
        self, own: Float[Array, "m levels"], crossing: Float[Array, "m others"], side: int
    ) -> PerCell:
        """Of gathered vectors."""
        return (own.T[self.levels[side]] * crossing.T[self.levels[1 - side]]).sum(1)

    def column_grams(self, weights: PerCell, values: Array) -> Float[Array, "m m columns"]:
        """A row of the products at a time."""
        zero = jnp.zeros_like(values, shape=(self.shape[1], len(values)))
        return lax.map(lambda a: zero.at[self.levels[1]].add((a * values).T).T, weights * values)


Cells: TypeAlias = AllCells | ListedCells


def cells_of(observed: Mask, length: int | None) -> Cells:
    """The observed cells in a list of this length, which must hold them; without one, all cells."""
    xp = namespace(observed)
    if length is None:
        return AllCells(observed.shape)
    counts = xp.cumsum(observed.ravel(), dtype=xp.int32)
    numbers = xp.arange(length, dtype=xp.int32)
    places = xp.minimum(xp.searchsorted(counts, numbers, "right"), observed.size - 1)
    return ListedCells(observed.shape, xp.divmod(places, observed.shape[1]), numbers < counts[-1])


def gram(
    cells: Cells, weights: PerCell, scales: PerLevel, side: int
) -> Float[Array, "levels levels"]:
    """For each two levels, the sum over the levels that cross both of weight x weight x scale."""
    table = cells.table(weights)
    return cells.sums(weights * cells.spread(scales, 1 - side), table if side else table.T, side)
