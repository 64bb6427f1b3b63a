"""When the loop stops: the default rule, and the rules that papers published."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypedDict

import jax.numpy as jnp

from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import fused_max
from jaxge.arrays.shapes import Matrix, Number, PerLane, Tables
from jaxge.core import checks
from jaxge.core.extent import Extent, Sizes, padding
from jaxge.core.table import StandardTable
from jaxge.errors import ArgumentError

Measure: TypeAlias = Callable[[Tables, Tables, StandardTable], PerLane]
# With `accelerate=True`. It trades slow runs that would still converge against time spent on tables
# with no fixed point.
_PATIENCE = 8


class LoopOptions(TypedDict, total=False):
    """The arguments that every iterative method takes.

    Attributes:
        rtol: Stop when no hole moves by more than `atol + rtol * sd`; by default 1e-7 in
            float64 and 5e-6 in float32.
        atol: In the trait's units; by default 0.
        max_iter: The most sweeps; by default 2000.
        sweeps: Run exactly this many sweeps, and differentiate through them.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.
        accelerate: By default, cheaper and extrapolated sweeps lead to the same fixed point.
            False takes the paper's own steps. True also follows a slow run eight times as
            far; not with `sweeps` or a published stop, whose answers depend on the path.
    """

    rtol: Number | None
    atol: Number | None
    max_iter: Number | None
    sweeps: int | None
    sizes: Sizes | None
    accelerate: bool | None


class Published(NamedTuple):
    """A paper's own stop rule.

    Attributes:
        rtol: Its relative tolerance.
        atol: Its tolerance in the trait's units.
        max_iter: Its most sweeps.
        measure: `(y, fit, table) -> distance`, if it is not the largest change of a hole.
        relative: Test the share by which the measure has changed since the last sweep.
    """

    rtol: float
    atol: float
    max_iter: int
    measure: Measure | None = None
    relative: bool = False


class Limits(NamedTuple):
    """A sweep is the last if its distance is at most `rtol + atol / sd(observed)`.

    `extent` is that of a padded table.
    """

    rtol: Number
    atol: Number
    max_iter: Number
    extent: Extent | None = None


class Schedule(NamedTuple):
    """The static side of stopping.

    Attributes:
        replay: 0 for a fixed point. Otherwise the answer depends on the path, and its
            derivative retraces up to this many sweeps.
        fixed: Run exactly `replay` sweeps.
        measure: The distance that a published rule tests; see `Published`.
        relative: Whether that rule tests the relative change of its measure.
        patience: How many times as far as `max_iter` plain sweeps a shorter way may lead. With
            0 there is none.
    """

    replay: int = 0
    fixed: bool = False
    measure: Measure | None = None
    relative: bool = False
    patience: int = 0


class Stop(NamedTuple):
    """A method's stopping arguments, checked and with their defaults filled in."""

    limits: Limits
    schedule: Schedule
    published: bool

    def extent(self, x: Matrix) -> Extent:
        """The part of `x` that is the table."""
        return self.limits.extent or Extent.of(x)


def stopping(
    x: Matrix,
    rtol: Number | None = None,
    atol: Number | None = None,
    max_iter: Number | None = None,
    sweeps: int | None = None,
    stop: str = "change",
    published: Published | None = None,
    sizes: Sizes | None = None,
    accelerate: bool | None = None,
) -> Stop:
    """Check the stopping arguments that every method shares."""
    checks.choice("stop", stop, ("change", "published") if published else ("change",))
    if stop == "published" and published:
        default, schedule = published, Schedule(published.max_iter, False, *published[3:])
    else:
        default = Published(1e-7 if x.dtype == jnp.float64 else 5e-6, 0.0, 2000)
        schedule = Schedule(patience=int(accelerate is None))
    if sweeps is not None:
        max_iter = checks.size("sweeps", sweeps)
        schedule = schedule._replace(replay=max_iter, fixed=True, patience=0)
    if checks.flag("accelerate", accelerate):
        if schedule.replay:
            cause = "sweeps" if schedule.fixed else 'a published stop; pass stop="change"'
            raise ArgumentError(f"accelerate changes the path, so it cannot be used with {cause}")
        schedule = Schedule(patience=_PATIENCE)
    limits = Limits(
        default.rtol if rtol is None else rtol,
        default.atol if atol is None else atol,
        default.max_iter if max_iter is None else max_iter,
        padding(x, sizes),
    )
    checks.options(limits._asdict())
    return Stop(limits, schedule, stop == "published")


def largest_change(y: Tables, fit: Tables, table: StandardTable) -> PerLane:
    """The default distance: the largest move of a hole, in sds of the observed cells."""
    return fused_max(table.holes * jnp.abs(fit - y))


def rms_change(y: Tables, fit: Tables, table: StandardTable) -> PerLane:
    """RMS change over the holes, relative to the RMS of the observed values."""
    seen = table.observed.sum((0, 1), dtype=y.dtype)
    change = safe_divide(_hole_squares(fit - y, table), table.extent.n * table.extent.p - seen)
    size = jnp.where(table.observed, jnp.square(y + table.level), 0)
    return jnp.sqrt(safe_divide(change * seen, size.sum((0, 1))))


def squared_change(y: Tables, fit: Tables, table: StandardTable) -> PerLane:
    """Sum of squared changes over the holes, relative to their old sum of squares."""
    old = _hole_squares(y + table.level, table)
    return _hole_squares(fit - y, table) / jnp.maximum(old, jnp.finfo(y.dtype).tiny)


def residual_squares(y: Tables, fit: Tables, table: StandardTable) -> PerLane:
    """The observed cells' residual sum of squares."""
    return jnp.where(table.observed, jnp.square(y - fit), 0).sum((0, 1))


def _hole_squares(y: Tables, table: StandardTable) -> PerLane:
    return jnp.where(table.missing, jnp.square(y), 0).sum((0, 1))
