"""EM-SREG: the holes follow environment means plus a truncated SVD of the rest."""

from jaxge.core import checks
from jaxge.core.filters import Filter
from jaxge.core.iterate import iterate, pooled
from jaxge.core.loop import Iteration, Step
from jaxge.core.products import average
from jaxge.core.result import Result
from jaxge.core.shapes import MaskLike, Number, PyTree, TableLike, Tables
from jaxge.core.stopping import stopping
from jaxge.core.table import Table
from jaxge.methods.truncation import Truncation, truncation


def _step(y: Tables, memo: PyTree, table: Table, cut: Truncation) -> Step:
    means = average(y, 0)
    return Step(means + cut.fit(y - means, table))


@pooled
def em_sreg(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number | None = 1,
    filter: str | Filter | None = None,
    filter_params: PyTree = None,
    rtol: Number | None = None,
    atol: Number | None = None,
    max_iter: Number | None = None,
    sweeps: int | None = None,
) -> Result:
    """Complete a table by EM on the sites-regression (GGE) model.

    The fit is `column means + T_rank(Y - column means)`. The arguments are those of
    `em_svd`; the rank is lowered to `min(n - 1, p) - 1`.

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.outer([-1.0, 0, 1, 2], [1, 2, 3]) + [10, 20, 30]
        >>> x[2, 1] = np.nan
        >>> round(float(jaxge.em_sreg(x).completed[2, 1]), 2)
        22.0
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, rtol, atol, max_iter, sweeps)
    cut, lowered = truncation(rank, min(x.shape[0] - 1, x.shape[1]) - 1, filter, filter_params)
    return iterate(Iteration(_step), x, observed, cut, rule, lowered=lowered)[0]
