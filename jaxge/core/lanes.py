"""Turning `vmap` into small groups of lanes that are refilled as tables finish."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxge.core.numerics import numerics
from jaxge.core.shapes import LaneFlags, PyTree


class Task(NamedTuple):
    """Work on one group. The state is a NamedTuple with a `done` flag per lane."""

    state: Any
    advance: Callable[[Any], Any]
    finish: Callable[[Any], PyTree]


def batch_size(stack: PyTree) -> int:
    """The length of a stack, in which leaves of length 1 are shared by all."""
    return max(leaf.shape[0] for leaf in jax.tree.leaves(stack))


def stackwise(run: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Make a function of one problem from a function of a whole stack of them.

    Under any depth of `vmap` the batch axes are merged and handed to `run`, which so
    decides for itself how to walk the batch.
    """
    on_stack = custom_vmap(numerics(run))

    @on_stack.def_vmap
    def merge(outer: int, batched: list[PyTree], stack: PyTree) -> tuple[PyTree, PyTree]:
        shapes = jax.tree.map(lambda a, b: a.shape[int(b)], stack, batched[0])
        inner = max(jax.tree.leaves(shapes))

        def flatten(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[0] == 1:
                return leaf
            item = leaf.shape[1 + is_batched :]
            return jnp.broadcast_to(leaf, (outer, inner, *item)).reshape(outer * inner, *item)

        out = on_stack(jax.tree.map(flatten, stack, batched[0]))
        out = jax.tree.map(lambda a: a.reshape(outer, inner, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    def on_one(problem: PyTree) -> PyTree:
        stack = jax.tree.map(lambda a: jnp.asarray(a)[None], problem)
        return jax.tree.map(lambda a: a[0], on_stack(stack))

    return on_one


def to_lanes(stack: PyTree, slots: Array) -> PyTree:
    """The problems numbered `slots`, with the batch moved to the last axis."""

    def load(leaf: Array) -> Array:
        if leaf.shape[0] == 1:
            return jnp.broadcast_to(leaf[0][..., None], (*leaf.shape[1:], slots.size))
        return jnp.moveaxis(leaf.at[slots].get(mode="clip"), 0, -1)

    return jax.tree.map(load, stack)


def one_lane(problem: PyTree) -> PyTree:
    """One problem as a group of one lane."""
    return jax.tree.map(lambda a: a[..., None], problem)


def select(lanes: LaneFlags, chosen: PyTree, other: PyTree) -> PyTree:
    """`chosen` in the flagged lanes, `other` in the rest."""
    return jax.tree.map(functools.partial(jnp.where, lanes), chosen, other)


def run_pool(
    open_task: Callable[[PyTree, LaneFlags], Task], stack: PyTree, width: int, refill: float
) -> PyTree:
    """Run every problem of a stack to its own end, `width` at a time.

    A finished lane is frozen, so no answer depends on its neighbours. Once the share
    `refill` of the busy lanes has finished, waiting problems take over those lanes.
    `open_task` gets the group, and flags for the lanes that have no problem.
    """
    count = batch_size(stack)
    width = min(width, count)
    first = jnp.arange(width, dtype=jnp.int32)

    def open_at(slots: Array) -> Task:
        return open_task(to_lanes(stack, slots), slots >= count)

    def advance(task: Task, state: Any, left: Array | int) -> Any:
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


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag.any()`, taken across `vmap` too, so that a `cond` on it stays a branch."""
    return flag.any()


@any_in_batch.def_vmap
def _any_across(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False


def map_flagged(compute: Callable[..., PyTree], flags: Array, block: int) -> Callable[..., PyTree]:
    """Prepare to evaluate `compute(*indices, *args)` only where `flags` is True.

    The flagged positions are listed once and then walked in fixed blocks, so the work
    follows their number although that is a traced value. The returned function takes
    `args`; its outputs end in the shape of `flags`, and are 0 where it is False.
    """
    flat = flags.ravel()
    place = _running_count(flags).ravel() - 1
    length = -(-flat.size // block) * block
    listed = jnp.zeros(length, jnp.int32).at[jnp.where(flat, place, length)]
    positions = listed.set(jnp.arange(flat.size, dtype=jnp.int32), mode="drop")
    blocks = (flat.sum(dtype=jnp.int32) + block - 1) // block

    def walk(*args: Any) -> PyTree:
        def at_block(k: Array) -> PyTree:
            position = lax.dynamic_slice_in_dim(positions, k * block, block)
            return compute(*_unravel(position, flags.shape), *args)

        def store(k: Array, out: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: a.at[k].set(b), out, at_block(k))

        def spread(a: Array) -> Array:
            listed = jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], length)
            found = listed.at[..., jnp.maximum(place, 0)].get(mode="promise_in_bounds")
            return jnp.where(flags, found.reshape(*a.shape[1:-1], *flags.shape), 0)

        shapes = jax.eval_shape(at_block, jnp.int32(0))
        out = jax.tree.map(lambda a: jnp.zeros((length // block, *a.shape), a.dtype), shapes)
        return jax.tree.map(spread, lax.fori_loop(jnp.int32(0), blocks, store, out))

    return walk


def _running_count(flags: Array) -> Array:
    """A numbering of the flags from 1, lane by lane, in steps that are vector sums."""
    lanes = flags.reshape(-1, flags.shape[-1]).astype(jnp.int32)
    within = jnp.cumsum(lanes, 0)
    return within + (jnp.cumsum(within[-1]) - within[-1])


def _unravel(position: Array, shape: tuple[int, ...]) -> list[Array]:
    indices = []
    for extent in reversed(shape):
        indices.append(lax.rem(position, jnp.int32(extent)))
        position = lax.div(position, jnp.int32(extent))
    return indices[::-1]
