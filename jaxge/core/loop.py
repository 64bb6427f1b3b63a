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
from jaxge.arrays.products import grand_total, stored
from jaxge.arrays.shapes import LaneFlags, Mask, Masks, Matrix, PerLane, PyTree, Tables
from jaxge.core.acceleration import History, extrapolated
from jaxge.core.extent import Extent
from jaxge.core.opening import opened
from jaxge.core.result import Status, checked_status
from jaxge.core.stopping import Limits, Schedule, largest_change
from jaxge.core.table import PaddedTable, Table, masked_mean, standard_units

# Each flip of a discrete choice is a surprise, and only plain sweeps can close a cycle.
_FLIPS = 2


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


class Compact(NamedTuple):
    """The same sweeps on a state that is smaller than the table.

    Attributes:
        state: The first.
        sweep: `(state, bound) -> (state, change)`. That is the largest change of a hole, or may
            be less if it is still above the bound.
        expand: `state -> Step`, with the step's own memo.
    """

    state: PyTree
    sweep: Callable[[PyTree, PerLane], tuple[PyTree, PerLane]]
    expand: Callable[[PyTree], Step]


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
        compact: `(table, options) -> Compact | None`, for the default stop rule's measure.
    """

    step: Callable[[Tables, PyTree, Table, Any], Step]
    start: Callable[[Table, Any], Step] = column_means
    shortcut: Callable[[Table, Any], Shortcut | None] | None = None
    may_cycle: bool = False
    per_row: bool = False
    detour: Callable[[Table, Any, LaneFlags], Shortcut | None] | None = None
    compact: Callable[[Table, Any], Compact | None] | None = None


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
    y: PyTree
    memo: PyTree
    iterations: Array
    status: Array
    done: LaneFlags
    landmark: Tables | None = None
    measured: PerLane | None = None
    history: History | None = None


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(iteration: Iteration, schedule: Schedule, problem: Problem) -> Outcome:
    """Sweep one table until it stops. Under `vmap`, the tables share a pool of lanes."""

    def on_stack(stack: Problem) -> Outcome:
        task = functools.partial(_open_task, iteration, schedule)
        choice = tuning.current()
        uneven = iteration.may_cycle or iteration.per_row or schedule.accelerate
        refill = choice.early_refill if uneven else choice.refill
        return run_pool(task, stack, tuning.group_width(cells), refill)

    cells = problem.x.size * (min(problem.x.shape) if iteration.per_row else 1)
    # The history of an extrapolation needs room too.
    cells *= 2 if schedule.accelerate and not iteration.may_cycle else 1
    return stackwise(on_stack)(problem)


def finite_table(
    x: Tables, observed: Masks, extent: Extent | None = None, moving: bool = False
) -> tuple[Table, LaneFlags]:
    """The group in standard units, and which tables have only finite observed cells."""
    finite = jnp.isfinite(x)
    table = standard_units(jnp.where(finite, x, 0), observed, moving)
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
    table, finite, connected = opened(group.x, group.observed, group.limits.extent)
    bound, max_iter = tolerance(group.limits, table), group.limits.max_iter

    def counted(state: _State, change: PerLane, cycling: LaneFlags | bool = False) -> _State:
        status = jnp.where(cycling, Status.CYCLING, Status.ITERATION_LIMIT)
        status = jnp.where(change <= bound, Status.CONVERGED, status).astype(jnp.int32)
        stopped = (status != Status.ITERATION_LIMIT) & (not schedule.fixed)
        count = state.iterations + 1
        done = stopped | jnp.isnan(change) | (count >= max_iter)
        return state._replace(iterations=count, status=status, done=done)

    def outcome(state: _State, y: Tables, memo: PyTree) -> Outcome:
        sound = stored(finite & (grand_total(0 * (table.offset + table.scale * y)) == 0))
        status = checked_status(sound, connected, state.status)
        filled = jnp.where(sound, table.offset, jnp.nan) + table.scale * y
        return Outcome(filled, state.iterations, status, memo)

    zero = jnp.zeros(finite.shape, jnp.int32)
    unstarted = _State(None, (), zero, zero, (grand_total(table.holes) == 0) | ~finite)
    plain = not (schedule.measure or schedule.accelerate or iteration.may_cycle)
    if plain and iteration.compact and (compact := iteration.compact(table, group.options)):

        def advance_compact(state: _State) -> _State:
            last = state.iterations + 1 >= max_iter
            y, change = compact.sweep(state.y, jnp.where(last, jnp.inf, bound))
            return counted(state._replace(y=y), change)

        def finish_compact(state: _State) -> Outcome:
            return outcome(state, *compact.expand(state.y)[:2])

        return Task(unstarted._replace(y=compact.state), advance_compact, finish_compact)

    start = iteration.start(table, group.options)
    # An idle lane is shown as complete, so that a shortcut finds no work in it.
    busy = PaddedTable.of(Table(*table)._replace(observed=table.observed | idle), table.extent)
    shortcut = _fastest(iteration, schedule, table if idle.size == 1 else busy, group)
    sweep, first_memo = shortcut or Shortcut(
        lambda y, memo: iteration.step(y, memo, table, group.options), start.memo
    )

    def returned(memo: PyTree) -> PyTree:
        return start.memo if shortcut else memo

    def advance(state: _State) -> _State:
        fit, memo, distance = sweep(state.y, state.memo)
        measure = schedule.measure or largest_change
        change = measure(state.y, fit, table) if distance is None else distance
        new = state._replace(y=table.fill(fit), memo=memo)
        if state.measured is not None:
            new = new._replace(measured=change)
            change = jnp.abs(state.measured - change) / (epsilon(change) + change)
        if state.landmark is None:
            new = counted(new, change)
        else:
            # Brent's test: is this the table seen at the last power of two?
            back = largest_change(state.landmark, fit, table) < jnp.minimum(bound, 1e-3 * change)
            new = counted(new, change, back)
            at_power = new.iterations & (new.iterations - 1) == 0
            new = new._replace(landmark=jnp.where(at_power, new.y, state.landmark))
        if state.history is None:
            return new
        surprises = _FLIPS if iteration.may_cycle else jnp.inf
        y, past = extrapolated(state.history, state.y, new.y, returned(memo), max_iter, surprises)
        done = new.done | state.history.exhausted(max_iter)
        return new._replace(y=jnp.where(done, new.y, y), history=past, done=done)

    def finish(state: _State) -> Outcome:
        last = state.y, returned(state.memo)
        if state.history is not None:
            last = state.history.tamer(*last, state.status == Status.ITERATION_LIMIT)
        return outcome(state, *last)

    first = table.fill(start.fit)
    state = unstarted._replace(
        y=first,
        memo=first_memo,
        landmark=first if iteration.may_cycle and not schedule.replay else None,
        measured=jnp.full_like(bound, jnp.inf) if schedule.relative else None,
        history=History.before(first, start.memo) if schedule.accelerate else None,
    )
    return Task(state, advance, finish)
