"""EM-SVD: the holes follow a truncated SVD of the table, not centred."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.core import checks, power
from jaxge.core.filters import Filter
from jaxge.core.iterate import iterate, pooled, static
from jaxge.core.loop import Iteration, Step, Sweep, column_means
from jaxge.core.numerics import epsilon, numerics
from jaxge.core.result import Result
from jaxge.core.shapes import MaskLike, Number, PerLane, PyTree, TableLike, Tables
from jaxge.core.stopping import Published, largest_change, stopping
from jaxge.core.table import Table
from jaxge.methods.truncation import Truncation, truncation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Options:
    cut: Truncation
    early: Array
    published: bool = field(metadata=static())


class _Memo(NamedTuple):
    rss: PerLane | None
    tilt: power.Tilt | None


def _start(table: Table, options: _Options) -> Step:
    rss = jnp.full_like(table.scale, jnp.inf) if options.published else None
    tilt = jnp.zeros_like(table.values[:1]) if options.cut.rank_one else None
    return column_means(table, options)._replace(memo=_Memo(rss, tilt))


def _step(y: Tables, memo: _Memo, table: Table, options: _Options) -> Step:
    level = table.offset / table.scale
    fit = power.rank_one(y, level) if options.cut.rank_one else options.cut.fit(y, table, level)
    if memo.rss is None:
        return Step(fit, memo)
    rss = jnp.where(table.observed, jnp.square(y - fit), 0).sum((0, 1))
    return Step(fit, memo._replace(rss=rss), jnp.abs(memo.rss - rss) / (epsilon(y) + rss))


def _power_steps(table: Table, options: _Options) -> Sweep:
    """One power step a sweep reaches the same fixed point by a slightly different path."""
    level = table.offset / table.scale
    exact = ~power.dominant(level) | (options.early > 0)
    any_exact = exact.any()

    def sweep(y: Tables, memo: _Memo) -> Step:
        assert memo.tilt is not None
        fit, tilt = power.power_step(y, level, memo.tilt)
        fit = lax.cond(
            any_exact, lambda: jnp.where(exact, power.rank_one(y, level), fit), lambda: fit
        )
        lag = jnp.where(exact, 0, jnp.abs(level * (tilt - memo.tilt)).max((0, 1)))
        return Step(fit, _Memo(None, tilt), jnp.maximum(largest_change(y, fit, table), lag))

    return sweep


@pooled
@numerics
def em_svd(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number | None = 1,
    filter: str | Filter | None = None,
    filter_params: PyTree = None,
    stop: str = "change",
    rtol: Number | None = None,
    atol: Number | None = None,
    max_iter: Number | None = None,
    sweeps: int | None = None,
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
        rtol: By default 1e-7 in float64 and 1e-5 in float32.
        atol: In the trait's units; by default 0.
        max_iter: The most sweeps; by default 2000.
        sweeps: Run exactly this many sweeps, and differentiate through them.

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.outer([1.0, 2, 3, 4], [10, 11, 12])
        >>> x[2, 1] = np.nan
        >>> round(float(jaxge.em_svd(x).completed[2, 1]), 2)
        33.0
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, rtol, atol, max_iter, sweeps, stop, Published(max(x.shape) * 1e-10, 0, 100))
    cut, lowered = truncation(rank, min(x.shape) - 1, filter, filter_params)
    # An answer cut short depends on the path, so it gets exact steps.
    early = (rule.limits.max_iter < 50) | (rule.limits.rtol > 1e-3)
    shortcut = _power_steps if cut.rank_one and not rule.schedule.replay else None
    options = _Options(cut, early, rule.published)  # type: ignore[arg-type]
    return iterate(Iteration(_step, _start, shortcut), x, observed, options, rule, lowered=lowered)[
        0
    ]
