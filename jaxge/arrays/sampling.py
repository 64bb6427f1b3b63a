"""Random tables whose corner is the same however far they are padded.

For NumPy's arrays, one of its generators stands in for a key and for all keys that come from it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.random import Generator

from jaxge.arrays.shapes import Key, Matrix


def by_row(sampler: Callable[..., Array], key: Key, shape: tuple[int, ...], dtype: Any) -> Matrix:
    """A random table in which each row has its own key.

    So more rows leave the first ones as they were, and a longer row starts with the numbers of a
    shorter one.
    """
    rows = jnp.arange(shape[0], dtype=jnp.uint32)
    return jax.vmap(lambda row: sampler(jax.random.fold_in(key, row), shape[1:], dtype))(rows)


def normal(key: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """Standard normal numbers."""
    if isinstance(key, Generator):
        return key.standard_normal(shape, dtype)
    return jax.random.normal(key, shape, dtype)


def normal_rows(key: Any, shape: tuple[int, ...], dtype: Any) -> Matrix:
    """Those, `by_row`."""
    return (
        normal(key, shape, dtype)
        if isinstance(key, Generator)
        else by_row(normal, key, shape, dtype)
    )


def split(key: Any, count: int) -> Any:
    """`jax.random.split`."""
    return [key] * count if isinstance(key, Generator) else jax.random.split(key, count)


def folded(key: Any, number: int) -> Any:
    """`jax.random.fold_in`."""
    return key if isinstance(key, Generator) else jax.random.fold_in(key, number)
