"""When the loop stops: the default rule, and the rules that papers published."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxge.core import checks
from jaxge.core.numerics import safe_divide
from jaxge.core.products import largest
from jaxge.core.shapes import Matrix, Number, PerLane, Tables
from jaxge.core.table import Table


class Published(NamedTuple):
    """The tolerances of a paper's own stop rule."""

    rtol: float
    atol: float
    max_iter: int


class Limits(NamedTuple):
    """A sweep is the last if its distance is at most `rtol + atol / sd(observed)`."""

    rtol: Number
    atol: Number
    max_iter: Number


class Schedule(NamedTuple):
    """The static side of stopping.

    Attributes:
        replay: 0 for a fixed point. Otherwise the answer depends on the path, and its
            derivative retraces up to this many sweeps.
        fixed: Run exactly `replay` sweeps.
    """

    replay: int = 0
    fixed: bool = False


class Stop(NamedTuple):
    """A method's stopping arguments, checked and with their defaults filled in."""

    limits: Limits
    schedule: Schedule
    published: bool


def stopping(
    x: Matrix,
    rtol: Number | None,
    atol: Number | None,
    max_iter: Number | None,
    sweeps: int | None,
    stop: str = "change",
    published: Published | None = None,
) -> Stop:
    """Check the stopping arguments that every method shares."""
    checks.choice("stop", stop, ("change", "published") if published else ("change",))
    if stop == "published" and published:
        default, schedule = published, Schedule(published.max_iter)
    else:
        default = Published(1e-7 if x.dtype == jnp.float64 else 5e-6, 0.0, 2000)
        schedule = Schedule()
    if sweeps is not None:
        max_iter = checks.size("sweeps", sweeps)
        schedule = Schedule(max_iter, fixed=True)
    limits = Limits(
        default.rtol if rtol is None else rtol,
        default.atol if atol is None else atol,
        default.max_iter if max_iter is None else max_iter,
    )
    checks.options(limits._asdict())
    return Stop(limits, schedule, stop == "published")


def largest_change(y: Tables, fit: Tables, table: Table) -> PerLane:
    """The default distance: the largest move of a hole, in sds of the observed cells."""
    return largest(table.holes * jnp.abs(fit - y))


def rms_change(y: Tables, fit: Tables, table: Table) -> PerLane:
    """RMS change over the holes, relative to the RMS of the observed values."""
    seen = table.observed.sum((0, 1), dtype=y.dtype)
    change = safe_divide(_hole_squares(fit - y, table), y.shape[0] * y.shape[1] - seen)
    size = jnp.where(table.observed, jnp.square(y + table.offset / table.scale), 0)
    return jnp.sqrt(safe_divide(change * seen, size.sum((0, 1))))


def squared_change(y: Tables, fit: Tables, table: Table) -> PerLane:
    """Sum of squared changes over the holes, relative to their old sum of squares."""
    old = _hole_squares(y + table.offset / table.scale, table)
    return _hole_squares(fit - y, table) / jnp.maximum(old, jnp.finfo(y.dtype).tiny)


def _hole_squares(y: Tables, table: Table) -> PerLane:
    return jnp.where(table.observed, 0, jnp.square(y)).sum((0, 1))
