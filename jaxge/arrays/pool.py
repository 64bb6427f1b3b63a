"""A small group of lanes that is refilled as its problems finish."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays import tuning
from jaxge.arrays.lanes import at_most, batch_size, select, to_lanes
from jaxge.arrays.shapes import LaneFlags, PyTree


class Task(NamedTuple):
    """Work on one group.

    Attributes:
        state: A NamedTuple with a `done` flag per lane.
        work: `(state, repeat) -> state`, where `repeat` is the function below with its `refill`.
        finish: From a state to its results.
    """

    state: Any
    work: Callable[[Any, Callable[..., Any]], Any]
    finish: Callable[[Any], PyTree]


def several(step: Callable[[Any], Any], count: int) -> Callable[[Any], Any]:
    """So many steps as one. A lane that is done is frozen, so none depends on its neighbours."""

    def one(state: Any) -> Any:
        return select(state.done, state, step(state))

    return one if count == 1 else functools.partial(lax.fori_loop, 0, count, lambda _, s: one(s))


def repeat(step: Callable[[Any], Any], state: Any, least: int = 0, refill: float = 1) -> Any:
    """Step until the share `refill` of the busy lanes is done; before `least` steps, until all."""
    stride = tuning.stride()
    if state.done.size == 1 and stride == 1:
        return lax.while_loop(lambda state: ~state.done.all(), step, state)

    def busy(state: Any) -> Array:
        return (~state.done).sum(dtype=jnp.int32)

    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return carry[0] + stride, several(step, stride)(carry[1])

    left = ((1 - refill) * busy(state).astype(jnp.float32)).astype(jnp.int32)
    return lax.while_loop(
        lambda carry: busy(carry[1]) > left * (carry[0] >= least), turn, (jnp.int32(0), state)
    )[1]


def run_pool(
    open_task: Callable[[PyTree, LaneFlags], Task], stack: PyTree, width: int, refill: float
) -> PyTree:
    """Run every problem of a stack to its own end, `width` at a time.

    Once the share `refill` of the busy lanes has finished, waiting problems take over those lanes.
    `open_task` gets the group, and flags for the lanes that have no problem and so start as done.
    """
    count = batch_size(stack)
    width = at_most(width, count)
    first = jnp.arange(width, dtype=jnp.int32)

    def results(task: Task, state: Any) -> PyTree:
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), task.finish(state))

    if count == width:
        whole = jax.tree.map(
            lambda a: jnp.broadcast_to(jnp.moveaxis(a, 0, -1), (*a.shape[1:], width)), stack
        )
        task = open_task(whole, first >= count)
        return results(task, task.work(task.state, repeat))

    def round_(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        slots, issued, state, out = carry
        task = open_task(to_lanes(stack, slots), slots >= count)
        state = task.state if state is None else select(state.done, task.state, state)
        state = task.work(state, functools.partial(repeat, refill=refill))
        target = jnp.where(state.done, slots, count)
        out = jax.tree.map(lambda a, b: a.at[target].set(b, mode="drop"), out, results(task, state))
        freed = jnp.cumsum(state.done, dtype=jnp.int32)
        slots = jnp.where(state.done, issued + freed - 1, slots)
        return slots, issued + freed[-1], state if resumed else None, out

    def outline() -> tuple[Any, PyTree]:
        task = open_task(to_lanes(stack, first), first >= count)
        return task.state, results(task, task.state)

    resumed = width > 1 and refill < 1
    state, out = jax.eval_shape(outline)
    state = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), state if resumed else None)
    out = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), out)
    start = (first, jnp.int32(width), state, out)
    return lax.while_loop(lambda carry: (carry[0] < count).any(), round_, start)[3]
