"""Work that follows the number of holes, although that number is traced."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays import tuning
from jaxge.arrays.shapes import PyTree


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

    def walk_flat(at_block: Callable[[Array], PyTree], shapes: PyTree) -> PyTree:
        def store(k: Array, out: PyTree) -> PyTree:
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice(a, b.ravel(), [k * b.size]), out, at_block(k)
            )

        def spread(a: Array, like: Array) -> Array:
            number = jnp.maximum(place, 0)
            gathered = _singly(a, like.shape, number // block * like.size + number % block)
            return jnp.where(flags, gathered.reshape(*like.shape[:-1], *flags.shape), 0)

        out = jax.tree.map(lambda a: jnp.zeros(length // block * a.size, a.dtype), shapes)
        return jax.tree.map(spread, lax.fori_loop(jnp.int32(0), blocks, store, out), shapes)

    def walk(*args: Any) -> PyTree:
        def at_block(k: Array) -> PyTree:
            position = lax.dynamic_slice_in_dim(positions, k * block, block)
            return compute(*_unravel(position, flags.shape), *args)

        def store(k: Array, out: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: a.at[k].set(b), out, at_block(k))

        def spread(a: Array) -> Array:
            listed = jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], length)
            gathered = listed.at[..., jnp.maximum(place, 0)].get(mode="promise_in_bounds")
            return jnp.where(flags, gathered.reshape(*a.shape[1:-1], *flags.shape), 0)

        shapes = jax.eval_shape(at_block, jnp.int32(0))
        if tuning.tiled():
            return walk_flat(at_block, shapes)
        out = jax.tree.map(lambda a: jnp.zeros((length // block, *a.shape), a.dtype), shapes)
        return jax.tree.map(spread, lax.fori_loop(jnp.int32(0), blocks, store, out))

    return walk


def along_last(a: Array, index: Array) -> Array:
    """`a[..., index]` for a vector of valid indices."""
    if tuning.tiled():
        return _singly(a.ravel(), a.shape, index)
    return a.at[..., index].get(mode="promise_in_bounds")


def _singly(flat: Array, shape: tuple[int, ...], index: Array) -> Array:
    """`flat.reshape(shape)[..., index]`, gathered as single numbers so that nothing is tiled."""
    starts = jnp.arange(0, math.prod(shape), shape[-1], dtype=index.dtype).reshape(*shape[:-1], 1)
    return flat.at[starts + index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
