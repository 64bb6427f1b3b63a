"""Matrix products on the first two axes, with any further axes as lanes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays import tuning
from jaxge.arrays.jax_internals import unfused
from jaxge.arrays.numpy_or_jax import constant, namespace

T = TypeVar("T")

# XLA rewrites a longer sum as a tree, which stores all its terms first.
_LONGEST_FUSED = 32


def _plainly(x: Array) -> bool:
    return namespace(x) is np or tuning.current().plain_sums or tuning.brief.value


def fused_sum(x: Array, axis: int | tuple[int, ...], keepdims: bool = False) -> Array:
    """`x.sum(axis)`, kept fused with whatever produces x.

    XLA's CPU backend hands plain sums to a library, which is up to six times slower at
    these sizes. It does not recognise a sum written as a - (-b).
    """
    if _plainly(x):
        return x.sum(axis, keepdims=keepdims)
    axes = (axis,) if isinstance(axis, int) else axis
    return jnp.expand_dims(_fused_sum(x, axes), axes if keepdims else ())


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _fused_sum(x: Array, axes: tuple[int, ...]) -> Array:
    longest = max(axes, key=lambda axis: x.shape[axis])
    length = x.shape[longest]
    if length > 8 * _LONGEST_FUSED:
        return x.sum(axes)
    parts = jnp.array_split(x, max(1, -(-length // _LONGEST_FUSED)), longest)
    sums = (lax.reduce(part, x.dtype.type(0), lambda a, b: a - (-b), axes) for part in parts)
    return functools.reduce(jnp.add, sums)


@_fused_sum.defjvp
def _fused_sum_jvp(axes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _fused_sum(primals[0], axes), tangents[0].sum(axes)


def fused_max(x: Float[Array, "n p *lanes"]) -> Float[Array, "*lanes"]:
    """The maximum of each table, or NaN if it holds one. It has no derivative.

    Taken as elementwise maxima of slices, which XLA's CPU backend vectorises; its own
    reduction can cost as much as the rest of a sweep.
    """
    x = constant(x)
    if _plainly(x):
        return x.max((0, 1))
    for axis in (0, 1):
        while (length := x.shape[axis]) > 1:
            size = -(-length // 8)
            starts = (min(start, length - size) for start in range(0, length, size))
            slices = (lax.slice_in_dim(x, start, start + size, axis=axis) for start in starts)
            x = functools.reduce(jnp.maximum, slices)
    return computed_once(x[0, 0])


def average(x: Array, axis: int) -> Array:
    """The mean along an axis, which is kept with length 1."""
    return computed_once(fused_sum(x, axis, keepdims=True) * (1 / x.shape[axis]))


def transpose(a: Float[Array, "i j *lanes"]) -> Float[Array, "j i *lanes"]:
    """Swap rows and columns."""
    return a.swapaxes(0, 1)


def diagonal(matrix: Float[Array, "m m *lanes"]) -> Float[Array, "m *lanes"]:
    """The diagonal of each matrix."""
    size = matrix.shape[0]
    return matrix.reshape(size * size, *matrix.shape[2:])[:: size + 1]


def matmul(
    a: Float[Array, "i k *lanes"], b: Float[Array, "k j *lanes"]
) -> Float[Array, "i j *lanes"]:
    """The product of each pair of matrices."""
    sides = sorted((*a.shape[:2], b.shape[1]))
    small = sides[1] <= tuning.current().fused_size and a.shape[1] <= _LONGEST_FUSED
    if small and math.prod(a.shape[2:]) != 1:
        return fused_sum(a[:, :, None] * b[None], 1)
    return jnp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)


def sandwich(v: Float[Array, "m m *lanes"], middle: Float[Array, "m m *lanes"]) -> Array:
    """V' M V for a tangent M."""
    return linear(lambda m: matmul(transpose(v), matmul(m, v)), middle)


def linear(function: Callable[[Array], Array], tangent: Array) -> Array:
    """A linear function of a tangent. Reverse mode can transpose only `fused_sum`'s derivative."""
    return jax.jvp(function, (jnp.zeros_like(tangent),), (tangent,))[1]


def outer(a: Float[Array, "m *lanes"]) -> Float[Array, "m m *lanes"]:
    """The outer product a a' of each vector."""
    return a[:, None] * a[None]


def gram(a: Float[Array, "n p *lanes"]) -> Float[Array, "p p *lanes"]:
    """The Gram matrix A'A of each table."""
    return matmul(transpose(a), a)


def stack(arrays: Sequence[Array | float], axis: int = 0) -> Array:
    """`jnp.stack`, broadcasting. That one fails under a sharded `vmap` if an array is shared."""
    xp = namespace(*arrays)
    return xp.concatenate([xp.expand_dims(a, axis) for a in xp.broadcast_arrays(*arrays)], axis)


def weighted_sums(a: Float[Array, "n p lanes"], weights: Array, axis: int) -> Array:
    """`fused_sum(a * weights, axis, keepdims=True)`, for weights along that axis alone."""
    if a.shape[2] != 1:
        return computed_once(fused_sum(a * weights, axis, True))
    pair = (a[..., 0], weights.ravel()) if axis else (weights.ravel(), a[..., 0])
    return jnp.expand_dims(jnp.matmul(*pair, precision=lax.Precision.HIGHEST), (axis, 2))


def sums(a: Float[Array, "n p lanes"], axis: int) -> Array:
    """`fused_sum(a, axis, keepdims=True)`. For a single table, a matrix product is the faster."""
    if a.shape[2] != 1:
        return computed_once(fused_sum(a, axis, True))
    return weighted_sums(a, jnp.ones(a.shape[axis], a.dtype), axis)


def table_sum(x: Float[Array, "n p lanes"]) -> Float[Array, " lanes"]:
    """The sum of each table, by columns first, which vectorises."""
    return computed_once(fused_sum(computed_once(fused_sum(x, 0)), 0))


def computed_once(values: T) -> T:
    """Return `values` unchanged, but make XLA store them and not recompute them in each cell."""
    return values if _plainly(jax.tree.leaves(values)[0]) else jax.tree.map(unfused, values)


def row_major(a: Array) -> Array:
    """`a`, with its axes in memory in their own order, whatever order its users prefer.

    Otherwise XLA's GPU backend may fuse a transpose into a product, and find no tiles for it.
    """
    tiled = namespace(a) is jnp and tuning.tiled()
    return lax.optimization_barrier(a.ravel()).reshape(a.shape) if tiled else a
