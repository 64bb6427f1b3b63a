"""A cheaper way to a fixed point, after which the method's own sweeps confirm it or go on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxge.arrays.lanes import select
from jaxge.arrays.pool import Task
from jaxge.arrays.products import table_sum
from jaxge.arrays.shapes import LaneFlags, PerLane, PyTree, Tables
from jaxge.core.result import Status
from jaxge.core.solver import Solver, State
from jaxge.core.table import StandardTable

# Extrapolation waits until no hole moves by more than this, in sds. With over this share of holes,
# fixed points lie closer together, and it waits for moves that are smaller still.
_NEAR, _HOLEY, _NEARER = 0.05, 0.3, 0.02
# A refill of the pool costs as much as several cheap sweeps, so it waits for this many.
_LEAST_SWEEPS = 12


class Approach(NamedTuple):
    """It has no derivative. A lane that starts as done does not take it.

    Attributes:
        solver: Its sweeps, on whatever stands for the table.
        fit: From their point to the holes' values.
        conclusive: Whether its own stop proves a fixed point, so that no step need confirm it.
    """

    solver: Solver
    fit: Callable[[PyTree], Tables] = lambda y: y
    conclusive: bool = False


class _Stages(NamedTuple):
    """While a lane is on its approach, its exact sweeps wait as if they were done."""

    approach: State
    exact: State
    done: LaneFlags


def near(table: StandardTable) -> PerLane:
    """The distance from which each table's sweeps may be extrapolated."""
    holey = table_sum(table.holes) > _HOLEY * table.extent.n * table.extent.p
    return jnp.where(holey, _NEARER, _NEAR).astype(table.scale.dtype)


def after(approach: Approach, exact: Task, table: StandardTable, bound: PerLane) -> Task:
    """The task that takes each lane along the approach, and from there by the exact sweeps."""

    def handed_over(end: State, own: State) -> State:
        # An approach that broke down is forgotten.
        sound, met = ~jnp.isnan(end.distance), end.status == Status.CONVERGED
        return own._replace(
            point=jnp.where(sound, table.fill(approach.fit(end.point)), own.point),
            iterations=sound * end.iterations,
            done=met & (end.distance <= bound) & approach.conclusive,
        )

    def work(state: _Stages, repeat: Callable[..., State]) -> _Stages:
        end = repeat(approach.solver.step, state.approach, _LEAST_SWEEPS)
        arrived = end.done & ~state.approach.done
        own = exact.work(select(arrived, handed_over(end, state.exact), state.exact), repeat)
        return _Stages(end, own, end.done & own.done)

    first, own = approach.solver.start, exact.state
    waiting = _Stages(first, own._replace(done=own.done | ~first.done), own.done)
    return Task(waiting, work, lambda state: exact.finish(state.exact))
