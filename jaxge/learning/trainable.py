"""Which leaves of a user's parameters are trained."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxge.arrays.shapes import PyTree
from jaxge.core.filters import is_module


def is_float(leaf: Any) -> bool:
    """Whether a leaf is an array of floats."""
    arrays = Array | np.ndarray | np.generic
    return isinstance(leaf, arrays) and jnp.issubdtype(leaf.dtype, jnp.floating)


def floats_of(params: PyTree, dtype: Any) -> tuple[list[Array], Callable[[list[Any]], PyTree]]:
    """The floats of a pytree, and a function that puts others in their places.

    A Python float in a plain container becomes an array of this dtype. In a module it is left
    alone, as are whole numbers, functions and text.
    """
    params = jax.tree.map(
        lambda a: np.asarray(a, dtype) if type(a) is float else a, params, is_leaf=is_module
    )
    leaves, structure = jax.tree.flatten(params)

    def rebuilt(floats: list[Any]) -> PyTree:
        trained = iter(floats)
        return jax.tree.unflatten(structure, [next(trained) if is_float(a) else a for a in leaves])

    return [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves if is_float(leaf)], rebuilt
