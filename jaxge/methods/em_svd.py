"""EM-SVD: the holes follow a truncated SVD of the table, not centred."""

import functools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.core import checks, power
from jaxge.core.eigen import first_basis
from jaxge.core.filters import Filter
from jaxge.core.iterate import iterate, pooled, static
from jaxge.core.loop import Iteration, Shortcut, Step, column_means
from jaxge.core.numerics import epsilon, numerics
from jaxge.core.result import Result
from jaxge.core.shapes import MaskLike, Number, PerLane, PyTree, Squares, TableLike, Tables
from jaxge.core.stopping import Published, largest_change, stopping
from jaxge.core.table import Table
from jaxge.methods.truncation import Truncation, truncation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Options:
    cut: Truncation
    early: Array
    published: bool = field(metadata=static())


def _start(table: Table, options: _Options) -> Step:
    rss = jnp.full_like(table.scale, jnp.inf) if options.published else None
    return column_means(table, options)._replace(memo=rss)


def _step(y: Tables, rss: PerLane | None, table: Table, options: _Options) -> Step:
    level = table.offset / table.scale
    fit = power.rank_one(y, level) if options.cut.rank_one else options.cut.fit(y, table, level)
    return _step_to(fit, rss, y, table)


def _step_to(fit: Tables, last_rss: PerLane | None, y: Tables, table: Table) -> Step:
    """Under the published stop, the memo is the observed cells' residual sum of squares."""
    if last_rss is None:
        return Step(fit, None)
    rss = jnp.where(table.observed, jnp.square(y - fit), 0).sum((0, 1))
    return Step(fit, rss, jnp.abs(last_rss - rss) / (epsilon(y) + rss))


def _warm_steps(table: Table, options: _Options) -> Shortcut:
    """The exact step, with each decomposition started from the one before."""
    *shape, lanes = table.values.shape
    rss, near = _start(table, options).memo, first_basis(min(shape), table.values, lanes)
    if near is None:
        return Shortcut(functools.partial(_step, table=table, options=options), rss)

    def sweep(y: Tables, memo: tuple[PerLane | None, Squares]) -> Step:
        fit, vectors = options.cut.fit_near(y, table, table.offset / table.scale, memo[1])
        step = _step_to(fit, memo[0], y, table)
        return step._replace(memo=(step.memo, vectors))

    return Shortcut(sweep, (rss, near))


def _power_steps(table: Table, options: _Options) -> Shortcut:
    """One power step a sweep reaches the same fixed point by a slightly different path."""
    level = table.offset / table.scale
    exact = ~power.dominant(level) | (options.early > 0)
    any_exact = exact.any()

    def sweep(y: Tables, last_tilt: power.Tilt) -> Step:
        fit, tilt = power.power_step(y, level, last_tilt)
        fit = lax.cond(
            any_exact, lambda: jnp.where(exact, power.rank_one(y, level), fit), lambda: fit
        )
        lag = jnp.where(exact, 0, jnp.abs(level * (tilt - last_tilt)).max((0, 1)))
        return Step(fit, tilt, jnp.maximum(largest_change(y, fit, table), lag))

    return Shortcut(sweep, jnp.zeros_like(table.values[:1]))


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
        rtol: By default 1e-7 in float64 and 5e-6 in float32.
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
    at_rank_one = None if rule.schedule.replay else _power_steps
    iteration = Iteration(_step, _start, at_rank_one if cut.rank_one else _warm_steps)
    options = _Options(cut, early, rule.published)  # type: ignore[arg-type]
    return iterate(iteration, x, observed, options, rule, lowered=lowered)[0]
