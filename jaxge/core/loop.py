"""The one convergence loop that every iterative method runs on."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays import tuning
from jaxge.arrays.lanes import stackwise
from jaxge.arrays.numerics import epsilon
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.pool import Task, run_pool
from jaxge.arrays.products import computed_once, table_sum
from jaxge.arrays.shapes import LaneFlags, Mask, Masks, Matrix, PerLane, PyTree, Tables
from jaxge.core.acceleration import History, extrapolated
from jaxge.core.extent import Extent
from jaxge.core.groups import standard_group
from jaxge.core.momentum import NEAR, Ball
from jaxge.core.result import Status, checked_status
from jaxge.core.stopping import Limits, Schedule, largest_change
from jaxge.core.table import PaddedTable, StandardTable, masked_mean, standard_units

# Surprises after which a method that may cycle stops extrapolating. Each flip of a discrete choice
# is a surprise, and only plain sweeps can close a cycle.
_FLIPS = 2
# Below this many sweeps, or above this tolerance, a run ends visibly short of its fixed point. A
# shortcut must then keep to the step's path, which trades speed for the published answer.
_FEW_SWEEPS, _LOOSE = 50, 1e-3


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


class Demands(NamedTuple):
    """What the loop needs of a faster sweep.

    Attributes:
        same_path: Whether the derivative will retrace the sweeps, so that all must be the step's.
        cut_short: The lanes that may stop so early that their answer depends on the path.
        every_table: Whether the loop reads the table after each sweep.
        bound: The distance at which a lane stops.
        max_iter: The sweep at which it stops anyway.
        accelerate: Whether the caller allows a way that may reach another fixed point.
    """

    same_path: bool
    cut_short: LaneFlags
    every_table: bool
    bound: PerLane
    max_iter: PerLane
    accelerate: bool = False


class Shortcut(NamedTuple):
    """A faster way to the step's fixed point, within the loop's `Demands`. It has no derivative.

    Attributes:
        sweep: `(y, memo) -> Step`.
        memo: Its first. These memos are not returned.
        expand: `memo -> Step`, with the step's own memo, if the sweeps carry all in theirs.
            They then get no table and propose none, and must give the distance.
    """

    sweep: Callable[[Tables, PyTree], Step]
    memo: PyTree = ()
    expand: Callable[[PyTree], Step] | None = None


def column_means(table: StandardTable, options: PyTree) -> Step:
    """The usual start: each hole at the mean of its column's observed cells."""
    return Step(masked_mean(table.values, table.observed, 0))


class Iteration(NamedTuple):
    """A method, as the loop sees it. Tables are in standard units, with lanes last.

    Attributes:
        step: `(y, memo, table, options) -> Step`; the definition, and differentiable.
        start: `(table, options) -> Step`.
        shortcut: `(table, options, demands) -> Shortcut | None`.
        may_cycle: Whether a discrete choice inside the step can flip for ever.
        per_row: Whether a sweep holds a small matrix for every row, so needs narrower groups.
        head_start: `(start, table, options, demands) -> (table, sweeps, given up)`: cheap sweeps
            toward the fixed point. The step then confirms it, or goes on from there.
        acceleration: What `accelerate` does. `"anderson"` saves the most sweeps; `"momentum"`
            costs far less in each, and `"convex"` is that where there is one fixed point; and
            `"late"` is Anderson's, but only for the runs that plain sweeps do not finish.
    """

    step: Callable[[Tables, PyTree, StandardTable, Any], Step]
    start: Callable[[StandardTable, Any], Step] = column_means
    shortcut: Callable[..., Shortcut | None] | None = None
    may_cycle: bool = False
    per_row: bool = False
    head_start: Callable[..., tuple[Tables, Array, LaneFlags]] | None = None
    acceleration: str = "anderson"


