"""T_k, the truncated SVD that the low-rank EM methods share: a rank, and maybe a filter."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import safe_sqrt
from jaxge.arrays.shapes import Matrix, Number, PerLane, PyTree, Tables, Vectors
from jaxge.core import checks, filters
from jaxge.core.extent import Extent
from jaxge.core.filters import Filter
from jaxge.core.iterate import capped, static
from jaxge.core.table import StandardTable
from jaxge.errors import ArgumentError
from jaxge.kernels import power
from jaxge.kernels.spectral import Level, first_term, leading, low_rank


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Truncation:
    """Keep `rank` terms of an SVD, each multiplied by the filter's gain."""

    rank: Array
    params: PyTree = None
    filter: Filter | None = field(default=None, metadata=static())
    rank_one: bool = field(default=False, metadata=static())

    def fit(self, y: Tables, table: StandardTable, svd: Callable = low_rank) -> Tables:
        """The filtered SVD of `y`. The filter sees singular values in the data's units."""
        y = table.extent.only(y)
        if self.rank_one and svd is low_rank:
            return jnp.where(self.rank > 0, first_term(y), 0)
        return svd(y, _gain, (self, table.scale))

    def fit_uncentred(self, y: Tables, table: StandardTable, svd: Callable = low_rank) -> Tables:
        """The filtered SVD of the table as measured, with its mean; in the units of `y`."""
        level = Level(table.level, table.extent)
        if self.rank_one:
            return first_term(y, level) if level.extent.padded else power.rank_one(y, level.mean)
        return svd(y, _gain, (self, table.scale), level)


def _gain(squares: Vectors, params: tuple[Truncation, PerLane]) -> Vectors:
    cut, scale = params
    kept = leading(squares, cut.rank)
    if cut.filter is None:
        return kept
    return kept * filters.on_lanes(cut.filter, scale * safe_sqrt(squares), cut.params)


def truncation(
    x: Matrix,
    extent: Extent,
    rank: Number | None,
    highest: Array | int,
    filter: str | Filter | None = None,
    filter_params: PyTree = None,
) -> tuple[Truncation, Array | bool]:
    """Check the options, and say whether the rank had to be lowered to `highest`."""
    if filter is None:
        if filter_params is not None or rank is None:
            raise ArgumentError("filter_params and rank=None need a filter")
    else:
        filter, params = filters.resolve(filter, filter_params, 0.0)
        if filter_params is None and filters.is_named(filter):
            raise ArgumentError("filter_params is needed with this filter")
        used = extent.short if extent.padded else None
        filter, filter_params = filters.traced(filter, params, min(x.shape), x.dtype, used)
    if rank is None:
        return Truncation(_EVERY_TERM, filter_params, filter), False  # type: ignore[arg-type]
    checks.whole("rank", rank)
    used, lowered = capped(rank, highest)
    rank_one = filter is None and checks.known(rank) and int(jax.device_get(rank)) == 1
    return Truncation(used, filter_params, filter, rank_one), lowered


# The rank that stands for `rank=None`: above any table's, and exact in float32.
_EVERY_TERM = 2.0**30
