"""Eigenvector imputation: each row is regressed on the other rows' components."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp

from jaxge.arrays.shapes import MaskLike, Number, PerLane, TableLike, Tables
from jaxge.core import checks
from jaxge.core.iterate import capped, iterate
from jaxge.core.loop import Iteration, column_means
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result, Status
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, Published, rms_change, stopping
from jaxge.core.table import StandardTable, standardise
from jaxge.kernels import costs
from jaxge.kernels.projections import predict_cells


class _Memo(NamedTuple):
    rank: PerLane
    next_rank: PerLane
    change: PerLane


def _start(table: StandardTable, rank: PerLane) -> Step:
    return column_means(table, rank)._replace(memo=_Memo(rank, rank, jnp.full_like(rank, jnp.inf)))


def _step(y: Tables, memo: _Memo, table: StandardTable, rank: PerLane) -> Step:
    columns = standardise(y, extent=table.extent)
    return Step(columns.restore(predict_cells(columns.z, memo.rank)), memo)


def _published_step(y: Tables, memo: _Memo, table: StandardTable, rank: PerLane) -> Step:
    """A sweep under the published rule, which lowers the next rank if the change has grown."""
    rank = memo.next_rank
    fit = _step(y, memo._replace(rank=rank), table, rank).fit
    change = rms_change(y, fit, table)
    return Step(fit, _Memo(rank, rank - ((change > memo.change) & (rank > 1)), change), change)


@built_in("the eigenvector predictor of Bro et al. (2008)", costs.per_row, stops_early=True)
@on_the_loop
def eigenvector(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number = 2,
    stop: str = "published",
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by the eigenvector method (Arciniegas-Alarcón et al. 2013).

    With P the projection on the leading right vectors of Z without a row z, cell j of that
    row becomes `((P z)_j - P_jj z_j) / (1 - P_jj)`. The stop is that of `biplot`.

    When the change grows the rank drops by one, down to 1, and
    the status is `RANK_LOWERED`. `stop="change"` keeps the rank and runs to the fixed
    point. The other arguments are those of `em_svd`.

    References:
        Bro, Kjeldahl, Smilde and Kiers (2008), Analytical and Bioanalytical Chemistry 390,
        1241-1251. https://doi.org/10.1007/s00216-007-1790-1

        Arciniegas-Alarcón, García-Peña, Krzanowski and Dias (2013), ISRN Agronomy,
        https://doi.org/10.1155/2013/978780

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> bool(jaxge.eigenvector(x.at[0, 0].set(float("nan"))).converged)
        True
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, stop=stop, published=Published(0.01, 0, 100), **shared)
    checks.whole("rank", rank)
    used, lowered = capped(rank, rule.extent(x).short - 1)
    iteration = Iteration(_published_step if rule.published else _step, _start, per_row=True)
    result, memo = iterate(iteration, x, observed, used, rule, lowered=lowered)
    dropped = result.converged & (memo.rank < jnp.asarray(used, x.dtype))
    return result._replace(status=jnp.where(dropped, int(Status.RANK_LOWERED), result.status))