class Run(NamedTuple):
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
    history: History | Ball | None = None


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(iteration: Iteration, schedule: Schedule, given: Run) -> Outcome:
    """Sweep one table until it stops. Under `vmap`, the tables share a pool of lanes."""

    def pooled(schedule: Schedule, stack: Run) -> Outcome:
        task = functools.partial(_open_task, iteration, schedule)
        choice, anderson = tuning.current(), _uses_anderson(iteration, schedule)
        cells = given.x.size * (min(given.x.shape) if iteration.per_row else 1)
        # The history of an extrapolation needs room too.
        cells *= 2 if anderson and not iteration.may_cycle else 1
        uneven = iteration.may_cycle or iteration.per_row or anderson
        refill = choice.early_refill if uneven else choice.refill
        # A head start is taken when a group is opened, so its lanes all begin together.
        refill = 1 if iteration.head_start and not schedule.replay else refill
        return run_pool(task, stack, tuning.group_width(cells), refill)

    return stackwise(functools.partial(_in_stages, pooled, iteration, schedule))(given)


def run_alone(iteration: Iteration, schedule: Schedule, given: Run) -> Outcome:
    """`run`, for a table that is in no batch."""

    def unpooled(schedule: Schedule, stack: Run) -> Outcome:
        group = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), stack)
        task = _open_task(iteration, schedule, group, jnp.zeros(1, bool))
        state = lax.while_loop(lambda state: ~state.done[0], task.advance, task.state)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), task.finish(state))

    stack = jax.tree.map(lambda a: jnp.asarray(a)[None], given)
    return jax.tree.map(lambda a: a[0], _in_stages(unpooled, iteration, schedule, stack))


def _uses_anderson(iteration: Iteration, schedule: Schedule) -> bool:
    chosen = iteration.acceleration in ("anderson", "late")
    return schedule.accelerate and chosen and not iteration.head_start


def _in_stages(
    on_stack: Callable[[Schedule, Run], Outcome],
    iteration: Iteration,
    schedule: Schedule,
    stack: Run,
) -> Outcome:
    """The run of a stack. A late acceleration starts afresh, on the tables that need it."""
    if not (schedule.accelerate and iteration.acceleration == "late"):
        return on_stack(schedule, stack)
    plain = on_stack(Schedule(), stack)
    slow = plain.status == Status.ITERATION_LIMIT

    def again() -> Outcome:
        # A table without holes takes no sweeps.
        second = on_stack(schedule, stack._replace(observed=stack.observed | ~slow[:, None, None]))
        return jax.tree.map(lambda a, b: jnp.where(slow, a.T, b.T).T, second, plain)

    return lax.cond(slow.any(), again, lambda: plain)


def finite_table(
    x: Tables, observed: Masks, extent: Extent | None = None, moving: bool = False
) -> tuple[StandardTable, LaneFlags]:
    """The group in standard units, and which tables have only finite observed cells."""
    xp = namespace(x, observed)
    finite = xp.isfinite(x)
    table = standard_units(xp.where(finite, x, 0), observed, moving)
    return PaddedTable.of(table, extent or table.extent), (finite | ~observed).all((0, 1))


def tolerance(limits: Limits, table: StandardTable) -> PerLane:
    """The stop rule's bound, in standard units."""
    return limits.atol / table.scale + limits.rtol


def _demands(schedule: Schedule, iteration: Iteration, limits: Limits, bound: PerLane) -> Demands:
    short = jnp.asarray((limits.max_iter < _FEW_SWEEPS) | (limits.rtol > _LOOSE))
    return Demands(
        same_path=bool(schedule.replay),
        cut_short=short,
        every_table=bool(schedule.measure or schedule.accelerate or iteration.may_cycle),
        bound=bound,
        max_iter=jnp.asarray(limits.max_iter),
        accelerate=schedule.accelerate,
    )


