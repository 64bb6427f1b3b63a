"""Eigenvector imputation: each row is regressed on the other rows' components."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxge.core import checks
from jaxge.core.iterate import capped, iterate, pooled
from jaxge.core.loop import Iteration, Step, column_means
from jaxge.core.numerics import axis_index, epsilon, safe_divide
from jaxge.core.products import diagonal, gram, matmul, outer, transpose
from jaxge.core.result import Result, Status
from jaxge.core.shapes import MaskLike, Number, PerLane, TableLike, Tables, Vectors
from jaxge.core.spectral import above_rounding, leading, matrix_function
from jaxge.core.stopping import Published, rms_change, stopping
from jaxge.core.table import Table, standardise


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


class _Memo(NamedTuple):
    rank: PerLane
    next_rank: PerLane
    change: PerLane


def _start(table: Table, rank: PerLane) -> Step:
    return column_means(table, rank)._replace(memo=_Memo(rank, rank, jnp.full_like(rank, jnp.inf)))


def _step(y: Tables, memo: _Memo, table: Table, rank: PerLane) -> Step:
    columns = standardise(y)
    return Step(columns.restore(predict_cells(columns.z, memo.rank)), memo)


def _published_step(y: Tables, memo: _Memo, table: Table, rank: PerLane) -> Step:
    rank = memo.next_rank
    fit = _step(y, memo._replace(rank=rank), table, rank).fit
    change = rms_change(y, fit, table)
    return Step(fit, _Memo(rank, rank - ((change > memo.change) & (rank > 1)), change), change)


@pooled
def eigenvector(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number = 2,
    stop: str = "published",
    rtol: Number | None = None,
    atol: Number | None = None,
    max_iter: Number | None = None,
    sweeps: int | None = None,
) -> Result:
    """Complete a table by the eigenvector method (Arciniegas-Alarcón et al. 2013).

    It iterates the predictor of `eigenvector_press` on the standardised table, with
    the stop of `biplot`. When the change grows the rank drops by one, down to 1, and
    the status is `RANK_LOWERED`. `stop="change"` keeps the rank and runs to the fixed
    point. The other arguments are those of `em_svd`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> bool(jaxge.eigenvector(x.at[0, 0].set(float("nan"))).converged)
        True
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, rtol, atol, max_iter, sweeps, stop, Published(0.01, 0, 100))
    checks.whole("rank", rank)
    used, lowered = capped(rank, min(x.shape) - 1)
    iteration = Iteration(_published_step if rule.published else _step, _start, per_row=True)
    result, memo = iterate(iteration, x, observed, used, rule, lowered=lowered)
    dropped = result.converged & (memo.rank < jnp.asarray(used, x.dtype))
    return result._replace(status=jnp.where(dropped, int(Status.RANK_LOWERED), result.status))
