"""The least-squares additive fit, by one linear solve."""

import jax.numpy as jnp

from jaxge.arrays import lapack
from jaxge.arrays.numerics import compiled, safe_divide
from jaxge.arrays.shapes import Mask, MaskLike, Matrix, TableLike
from jaxge.core import checks
from jaxge.core.loop import finite_table
from jaxge.core.method import built_in
from jaxge.core.result import Result, Status, checked_status
from jaxge.core.table import connected
from jaxge.kernels import costs


@built_in("least-squares genotype and environment effects", costs.one_solve, stops_early=True)
def additive(x: TableLike, observed: MaskLike | None = None) -> Result:
    """Complete a table with genotype effect + environment effect, by least squares.

    This is the fixed point of `em_ammi(rank=0)`, which on a sparse table needs many
    thousands of sweeps to get there.

    Examples:
        >>> import jaxge, numpy as np
        >>> round(float(jaxge.additive([[1, 2], [3, np.nan]]).completed[1, 1]), 3)
        4.0
    """
    return _additive(*checks.masked_table(x, observed))


@compiled()
def _additive(x: Matrix, observed: Mask) -> Result:
    if x.shape[1] > x.shape[0]:
        result = _additive(x.T, observed.T)
        return result._replace(completed=result.completed.T)
    table, finite = finite_table(x, observed)
    linked, seen, y = connected(observed), 1 - table.holes, table.values
    # The row effects are absorbed, which leaves normal equations for the columns.
    per_row = safe_divide(1, seen.sum(1, keepdims=True))
    normal = jnp.diag(seen.sum(0) + jnp.where(linked, 0, 1)) - seen.T @ (seen * per_row)
    right = y.sum(0)[:, None] - seen.T @ (y.sum(1, keepdims=True) * per_row)
    # Adding a constant to the matrix makes the column effects sum to zero.
    columns = lapack.solve_definite(normal + 1 / len(normal), right).T
    fit = columns + (y - seen * columns).sum(1, keepdims=True) * per_row
    status = checked_status(finite, linked)
    filled = jnp.where(finite, table.offset + table.scale * fit, jnp.nan)
    return Result(jnp.where(observed, x, filled), jnp.int32(0), status == Status.CONVERGED, status)
