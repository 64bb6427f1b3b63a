"""A small group of lanes that is refilled as its problems finish."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays import tuning
from jaxge.arrays.lanes import at_most, batch_size, select, to_lanes
from jaxge.arrays.shapes import LaneFlags, PyTree


class Task(NamedTuple):
    """Work on one group. The state is a NamedTuple with a `done` flag per lane."""

    state: Any
    advance: Callable[[Any], Any]
    finish: Callable[[Any], PyTree]


def run_pool(
    open_task: Callable[[PyTree, LaneFlags], Task], stack: PyTree, width: int, refill: float
) -> PyTree:
    """Run every problem of a stack to its own end, `width` at a time.

    A finished lane is frozen, so no answer depends on its neighbours. Once the share
    `refill` of the busy lanes has finished, waiting problems take over those lanes.
    `open_task` gets the group, and flags for the lanes that have no problem.
    """
    count = batch_size(stack)
    width = at_most(width, count)
    first = jnp.arange(width, dtype=jnp.int32)

    def open_at(slots: Array) -> Task:
        return open_task(to_lanes(stack, slots), slots >= count)

    def advance(task: Task, state: Any, left: Array | int) -> Any:
        if width == 1:
            return lax.while_loop(lambda state: ~state.done[0], task.advance, state)
        return lax.while_loop(
            lambda state: (~state.done).sum(dtype=jnp.int32) > left,
            lambda state: select(state.done, state, task.advance(state)),
            state,
        )

    def results(task: Task, state: Any) -> PyTree:
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), task.finish(state))

    if count == 1:
        task = open_at(first)
        return results(task, advance(task, task.state, 0))

    if tuning.tiled() and count == width:
        whole = jax.tree.map(
            lambda a: jnp.broadcast_to(jnp.moveaxis(a, 0, -1), (*a.shape[1:], width)), stack
        )
        task = open_task(whole, first >= count)
        return results(task, advance(task, task.state, 0))

    def round_(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        slots, issued, state, out = carry
        task, idle = open_at(slots), slots >= count
        state = select(state.done, task.state, state)
        left = ((1 - refill) * (~idle).sum(dtype=jnp.float32)).astype(jnp.int32)
        state = advance(task, state._replace(done=state.done | idle), left)
        target = jnp.where(state.done, slots, count)
        out = jax.tree.map(lambda a, b: a.at[target].set(b, mode="drop"), out, results(task, state))
        freed = jnp.cumsum(state.done, dtype=jnp.int32)
        return jnp.where(state.done, issued + freed - 1, slots), issued + freed[-1], state, out

    def outline() -> tuple[Any, PyTree]:
        task = open_at(first)
        return task.state, results(task, task.state)

    state, out = jax.eval_shape(outline)
    state = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), state)
    out = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), out)
    start = (first, jnp.int32(width), state, out)
    return lax.while_loop(lambda carry: (carry[0] < count).any(), round_, start)[3]
