"""The table behind each mask of a study: one for all, one of a stack in turn, or a fresh one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxge.arrays.shapes import Key, Mask, MaskLike, Matrix
from jaxge.core import checks
from jaxge.core.closures import Closure, closure
from jaxge.errors import ArgumentError
from jaxge.study.streams import Streams


class Given(NamedTuple):
    """One table, or a stack of them."""

    x: Float[Array, "*tables n p"]
    observed: Bool[Array, "*tables n p"]

    def __call__(self, streams: Streams, number: Array) -> tuple[Matrix, Mask]:
        """The table of this mask, and its observed cells."""
        if self.x.ndim == 2:
            return self.x, self.observed
        return self.x[number % len(self.x)], self.observed[number % len(self.x)]


class Generated(NamedTuple):
    """A function from a key to a table."""

    make: Closure

    def __call__(self, streams: Streams, number: Array) -> tuple[Matrix, Mask]:
        """The table of this mask, and its observed cells."""
        return self.make(streams.table(number))


Tables = Given | Generated


def tables_of(key: Key, x: Any, observed: MaskLike | None) -> tuple[Tables, jax.ShapeDtypeStruct]:
    """From the arguments of `simulate`, with the shape and dtype of one table."""
    if callable(x):
        make = closure(_as_table(x, observed), key)
        table = make.program.jaxpr.outvars[0].aval
        return Generated(make), jax.ShapeDtypeStruct(table.shape, table.dtype)  # type: ignore[attr-defined]
    values = checks.as_floats(x)
    if values.ndim == 3 and len(values) and min(values.shape[1:]) > 1:
        mask = ~jnp.isnan(values) if observed is None else checks.as_mask(observed)
        if mask.shape not in (values.shape, values.shape[1:]):
            raise ArgumentError(f"observed has shape {mask.shape}, but x has shape {values.shape}")
        given = Given(values, checks.outside_masks(x, jnp.broadcast_to(mask, values.shape)))
    else:
        given = Given(*checks.masked_table(x, observed))
    return given, jax.ShapeDtypeStruct(values.shape[-2:], values.dtype)


def _as_table(make: Callable[[Key], Any], observed: MaskLike | None) -> Callable[[Key], tuple]:
    def table(key: Key) -> tuple[Matrix, Mask]:
        made = make(key)
        return checks.masked_table(getattr(made, "table", made), observed)

    return table
