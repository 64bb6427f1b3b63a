"""Biplot imputation: the holes follow a truncated SVD of the standardised table."""

from typing import Unpack

from jaxge.arrays.shapes import MaskLike, Number, PyTree, TableLike, Tables
from jaxge.core import checks
from jaxge.core.iterate import iterate
from jaxge.core.loop import Iteration
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, Published, rms_change, stopping
from jaxge.core.table import StandardTable, standardise
from jaxge.kernels import costs
from jaxge.kernels.truncation import Truncation, truncation
from jaxge.methods.sources import COMPARISON_2014


def _step(y: Tables, memo: PyTree, table: StandardTable, cut: Truncation) -> Step:
    columns = standardise(y, extent=table.extent)
    return Step(columns.restore(cut.fit(columns.z, table)))


@built_in(COMPARISON_2014, costs.one_svd, stops_early=True)
@on_the_loop
def biplot(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number = 2,
    stop: str = "published",
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by biplot imputation, also called EM-GGE (Yan 2013).

    The fit is `T_rank(Z)`, back on the original scale. The early stop is part of the
    method: RMS change over the holes / RMS of the observed values at most `rtol = 0.01`,
    or 100 sweeps. `stop="change"` runs to the fixed point, which predicts worse. The
    other arguments are those of `em_svd`; the rank is lowered to `min(n - 1, p) - 1`.

    References:
        Yan (2013), Crop Science 53, 48-57. https://doi.org/10.2135/cropsci2012.05.0301

        Arciniegas-Alarcón, García-Peña, Krzanowski and Dias (2014), Communications in Biometry and
        Crop Science 9(2), 54-70.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> bool(jaxge.biplot(x.at[0, 0].set(float("nan"))).converged)
        True
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, stop=stop, published=Published(0.01, 0, 100, rms_change), **shared)
    extent = rule.extent(x)
    cut, lowered = truncation(x, extent, rank, extent.centred_rank - 1)
    return iterate(Iteration(_step), x, observed, cut, rule, lowered=lowered)[0]
