"""A method with its options, ready to be passed into a compiled driver."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax

from jaxge.arrays import tuning
from jaxge.arrays.shapes import Mask, Matrix, PyTree
from jaxge.batching.chunks import fitting
from jaxge.core.closures import Closure, closure
from jaxge.core.iterate import is_pooled, static
from jaxge.errors import ArgumentError

Method: TypeAlias = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bound:
    """A method traced with its options, for tables of one shape. Its numbers are the leaves."""

    run: Closure
    free: dict[str, PyTree]
    pooled: bool = field(metadata=static())

    def __call__(self, x: Matrix, observed: Mask) -> Any:
        """Run the method on one table."""
        return self.run(x, observed, self.free)

    def given(self, **values: PyTree) -> "Bound":
        """The same method with other values of its free options."""
        return dataclasses.replace(self, free=self.free | values)

    def chunk(self, cells: int) -> int:
        """How many tables of this size go into one `vmap`."""
        if self.pooled:
            return fitting(cells, self.run.program.jaxpr)
        # Without a pool, a chunk is quicker if its working arrays stay in the cache.
        return min(
            fitting(cells, self.run.program.jaxpr),
            fitting(32 * cells),
            tuning.current().custom_chunk,
        )


def unwrapped(method: Method) -> tuple[Method, dict[str, Any]]:
    """The function inside any `functools.partial`, and the options that those give it."""
    if not callable(method):
        raise TypeError(f"method must be a function such as jaxge.gabriel, not {method!r}")
    options: dict[str, Any] = {}
    while isinstance(method, functools.partial) and not method.args:
        options = method.keywords | options
        method = method.func
    return method, options


def takes(method: Method, option: str) -> bool:
    """Whether a method names this option, and has not been given it."""
    function, options = unwrapped(method)
    return option not in options and option in inspect.signature(function).parameters


def bind(
    method: Method,
    options: dict[str, Any],
    x: Any,
    keep: Callable[[Any], PyTree] = lambda result: result,
    axes: int = 2,
    /,
    **free: PyTree,
) -> Bound:
    """Trace a method for tables like the last `axes` of `x`, which checks its options at once.

    `keep` turns its result into a pytree. `free` are examples of the options that the caller
    will vary, with `given`.
    """
    function, preset = unwrapped(method)
    for name in free.keys() & options.keys():
        raise ArgumentError(f"{name} is what this function chooses, so it cannot be given")

    def run(x: Matrix, observed: Mask, free: dict[str, PyTree]) -> PyTree:
        return keep(function(x, observed, **(preset | options | free)))

    table, mask = (jax.ShapeDtypeStruct(x.shape[-axes:], dtype) for dtype in (x.dtype, bool))
    return Bound(closure(run, table, mask, free), free, is_pooled(function))
