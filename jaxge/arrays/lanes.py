"""Turning `vmap` into lanes: one stack of problems, with the batch as last axis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxge.arrays.numerics import numerics
from jaxge.arrays.shapes import LaneFlags, PyTree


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


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag.any()`, taken across `vmap` too, so that a `cond` on it stays a branch."""
    return flag.any()


@any_in_batch.def_vmap
def _any_across(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False
