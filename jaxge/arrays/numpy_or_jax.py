"""For formulas that take NumPy arrays as well as JAX's. On those, nothing has to be compiled."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxge.arrays import lapack
from jaxge.arrays.shapes import Matrix, PyTree


def each(function: Callable[[Array], PyTree], stack: Array) -> PyTree:
    """Apply `function` along the first axis: by `jax.vmap`, or in a loop for a NumPy array."""
    if stack.__array_namespace__() is jnp:
        return jax.vmap(function)(stack)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, stack))


def ratio(top: Array | float, bottom: Array) -> Array:
    """The quotient, or 0 where the divisor is 0, like `numerics.safe_divide`."""
    xp = bottom.__array_namespace__()
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def svd(a: Matrix) -> tuple[Array, Array, Array]:
    """The thin SVD `(u, d, vt)`, by the library that the array belongs to."""
    xp = a.__array_namespace__()
    return lapack.svd(a) if xp is jnp else xp.linalg.svd(a, full_matrices=False)
