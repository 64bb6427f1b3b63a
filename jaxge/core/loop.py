"""The one convergence loop that every iterative method runs on."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays import tuning
from jaxge.arrays.lanes import stackwise
from jaxge.arrays.numerics import epsilon
from jaxge.arrays.pool import Task, run_pool
from jaxge.arrays.products import largest
from jaxge.arrays.shapes import LaneFlags, Mask, Masks, Matrix, PerLane, PyTree, Tables
from jaxge.core.extent import Extent
from jaxge.core.result import Status, checked_status
from jaxge.core.stopping import Limits, Schedule, largest_change
from jaxge.core.table import PaddedTable, Table, connected, masked_mean, standard_units


class Step(NamedTuple):
    """What one sweep proposes.

    Attributes:
        fit: New values for the holes.
        memo: Per-lane state for the next sweep. No derivative flows through it.
        distance: What the stop rule tests; by default the largest change of a hole.
    """

    fit: Tables
    memo: PyTree = ()
    distance: PerLane | None = None


class Shortcut(NamedTuple):
    """A faster `sweep(y, memo)`, and the first of its own memos. Those are not returned."""

    sweep: Callable[[Tables, PyTree], Step]
    memo: PyTree = ()


def column_means(table: Table, options: PyTree) -> Step:
    """The usual start: each hole at the mean of its column's observed cells."""
    return Step(masked_mean(table.values, table.observed, 0))


class Iteration(NamedTuple):
    """A method, as the loop sees it. Tables are in standard units, with lanes last.

    Attributes:
        step: `(y, memo, table, options) -> Step`; the definition, and differentiable.
        start: `(table, options) -> Step`.
        shortcut: `(table, options) -> Shortcut | None`, a faster way to the same sweeps.
        may_cycle: Whether a discrete choice inside the step can flip for ever.
        per_row: Whether a sweep holds a small matrix for every row, so needs narrower groups.
        detour: `(table, options, exact) -> Shortcut | None`, a faster way to the same fixed
            point by another path. The lanes flagged `exact` must keep to the step's.
    """

    step: Callable[[Tables, PyTree, Table, Any], Step]
    start: Callable[[Table, Any], Step] = column_means
    shortcut: Callable[[Table, Any], Shortcut | None] | None = None
    may_cycle: bool = False
    per_row: bool = False
    detour: Callable[[Table, Any, LaneFlags], Shortcut | None] | None = None


class Problem(NamedTuple):
    """One table with everything that is traced."""

    x: Matrix
    observed: Mask
    options: PyTree
    limits: Limits


class Outcome(NamedTuple):
    """The loop's answer. `filled` matters only in the holes."""

    filled: Matrix
    iterations: Array
    status: Array
    memo: PyTree


class _State(NamedTuple):
    y: Tables
    memo: PyTree
    iterations: Array
    status: Array
    landmark: Tables | None
    measured: PerLane | None
    done: LaneFlags


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(iteration: Iteration, schedule: Schedule, problem: Problem) -> Outcome:
    """Sweep one table until it stops. Under `vmap`, the tables share a pool of lanes."""

    def on_stack(stack: Problem) -> Outcome:
        task = functools.partial(_open_task, iteration, schedule)
        choice = tuning.current()
        refill = choice.early_refill if iteration.may_cycle or iteration.per_row else choice.refill
        return run_pool(task, stack, tuning.group_width(cells), refill)

    cells = problem.x.size * (min(problem.x.shape) if iteration.per_row else 1)
    return stackwise(on_stack)(problem)


def finite_table(
    x: Tables, observed: Masks, extent: Extent | None = None
) -> tuple[Table, LaneFlags]:
    """The group in standard units, and which tables have only finite observed cells."""
    finite = jnp.isfinite(x)
    table = standard_units(jnp.where(finite, x, 0), observed)
    return PaddedTable.of(table, extent or table.extent), (finite | ~observed).all((0, 1))


def tolerance(limits: Limits, table: Table) -> PerLane:
    """The stop rule's bound, in standard units."""
    return limits.atol / table.scale + limits.rtol


def _fastest(
    iteration: Iteration, schedule: Schedule, table: Table, group: Problem
) -> Shortcut | None:
    """The fastest sweep that the stop rule allows, unless that is the step itself."""
    if iteration.detour and not schedule.replay:
        # An answer cut short depends on the path.
        early = (group.limits.max_iter < 50) | (group.limits.rtol > 1e-3)
        if found := iteration.detour(table, group.options, jnp.asarray(early)):
            return found
    return iteration.shortcut(table, group.options) if iteration.shortcut else None


def _open_task(iteration: Iteration, schedule: Schedule, group: Problem, idle: LaneFlags) -> Task:
    table, finite = finite_table(group.x, group.observed, group.limits.extent)
    bound = tolerance(group.limits, table)
    start = iteration.start(table, group.options)
    # An idle lane is shown as complete, so that a shortcut finds no work in it.
    busy = PaddedTable.of(table._replace(observed=table.observed | idle), table.extent)
    shortcut = _fastest(iteration, schedule, busy, group)
    sweep, first_memo = shortcut or Shortcut(
        lambda y, memo: iteration.step(y, memo, table, group.options), start.memo
    )
    first = table.fill(start.fit)

    def advance(state: _State) -> _State:
        fit, memo, distance = sweep(state.y, state.memo)
        measure = schedule.measure or largest_change
        change = measure(state.y, fit, table) if distance is None else distance
        measured = state.measured
        if measured is not None:
            measured, change = change, jnp.abs(measured - change) / (epsilon(change) + change)
        y, count = table.fill(fit), state.iterations + 1
        met = change <= bound
        status = jnp.where(met, Status.CONVERGED, Status.ITERATION_LIMIT)
        landmark = state.landmark
        if landmark is not None:
            # Brent's test: is this the table seen at the last power of two?
            back = largest_change(landmark, fit, table) < jnp.minimum(bound, 1e-3 * change)
            status = jnp.where(back & ~met, Status.CYCLING, status)
            landmark = jnp.where(count & (count - 1) == 0, y, landmark)
        stopped = (status != Status.ITERATION_LIMIT) & (not schedule.fixed)
        done = stopped | jnp.isnan(change) | (count >= group.limits.max_iter)
        return _State(y, memo, count, status.astype(jnp.int32), landmark, measured, done)

    def finish(state: _State) -> Outcome:
        filled = table.offset + table.scale * state.y
        reach = jnp.abs(table.offset) + table.scale * largest(jnp.abs(state.y))
        sound = finite & jnp.isfinite(reach)
        status = checked_status(sound, connected(table.observed, table.extent), state.status)
        memo = start.memo if shortcut else state.memo
        return Outcome(jnp.where(sound, filled, jnp.nan), state.iterations, status, memo)

    zero = jnp.zeros(finite.shape, jnp.int32)
    landmark = first if iteration.may_cycle and not schedule.replay else None
    nothing_to_do = ~table.missing.any((0, 1)) | ~finite
    measured = jnp.full_like(bound, jnp.inf) if schedule.relative else None
    state = _State(first, first_memo, zero, zero, landmark, measured, nothing_to_do)
    return Task(state, advance, finish)