def _open_task(iteration: Iteration, schedule: Schedule, group: Run, idle: LaneFlags) -> Task:
    """Set up a group of lanes for the pool: its first state, one sweep, and the final answer."""
    table, finite, connected = standard_group(group.x, group.observed, group.limits.extent)
    bound, max_iter = tolerance(group.limits, table), group.limits.max_iter

    def counted(state: _State, change: PerLane, cycling: LaneFlags | bool = False) -> _State:
        status = jnp.where(cycling, Status.CYCLING, Status.ITERATION_LIMIT)
        status = jnp.where(change <= bound, Status.CONVERGED, status).astype(jnp.int32)
        stopped = (status != Status.ITERATION_LIMIT) & (not schedule.fixed)
        count = state.iterations + 1
        done = stopped | jnp.isnan(change) | (count >= max_iter)
        return state._replace(iterations=count, status=status, done=done)

    def outcome(state: _State, y: Tables, memo: PyTree) -> Outcome:
        sound = computed_once(finite & (table_sum(0 * (table.offset + table.scale * y)) == 0))
        status = checked_status(sound, connected, state.status)
        filled = jnp.where(sound, table.offset, jnp.nan) + table.scale * y
        return Outcome(filled, state.iterations, status, memo)

    zero = jnp.zeros(finite.shape, jnp.int32)
    unstarted = _State(None, (), zero, zero, (table_sum(table.holes) == 0) | ~finite)
    start = iteration.start(table, group.options)
    # An idle lane is shown as complete, so that a shortcut finds no work in it.
    busy = PaddedTable.of(
        StandardTable(*table)._replace(observed=table.observed | idle), table.extent
    )
    demands = _demands(schedule, iteration, group.limits, bound)
    shown = table if idle.size == 1 else busy
    shortcut = iteration.shortcut and iteration.shortcut(shown, group.options, demands)
    sweep, first_memo, expand = shortcut or Shortcut(
        lambda y, memo: iteration.step(y, memo, table, group.options), start.memo
    )

    def returned(memo: PyTree) -> PyTree:
        return start.memo if shortcut else memo

    def advance(state: _State) -> _State:
        fit, memo, distance = sweep(state.y, state.memo)
        measure = schedule.measure or largest_change
        change = measure(state.y, fit, table) if distance is None else distance
        new = state._replace(y=None if expand else table.fill(fit), memo=memo)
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
        past: History | Ball
        if isinstance(state.history, Ball):
            y, past = state.history.pushed(state.y, new.y, change, max_iter, convex)
        else:
            flips = _FLIPS if iteration.may_cycle else jnp.inf
            y, past = extrapolated(state.history, state.y, new.y, returned(memo), max_iter, flips)
        done = new.done | state.history.exhausted(max_iter)
        return new._replace(y=jnp.where(done, new.y, y), history=past, done=done)

    def finish(state: _State) -> Outcome:
        last: tuple[Tables, PyTree] = (
            expand(state.memo)[:2] if expand else (state.y, returned(state.memo))
        )
        if state.history is not None:
            last = state.history.less_diverged(*last, state.status == Status.ITERATION_LIMIT)
        return outcome(state, *last)

    first = table.fill(start.fit)
    history: History | Ball | None = None
    convex = iteration.acceleration == "convex"
    if _uses_anderson(iteration, schedule):
        history = History.before(first, start.memo)
    elif schedule.accelerate and not iteration.head_start:
        history = Ball.before(first, not convex, jnp.full_like(bound, NEAR))
    elif iteration.head_start and not schedule.replay:
        skipped = unstarted.done | idle | (demands.cut_short & (not schedule.accelerate))
        ahead = demands._replace(cut_short=skipped)
        y, sweeps, lost = iteration.head_start(start, table, group.options, ahead)
        sound = computed_once(table_sum(0 * y) == 0)
        first = jnp.where(sound, y, first)
        # A lane that was given up takes one sweep more, and no others.
        max_iter = jnp.where(lost & sound, 0, max_iter)
        unstarted = unstarted._replace(iterations=sound * sweeps)
    state = unstarted._replace(
        y=None if expand else first,
        memo=first_memo,
        landmark=first if iteration.may_cycle and not schedule.replay else None,
        measured=jnp.full_like(bound, jnp.inf) if schedule.relative else None,
        history=history,
    )
    return Task(state, advance, finish)
