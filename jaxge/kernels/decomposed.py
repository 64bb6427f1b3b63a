"""Gabriel's predictor with a user's decomposition of each minor."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.shapes import Masks, Matrix, Number, Scalar, Tables
from jaxge.core.closures import Closure, closure
from jaxge.core.extent import Extent, PaddingError
from jaxge.kernels.flagged import map_flagged
from jaxge.kernels.minors import others

Decomposition: TypeAlias = Callable[[Matrix, Scalar], Any]


def traced(decomposition: Decomposition, penalty: Number, x: Matrix, extent: Extent) -> Closure:
    """The decomposition as a function of one minor of this table, once that is tall."""
    if extent.padded:
        raise PaddingError("a decomposition sees its whole matrix, so it cannot leave padding out")
    minor = jax.ShapeDtypeStruct((extent.long - 1, extent.short - 1), x.dtype)
    return closure(lambda a: tuple(decomposition(a, jnp.asarray(penalty, a.dtype))[:3]), minor)


def _predict(i: Array, j: Array, lane: Array, z: Tables, options: Any) -> Scalar:
    rule, table = jax.tree.map(lambda a: a[..., lane], (options, z))
    rows, columns = others(z.shape[0], i), others(z.shape[1], j)
    return rule.regress(table[rows][:, columns], table[i, columns], table[rows, j])


_predict_many = jax.vmap(_predict, (0, 0, 0, None, None))


def predict_all(z: Tables, options: Any) -> Tables:
    """Every cell's prediction; differentiable if the decomposition is."""
    i, j, lane = jnp.indices(z.shape, jnp.int32).reshape(3, -1)
    return _predict_many(i, j, lane, z, options).reshape(z.shape)


def hole_predictor(holes: Masks, options: Any) -> Callable[[Tables, None], tuple[Tables, None]]:
    """The predictions in the holes alone. Nothing is carried between sweeps."""
    walk = map_flagged(_predict_many, holes, 8)
    return lambda z, _: (walk(z, options), None)
