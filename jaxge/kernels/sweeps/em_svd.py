"""EM-SVD, with each sweep started from the one before."""

import jax.numpy as jnp
from jax import lax

from jaxge.arrays.shapes import LaneFlags, Squares, Tables
from jaxge.core.loop import Shortcut, Step
from jaxge.core.stopping import largest_change
from jaxge.core.table import Table
from jaxge.kernels import power
from jaxge.kernels.eigen import first_basis
from jaxge.kernels.truncation import Truncation


def warm(table: Table, cut: Truncation) -> Shortcut | None:
    """The exact step, with each decomposition started from the last one's vectors."""
    *shape, lanes = table.values.shape
    first = first_basis(min(shape), table.values, lanes)
    if cut.rank_one or first is None:
        return None

    def sweep(y: Tables, near: Squares) -> Step:
        return Step(*cut.fit_near(y, table, near))

    return Shortcut(sweep, first)


def by_powers(table: Table, cut: Truncation, early: LaneFlags) -> Shortcut | None:
    """At rank one, a single power step a sweep reaches the same fixed point."""
    if not cut.rank_one or table.extent.padded:
        return None
    level = table.level
    exact = ~power.dominant(level) | early
    any_exact = exact.any()

    def sweep(y: Tables, last_tilt: power.Tilt) -> Step:
        fit, tilt = power.power_step(y, level, last_tilt)
        fit = lax.cond(
            any_exact, lambda: jnp.where(exact, power.rank_one(y, level), fit), lambda: fit
        )
        lag = jnp.where(exact, 0, jnp.abs(level * (tilt - last_tilt)).max((0, 1)))
        return Step(fit, tilt, jnp.maximum(largest_change(y, fit, table), lag))

    return Shortcut(sweep, jnp.zeros_like(table.values[:1]))
