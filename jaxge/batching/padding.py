"""Tables of different shapes in one stack."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxge.arrays.padding import grown
from jaxge.arrays.shapes import PyTree, TableLike
from jaxge.core import checks
from jaxge.errors import ArgumentError


def pad_tables(
    tables: Sequence[TableLike], shape: tuple[int, int] | None = None
) -> tuple[Float[Array, "tables n p"], Int[Any, "tables 2"]]:
    """One stack with NaN in its padding, and each table's size, for `impute_batch(sizes=...)`.

    Args:
        tables: Of any shapes; NaN marks a hole.
        shape: Of the stack's tables; by default the least that holds them all. Stacks of one
            shape share a compiled program.

    Examples:
        >>> import jaxge, numpy as np
        >>> stack, sizes = jaxge.pad_tables([[[1, 2], [3, np.nan]], [[1, 2, 3], [3, 4, np.nan]]])
        >>> jaxge.impute_batch(jaxge.additive, stack, sizes=sizes).completed[:, 1].round(2).tolist()
        [[3.0, 4.0, nan], [3.0, 4.0, 5.0]]
    """
    values = [checks.real_numbers(table, f"tables[{k}]") for k, table in enumerate(tables)]
    if not values:
        raise ArgumentError("tables must hold at least one table")
    for k, table in enumerate(values):
        if table.ndim != 2 or min(table.shape) < 2:
            raise ArgumentError(f"tables[{k}] must be at least 2 by 2, not shape {table.shape}")
    sizes = np.array([table.shape for table in values], np.int32)
    n, p = sizes.max(0).tolist() if shape is None else shape
    if (sizes > (n, p)).any():
        raise ArgumentError(f"shape {shape} does not hold a table of {sizes.max(0).tolist()}")
    # NumPy pads without compiling a program for each shape.
    xp: Any = np if all(map(checks.known, values)) else jnp
    stack = checks.as_floats(xp.stack([grown(xp.asarray(a), (n, p), np.nan) for a in values]))
    # Under `jit` the sizes stay known, so that any method can take them.
    return stack, jax.device_put(sizes) if checks.known(stack) else sizes


def checked_sizes(sizes: Any, count: int, shape: tuple[int, ...]) -> Int[Any, "tables 2"]:
    """One size for each table, within the stack's shape. Under `jit`, constants stay known."""
    known = all(map(checks.known, jax.tree.leaves(sizes)))
    sizes = np.asarray(jax.device_get(sizes)) if known else jnp.asarray(sizes)
    if sizes.shape != (count, 2) or not jnp.issubdtype(sizes.dtype, jnp.integer):
        raise ArgumentError(
            f"sizes must be whole numbers of shape ({count}, 2), as from pad_tables"
        )
    if known and (sizes.min() < 2 or (sizes > shape).any()):
        raise ArgumentError(f"sizes must be from 2 up to the stack's shape, {shape}")
    return sizes.astype(np.int32)


def shape_by_shape(
    run: Callable[..., PyTree],
    x: Float[Array, "tables n p"],
    observed: Bool[Array, "tables n p"],
    sizes: Int[np.ndarray, "tables 2"],
    options: dict[str, Any],
) -> PyTree:
    """`run(x, observed, **options)` on the tables of each shape, padded again and in order.

    The options are cut likewise. A result's tables keep the stack's own
    padding; whatever else is padded gets 0.
    """
    shapes, groups = np.unique(sizes, axis=0, return_inverse=True)
    places = [np.flatnonzero(groups.ravel() == k) for k in range(len(shapes))]

    def at_shape(members: np.ndarray, n: int, p: int) -> PyTree:
        cut = {name: _cut(name, value, x.shape[1:], n, p) for name, value in options.items()}
        imputed = run(x[members, :n, :p], observed[members, :n, :p], **cut)

        def pad(a: Array) -> Array:
            if a.ndim < 3 or a.shape[-2:] != (n, p):
                return a
            if a is getattr(imputed, "completed", imputed):
                return x[members].astype(a.dtype).at[:, :n, :p].set(a)
            return grown(a, (*a.shape[:-2], *x.shape[1:]))

        return jax.tree.map(pad, imputed)

    def joined(*parts: Array) -> Array:
        widest = np.max([part.shape for part in parts], 0)[1:].tolist()
        together = jnp.concatenate([grown(part, (len(part), *widest)) for part in parts])
        return together[np.argsort(np.concatenate(places))]

    by_shape = zip(places, shapes.tolist(), strict=True)
    return jax.tree.map(joined, *(at_shape(members, *shape) for members, shape in by_shape))


def _cut(name: str, option: Any, padded: tuple[int, ...], n: int, p: int) -> Any:
    """An option for the first n rows and p columns. What does not fit is left to the method."""
    rows, columns = padded
    if option is None:
        return None
    if name in ("bounds", "censored") and np.iterable(option):
        return tuple(_cut("limit", side, padded, n, p) for side in option)
    by_shape: dict[str, Any] = {
        "limit": {(columns,): (p,), (1, columns): (1, p), (rows, 1): (n, 1), padded: (n, p)},
        "kinship": {(rows, rows): (n, n)},
        "environment_kernel": {(columns, columns): (p, p)},
        "years": {(columns,): (p,)},
        "weights": {padded: (n, p)},
        "initial": {padded: (n, p)},
    }
    if name not in by_shape:
        return option[:n, :p] if getattr(option, "shape", None) == padded else option
    array: Any = checks.real_numbers(option, name)
    kept = by_shape[name].get(array.shape[-2:])
    return option if kept is None else array[(..., *map(slice, kept))]
