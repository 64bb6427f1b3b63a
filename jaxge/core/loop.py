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
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.pool import Task, run_pool, several
from jaxge.arrays.products import computed_once, table_sum
from jaxge.arrays.shapes import LaneFlags, Mask, Masks, Matrix, PerLane, PyTree, Tables
from jaxge.core.anderson import with_anderson
from jaxge.core.approach import Approach, after, near
from jaxge.core.extent import Extent
from jaxge.core.groups import standard_group
from jaxge.core.momentum import with_momentum
from jaxge.core.result import checked_status
from jaxge.core.solver import (
    Budget,
    Solver,
    State,
    Step,
    Sweep,
    by_relative_change,
    sweeping,
    with_cycle_test,
)
from jaxge.core.stopping import Limits, Schedule, largest_change
from jaxge.core.table import PaddedTable, StandardTable, masked_mean, standard_units

# Below this many sweeps, or above this tolerance, a run ends visibly short of its fixed point. It
# then keeps to the step's own path, which trades speed for the published answer.
_FEW_SWEEPS, _LOOSE = 50, 1e-3


def column_means(table: StandardTable, options: PyTree) -> Step:
    """The usual start: each hole at the mean of its column's observed cells."""
    return Step(masked_mean(table.values, table.observed, 0))


class Iteration(NamedTuple):
    """A method, as the loop sees it. Tables are in standard units, with lanes last.

    Attributes:
        step: `(y, memo, table, options) -> Step`; the definition, and differentiable.
        start: `(table, options) -> Step`.
        quick_step: `(table, options) -> (sweep, first memo)`: the same step, with no derivative.
        approach: `(start, table, options, budget) -> Approach`, taken where only the fixed point
            matters. The step then confirms where it ends, or goes on from there.
        may_cycle: Whether a discrete choice inside the step can flip for ever.
        per_row: Whether a sweep holds a small matrix for every row, so needs narrower groups.
    """

    step: Callable[[Tables, PyTree, StandardTable, Any], Step]
    start: Callable[[StandardTable, Any], Step] = column_means
    quick_step: Callable[[StandardTable, Any], tuple[Sweep, PyTree]] | None = None
    approach: Callable[[Step, StandardTable, Any, Budget], Approach] | None = None
    may_cycle: bool = False
    per_row: bool = False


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


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(iteration: Iteration, schedule: Schedule, given: Run) -> Outcome:
    """Sweep one table until it stops. Under `vmap`, the tables share a pool of lanes."""
    return stackwise(functools.partial(_on_stack, iteration, schedule))(given)


def run_alone(iteration: Iteration, schedule: Schedule, given: Run) -> Outcome:
    """`run`, for a table that is in no batch."""
    stack = jax.tree.map(lambda a: jnp.asarray(a)[None], given)
    return jax.tree.map(lambda a: a[0], _on_stack(iteration, schedule, stack))


def _on_stack(iteration: Iteration, schedule: Schedule, stack: Run) -> Outcome:
    (n, p), choice = stack.x.shape[1:], tuning.current()
    width = tuning.group_width(n * p * (min(n, p) if iteration.per_row else 1))
    refill = choice.early_refill if iteration.may_cycle or iteration.per_row else choice.refill
    return run_pool(functools.partial(_open_task, iteration, schedule), stack, width, refill)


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


def _exact(
    iteration: Iteration,
    schedule: Schedule,
    start: Step,
    table: StandardTable,
    options: PyTree,
    budget: Budget,
) -> Solver:
    """The method's own sweeps, with its stop."""

    def own(y: Tables, memo: PyTree) -> Step:
        return iteration.step(y, memo, table, options)

    step, memo = iteration.quick_step(table, options) if iteration.quick_step else (own, start.memo)

    def sweep(y: Tables, memo: PyTree) -> Step:
        fit, memo, distance = step(y, memo)
        measure = schedule.measure or largest_change
        return Step(table.fill(fit), memo, measure(y, fit, table) if distance is None else distance)

    first, stops = table.fill(start.fit), not schedule.fixed
    if schedule.relative:
        memo = memo, jnp.full_like(budget.bound, jnp.inf)
        return sweeping(by_relative_change(sweep), first, memo, budget, stops)
    solver = sweeping(sweep, first, memo, budget, stops)
    if iteration.may_cycle and not schedule.replay:
        return with_cycle_test(solver, functools.partial(largest_change, table=table), budget.bound)
    return solver


def _extrapolated(iteration: Iteration, exact: Solver, budget: Budget, near: PerLane) -> Solver:
    """The method's own sweeps, hastened in the way that suits them."""
    if iteration.approach:
        # These mostly just confirm, so they are hastened only on request.
        return with_momentum(exact, budget, near) if budget.patience > 1 else exact
    if iteration.may_cycle or iteration.per_row:
        # Each flip of a discrete choice is a surprise, and only plain sweeps can close a cycle.
        return with_anderson(exact, budget, near / 10, memory=3, surprises=2)
    # A jump costs as much as several quick sweeps.
    return with_anderson(exact._replace(step=several(exact.step, 4)), budget, near)


def _open_task(iteration: Iteration, schedule: Schedule, group: Run, idle: LaneFlags) -> Task:
    """Set up a group of lanes for the pool: its first state, its work, and the final answer."""
    options, limits = group.options, group.limits
    # An idle lane is shown as complete, so that there is no work in it.
    table, finite, connected = standard_group(group.x, group.observed | idle, limits.extent)
    start, bound = iteration.start(table, options), tolerance(limits, table)
    most = jnp.clip(jnp.ceil(limits.max_iter), 1, 2**30).astype(jnp.int32)
    budget = Budget(bound, most, schedule.patience or 1).only(finite & (table_sum(table.holes) > 0))
    free = ((most >= _FEW_SWEEPS) & (limits.rtol <= _LOOSE)) | (schedule.patience > 1)

    exact = _exact(iteration, schedule, start, table, options, budget)
    if schedule.patience:
        exact = _extrapolated(iteration, exact, budget, free * near(table))

    def finish(end: State) -> Outcome:
        sound = finite & (table_sum(0 * (table.offset + table.scale * end.point)) == 0)
        filled = computed_once(jnp.where(sound, table.offset, jnp.nan)) + table.scale * end.point
        memo = start.memo if iteration.quick_step or schedule.relative else end.memo
        return Outcome(filled, end.iterations, checked_status(sound, connected, end.status), memo)

    task = Task(exact.start, lambda state, repeat: repeat(exact.step, state), finish)
    if not (iteration.approach and schedule.patience):
        return task
    # It stops a little inside the bound, if rounding lets it, and leaves a sweep for the step.
    inside = jnp.maximum(0.9 * bound, 16 * epsilon(bound))
    ahead = Budget(inside, budget.sweeps - 1, budget.patience).only(free)
    return after(iteration.approach(start, table, options, ahead), task, table, bound)
