"""A method with its options, ready to be passed into a compiled driver."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxge.arrays import tuning
from jaxge.arrays.shapes import Mask, Matrix, PyTree
from jaxge.batching.chunks import fitting
from jaxge.core import checks
from jaxge.core.iterate import is_pooled, static
from jaxge.core.method import about
from jaxge.core.stopping import Limits

Method: TypeAlias = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bound:
    """A method with its options, as a pytree in which only the numbers are traced."""

    numbers: dict[str, PyTree]
    method: Method = field(metadata=static())
    structure: tuple[tuple[str, Any], ...] = field(metadata=static())

    def __call__(self, x: Matrix, observed: Mask, **more: Any) -> Any:
        """Run the method on one table."""
        return self.method(x, observed, **{**dict(self.structure), **self.numbers, **more})

    def given(self, **numbers: PyTree) -> "Bound":
        """The same method with further traced options."""
        return Bound({**self.numbers, **numbers}, self.method, self.structure)

    def chunk(self, cells: int) -> int:
        """How many tables of this size go into one `vmap`."""
        if is_pooled(self.method):
            return fitting(cells)
        # Without a pool, every table of a chunk holds its working arrays at once.
        return min(fitting(32 * cells), tuning.current().custom_chunk)


def bind(method: Method, options: dict[str, Any], chosen: str | None = None) -> Bound:
    """Check a method's options now, and split them into numbers and structure.

    `chosen` names an option that the caller is about to search over.
    """
    if not callable(method):
        raise TypeError(f"method must be a function such as jaxge.gabriel, not {method!r}")
    if chosen in options:
        raise ValueError(f"{chosen} is what this function chooses, so it cannot be given")
    while isinstance(method, functools.partial) and not method.args:
        options = {**method.keywords, **options}
        method = method.func
    built_in = is_pooled(method) and about(method) is not None

    def traced(name: str, value: Any) -> bool:
        if isinstance(value, int | np.integer):
            # Whole numbers may fix a shape or pick a kernel, except where known not to.
            return built_in and name not in _STRUCTURAL and not isinstance(value, bool)
        leaves = jax.tree.leaves(value)
        kinds = (float, np.floating, np.ndarray, jax.Array)
        nested = name in ("filter_params", "bounds") or isinstance(value, dict | list)
        allowed = (*kinds, int) if nested else kinds
        return bool(leaves) and all(isinstance(leaf, allowed) for leaf in leaves)

    numbers = {name: value for name, value in options.items() if traced(name, value)}
    if is_pooled(method):
        # Once traced, a bad number could no longer raise.
        checks.options({k: v for k, v in numbers.items() if built_in or k in Limits._fields})
    structure = tuple(sorted((k, v) for k, v in options.items() if k not in numbers))
    return Bound(numbers, method, structure)


_STRUCTURAL = frozenset({"rank", "sweeps", "max_holes"})
