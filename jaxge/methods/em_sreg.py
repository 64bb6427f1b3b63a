"""EM-SREG: the holes follow environment means plus a truncated SVD of the rest."""

from collections.abc import Callable
from typing import Unpack

from jaxge.arrays.shapes import MaskLike, Number, PyTree, TableLike, Tables
from jaxge.core import checks
from jaxge.core.filters import Filter
from jaxge.core.iterate import iterate
from jaxge.core.loop import Iteration
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, stopping
from jaxge.core.table import StandardTable
from jaxge.kernels import costs
from jaxge.kernels.spectral import low_rank
from jaxge.kernels.sweeps.carried import carried
from jaxge.kernels.truncation import Truncation, truncation


def _step(
    y: Tables, memo: PyTree, table: StandardTable, cut: Truncation, svd: Callable = low_rank
) -> Step:
    means = table.extent.mean(y, 0)
    return Step(means + cut.fit(y - means, table, svd))


@built_in("EM on the sites-regression model", costs.one_svd)
@on_the_loop
def em_sreg(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number | None = 1,
    filter: str | Filter | None = None,
    filter_params: PyTree = None,
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by EM on the sites-regression (GGE) model.

    The fit is `column means + T_rank(Y - column means)`. The arguments are those of
    `em_svd`; the rank is lowered to `min(n - 1, p) - 1`.

    References:
        Angelini, Cervigni and Quaglino (2024), Euphytica 220, 92.
        https://doi.org/10.1007/s10681-024-03344-z

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.outer([-1.0, 0, 1, 2], [1, 2, 3]) + [10, 20, 30]
        >>> x[2, 1] = np.nan
        >>> round(float(jaxge.em_sreg(x).completed[2, 1]), 2)
        22.0
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, **shared)
    extent = rule.extent(x)
    cut, lowered = truncation(x, extent, rank, extent.centred_rank - 1, filter, filter_params)
    approach = None if filter else carried(_step, x, rank, cut.rank_one)
    iteration = Iteration(_step, approach=approach)
    return iterate(iteration, x, observed, cut, rule, lowered=lowered)[0]
