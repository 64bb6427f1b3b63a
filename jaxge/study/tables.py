"""The table behind each mask of a study: one for all, one of a stack in turn, or a fresh one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxge.arrays.shapes import Key, MaskLike
from jaxge.core import checks
from jaxge.core.closures import Closure, closure
from jaxge.errors import ArgumentError
from jaxge.study.streams import Streams


class Given(NamedTuple):
    """One table or a stack of them, with the noise-free values if it was simulated."""

    x: Float[Array, "*tables n p"]
    observed: Bool[Array, "*tables n p"]
    signal: Float[Array, "*tables n p"] | None = None

    def __call__(self, streams: Streams, number: Array) -> "Given":
        """The table of this mask."""
        return self if self.x.ndim == 2 else jax.tree.map(lambda a: a[number % len(a)], self)

    @property
    def has_signal(self) -> bool:
        """Whether the noise-free values are known."""
        return self.signal is not None


class Generated(NamedTuple):
    """A function from a key to a table."""

    make: Closure

    def __call__(self, streams: Streams, number: Array) -> Given:
        """The table of this mask."""
        return self.make(streams.table(number))

    @property
    def has_signal(self) -> bool:
        """Whether the noise-free values are known."""
        return self.make.program.outputs.num_leaves == len(Given._fields)


Tables = Given | Generated


def tables_of(key: Key, x: Any, observed: MaskLike | None) -> tuple[Tables, jax.ShapeDtypeStruct]:
    """From the arguments of `simulate`, with the shape and dtype of one table."""
    if callable(x):
        make = closure(lambda key: _given(x(key), observed, may_be_stack=False), key)
        table = make.program.jaxpr.outvars[0].aval
        return Generated(make), jax.ShapeDtypeStruct(table.shape, table.dtype)  # type: ignore[attr-defined]
    given = _given(x, observed, may_be_stack=True)
    return given, jax.ShapeDtypeStruct(given.x.shape[-2:], given.x.dtype)


def _given(trial: Any, observed: MaskLike | None, may_be_stack: bool) -> Given:
    x, signal = _table_and_signal(trial)
    values = checks.as_floats(x)
    if may_be_stack and values.ndim == 3 and len(values) and min(values.shape[1:]) > 1:
        mask = ~jnp.isnan(values) if observed is None else checks.as_mask(observed)
        if mask.shape not in (values.shape, values.shape[1:]):
            raise ArgumentError(f"observed has shape {mask.shape}, but x has shape {values.shape}")
        mask = checks.outside_masks(x, jnp.broadcast_to(mask, values.shape))
    else:
        values, mask = checks.masked_table(x, observed)
    if signal is not None:
        signal = checks.as_floats(signal, "x.signal").astype(values.dtype)
        checks.same_shape("x.signal", signal, values)
    return Given(values, mask, signal)


def _table_and_signal(trial: Any) -> tuple[Any, Any]:
    """Of a trial or a list of them. The signal of a plain table is None."""
    # A data frame has its columns as attributes.
    if hasattr(trial, "table") and not hasattr(trial, "columns"):
        return trial.table, getattr(trial, "signal", None)
    if not (isinstance(trial, list | tuple) and trial):
        return trial, None
    tables, signals = zip(*map(_table_and_signal, trial), strict=True)
    if len({signal is None for signal in signals}) > 1:
        raise ArgumentError("x mixes trials with and without a signal; pass the .table of each")
    return tables, None if signals[0] is None else signals
