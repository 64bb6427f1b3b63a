"""Biplot imputation: the holes follow a truncated SVD of the standardised table."""

from jaxge.core import checks
from jaxge.core.iterate import iterate, pooled
from jaxge.core.loop import Iteration, Step
from jaxge.core.result import Result
from jaxge.core.shapes import MaskLike, Number, PyTree, TableLike, Tables
from jaxge.core.stopping import Published, rms_change, stopping
from jaxge.core.table import Table, standardise
from jaxge.methods.truncation import Truncation, truncation


def _step(y: Tables, memo: PyTree, table: Table, cut: Truncation) -> Step:
    columns = standardise(y)
    return Step(columns.restore(cut.fit(columns.z, table)))


def _published_step(y: Tables, memo: PyTree, table: Table, cut: Truncation) -> Step:
    fit = _step(y, memo, table, cut).fit
    return Step(fit, distance=rms_change(y, fit, table))


@pooled
def biplot(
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
    """Complete a table by biplot imputation, also called EM-GGE (Yan 2013).

    The fit is `T_rank(Z)`, back on the original scale. The early stop is part of the
    method: RMS change over the holes / RMS of the observed values at most `rtol = 0.01`,
    or 100 sweeps. `stop="change"` runs to the fixed point, which predicts worse. The
    other arguments are those of `em_svd`; the rank is lowered to `min(n - 1, p) - 1`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> bool(jaxge.biplot(x.at[0, 0].set(float("nan"))).converged)
        True
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, rtol, atol, max_iter, sweeps, stop, Published(0.01, 0, 100))
    cut, lowered = truncation(rank, min(x.shape[0] - 1, x.shape[1]) - 1)
    step = _published_step if rule.published else _step
    return iterate(Iteration(step), x, observed, cut, rule, lowered=lowered)[0]
