"""Random tables whose corner is the same however far they are padded."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.shapes import Key, Matrix


def by_row(sampler: Callable[..., Array], key: Key, shape: tuple[int, ...], dtype: Any) -> Matrix:
    """A random table in which each row has its own key.

    So more rows leave the first ones as they were, and a longer row starts with the numbers of a
    shorter one.
    """
    rows = jnp.arange(shape[0], dtype=jnp.uint32)
    return jax.vmap(lambda row: sampler(jax.random.fold_in(key, row), shape[1:], dtype))(rows)
