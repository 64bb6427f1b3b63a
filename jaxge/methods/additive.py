"""The least-squares additive fit, by one linear solve."""

import jax.numpy as jnp

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Mask, MaskLike, Matrix, TableLike
from jaxge.core import checks
from jaxge.core.extent import Extent, Sizes, padding
from jaxge.core.loop import finite_table
from jaxge.core.method import built_in
from jaxge.core.result import Result, Status, checked_status
from jaxge.core.table import connected
from jaxge.kernels import costs
from jaxge.kernels.effects import additive_effects


@built_in("least-squares genotype and environment effects", costs.one_solve, stops_early=True)
def additive(
    x: TableLike, observed: MaskLike | None = None, *, sizes: Sizes | None = None
) -> Result:
    """Complete a table with genotype effect + environment effect, by least squares.

    This is the fixed point of `em_ammi(rank=0)`, which on a sparse table needs many
    thousands of sweeps to get there. `sizes` is as in `em_svd`.

    Examples:
        >>> import jaxge, numpy as np
        >>> round(float(jaxge.additive([[1, 2], [3, np.nan]]).completed[1, 1]), 3)
        4.0
    """
    x, observed = checks.masked_table(x, observed)
    return _additive(x, observed, padding(x, sizes))


@compiled()
def _additive(x: Matrix, observed: Mask, padded: Extent | None) -> Result:
    extent = padded or Extent.of(x)
    observed, holes = extent.only(observed), extent.only(~observed)
    table, finite = finite_table(x, observed)
    linked = connected(observed, extent)
    fit = jnp.add(
        *additive_effects(table.values, observed.astype(x.dtype), linked, extent.inside(x))
    )
    status = checked_status(finite, linked)
    filled = jnp.where(finite, table.offset + table.scale * fit, jnp.nan)
    return Result(jnp.where(holes, filled, x), jnp.int32(0), status == Status.CONVERGED, status)
