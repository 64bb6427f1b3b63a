"""EM-SVD, with each sweep started from the one before."""

import jax.numpy as jnp
from jax import lax

from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import fused_sum, sums
from jaxge.arrays.shapes import LaneFlags, Squares, Tables
from jaxge.core.loop import Demands, Shortcut, Step
from jaxge.core.table import StandardTable
from jaxge.kernels import power
from jaxge.kernels.eigen import first_basis
from jaxge.kernels.truncation import Truncation

# From this mean, in sds, a table that is mostly observed is regressed without its holes. That takes
# fewer sweeps than EM, but nearer to zero it may reach another fixed point.
_CLEAR = 2.0


def shortcut(table: StandardTable, cut: Truncation, demands: Demands) -> Shortcut | None:
    """Regressions at rank one, where the path is free; otherwise warm decompositions."""
    if not cut.rank_one:
        return _warm(table, cut)
    return None if demands.same_path else _by_regressions(table, cut, demands.cut_short)


def _warm(table: StandardTable, cut: Truncation) -> Shortcut | None:
    """The exact step, with each decomposition started from the last one's vectors."""
    *shape, lanes = table.values.shape
    first = first_basis(min(shape), table.values, lanes)
    if first is None:
        return None

    def sweep(y: Tables, near: Squares) -> Step:
        return Step(*cut.fit_near(y, table, near))

    return Shortcut(sweep, first)


def _by_regressions(table: StandardTable, cut: Truncation, early: LaneFlags) -> Shortcut | None:
    """At rank one, one round of alternating regressions a sweep reaches the same fixed point."""
    level, extent = table.level, table.extent
    seen = extent.only(1 - table.holes)
    exact = ~power.dominant(level) | early
    any_exact = exact.any()
    in_rows, in_columns = sums(seen, 1), sums(seen, 0)
    # Where few cells are left, the holes' weight decides which fixed point is reached, if any.
    sparse = 2 * fused_sum(in_columns, (0, 1)) < extent.n * extent.p
    sparse |= (in_columns > 0).sum((0, 1)) < extent.p
    hole_weight = (sparse | (level * level < _CLEAR**2)).astype(seen.dtype)

    def sweep(y: Tables, old: power.Factors) -> Step:
        new = power.alternate(table.values, seen, level, hole_weight, old, extent)
        fit = new.fit(level)
        chosen = lax.cond(
            any_exact, lambda: jnp.where(exact, cut.fit_uncentred(y, table), fit), lambda: fit
        )
        return Step(chosen, new)

    means = safe_divide(sums(table.values, 0), in_columns)
    first = power.Factors(jnp.zeros_like(in_rows), means / jnp.where(exact, 1, level))
    return Shortcut(sweep, first)
