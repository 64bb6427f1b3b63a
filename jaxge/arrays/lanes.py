"""Turning `vmap` into lanes: one stack of problems, with the batch as last axis."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxge.arrays.numerics import numerics
from jaxge.arrays.shapes import LaneFlags, PyTree
from jaxge.arrays.sharding import partwise


def batch_size(stack: PyTree) -> int:
    """The length of a stack, in which leaves of length 1 are shared by all."""
    return _longest(leaf.shape[0] for leaf in jax.tree.leaves(stack))


def _longest(lengths: Iterable[int]) -> int:
    # Not `max`, because a length may be one of jax.export's symbols.
    return next((length for length in lengths if length != 1), 1)


def at_most(limit: int, count: int) -> int:
    """`min(limit, count)`, or `limit` if the count is a symbolic size of `jax.export`."""
    return limit if jax.export.is_symbolic_dim(count) else min(limit, count)


def stackwise(run: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Make a function of one problem from a function of a whole stack of them.

    Under any depth of `vmap` the batch axes are merged and handed to `run`, which so
    decides for itself how to walk the batch.
    """
    on_stack = custom_vmap(numerics(run))

    def merged(batched: PyTree, stack: PyTree) -> PyTree:
        flags = jax.tree.leaves(batched)
        shapes = list(zip((a.shape for a in jax.tree.leaves(stack)), flags, strict=True))
        outer = next(shape[0] for shape, flag in shapes if flag)
        inner = _longest(shape[flag] for shape, flag in shapes)

        def flatten(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[0] == 1:
                return leaf
            item = leaf.shape[1 + is_batched :]
            return jnp.broadcast_to(leaf, (outer, inner, *item)).reshape(outer * inner, *item)

        out = on_stack(jax.tree.map(flatten, stack, batched))
        return jax.tree.map(lambda a: a.reshape(outer, inner, *a.shape[1:]), out)

    @on_stack.def_vmap
    def merge(size: int, batched: list[PyTree], stack: PyTree) -> tuple[PyTree, PyTree]:
        out = partwise(functools.partial(merged, batched[0]), batched[0], stack, guess=True)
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
