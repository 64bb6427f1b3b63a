"""EM-SVD: the holes follow a truncated SVD of the table, not centred."""

from collections.abc import Callable
from typing import Unpack

from jaxge.arrays.shapes import MaskLike, Number, PyTree, TableLike, Tables
from jaxge.core import checks
from jaxge.core.extent import Extent
from jaxge.core.filters import Filter
from jaxge.core.iterate import iterate
from jaxge.core.loop import Iteration
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, Published, residual_squares, stopping
from jaxge.core.table import StandardTable
from jaxge.kernels import costs
from jaxge.kernels.spectral import low_rank
from jaxge.kernels.sweeps.carried import carried
from jaxge.kernels.sweeps.regressions import by_regressions
from jaxge.kernels.truncation import Truncation, truncation
from jaxge.methods.sources import COMPARISON_2014


def _step(
    y: Tables, memo: PyTree, table: StandardTable, cut: Truncation, svd: Callable = low_rank
) -> Step:
    return Step(cut.fit_uncentred(y, table, svd))


@built_in(COMPARISON_2014, costs.one_svd)
@on_the_loop
def em_svd(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number | None = 1,
    filter: str | Filter | None = None,
    filter_params: PyTree = None,
    stop: str = "change",
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by EM-SVD (Perry 2009; Arciniegas-Alarcón et al. 2014).

    Holes start at their column's mean and are replaced by `T_rank(Y)` until they settle.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed. `x` may then hold anything in the holes.
        rank: Terms kept; lowered to `min(n, p) - 1`. `None` leaves it to the filter.
        filter: A spectral filter, or the name of one in `jaxge.filters`.
        filter_params: Its parameters, a pytree of floats.
        stop: `"change"` stops when no hole moves by more than `atol + rtol * sd`.
            `"published"` stops when the observed cells' residual sum of squares changes
            by a share of at most `max(n, p) * 1e-10`, or after 100 sweeps.

    References:
        Perry (2009), Cross-validation for unsupervised learning, PhD thesis.
        https://arxiv.org/abs/0909.3052

        Arciniegas-Alarcón, García-Peña, Krzanowski and Dias (2014), Communications in Biometry and
        Crop Science 9(2), 54-70.

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.outer([1.0, 2, 3, 4], [10, 11, 12])
        >>> x[2, 1] = np.nan
        >>> round(float(jaxge.em_svd(x).completed[2, 1]), 2)
        33.0
    """
    x, observed = checks.masked_table(x, observed)
    extent = Extent.of(x, shared.get("sizes"))
    published = Published(extent.long * 1e-10, 0, 100, residual_squares, relative=True)
    rule = stopping(x, stop=stop, published=published, **shared)
    cut, lowered = truncation(x, extent, rank, extent.short - 1, filter, filter_params)
    approach = None if filter else carried(_step, x, rank, uncentred=True)
    iteration = Iteration(_step, approach=by_regressions if cut.rank_one else approach)
    return iterate(iteration, x, observed, cut, rule, lowered=lowered)[0]
