"""The part of an array that is the table. The rest is padding, which lets shapes share a batch."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxge.arrays.numerics import axis_index
from jaxge.arrays.products import average, fused_sum
from jaxge.core import checks
from jaxge.errors import ArgumentError

Sizes: TypeAlias = Int[ArrayLike, " 2"] | tuple[Any, Any]


class PaddingError(ArgumentError):
    """A method cannot leave padding out, so it must be given each table at its own shape."""


class Extent(NamedTuple):
    """The table is the first n rows and p columns. Without padding, these are Python numbers."""

    n: Any
    p: Any

    @classmethod
    def of(cls, x: Array, sizes: Sizes | None = None) -> "Extent":
        """The extent of `x`: all of it, or the corner that `sizes` gives, which is checked."""
        if sizes is None:
            return cls(*x.shape[:2])
        leaves = jax.tree.leaves(sizes)
        if all(map(checks.known, leaves)):
            read = np.asarray(jax.device_get(sizes))
            if read.shape != (2,) or (read % 1).any() or (read < 2).any() or (read > x.shape).any():
                raise ArgumentError(
                    f"sizes must be two whole numbers from 2 up to {x.shape}, not {sizes}"
                )
        sizes = jnp.asarray(sizes, x.dtype)
        if sizes.shape != (2,):
            raise ArgumentError(f"sizes must be (genotypes, environments), not shape {sizes.shape}")
        return cls(sizes[0], sizes[1])

    @property
    def padded(self) -> bool:
        """Whether there may be padding."""
        return isinstance(self.n, Array)

    @property
    def flipped(self) -> "Extent":
        """The extent of the transposed table."""
        return Extent(self.p, self.n)

    @property
    def short(self) -> Any:
        """The shorter side."""
        return (jnp.minimum if self.padded else min)(*self)

    @property
    def long(self) -> Any:
        """The longer side."""
        return (jnp.maximum if self.padded else max)(*self)

    @property
    def centred_rank(self) -> Any:
        """The highest rank of a table whose columns are centred."""
        return Extent(self.n - 1, self.p).short

    def rows(self, like: Array) -> Array:
        """True in the table's rows, shaped to broadcast against `like`."""
        return axis_index(like, 0) < self.n

    def columns(self, like: Array) -> Array:
        """True in the table's columns, shaped to broadcast against `like`."""
        return axis_index(like, 1) < self.p

    def inside(self, like: Array) -> Array:
        """True in the table's cells."""
        return self.rows(like) & self.columns(like)

    def only(self, y: Array) -> Array:
        """`y` with 0, or False, in the padding."""
        return jnp.where(self.inside(y), y, jnp.zeros((), y.dtype)) if self.padded else y

    def mean(self, y: Array, axis: int) -> Array:
        """The mean over the table's rows (0) or columns (1); the axis is kept with length 1."""
        if not self.padded:
            return average(y, axis)
        return fused_sum(jnp.where(axis_index(y, axis) < self[axis], y, 0), axis, True) / self[axis]

    def across(self, values: Array, side: int) -> Array:
        """A vector over rows (0) or columns (1), on its last axis, with 0 in the padding."""
        if not self.padded:
            return values
        return jnp.where(jnp.arange(values.shape[-1]) < self[side], values, 0)


def padding(x: Array, sizes: Sizes | None) -> Extent | None:
    """The extent to pass into compiled code, where that of a whole table would become traced."""
    return None if sizes is None else Extent.of(x, sizes)
