"""For formulas that take NumPy arrays as well as JAX's. On those, nothing has to be compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxge.arrays.shapes import PyTree

# A sparse product takes about twenty times as long for each entry as a dense one.
_MOST_FILL, _LEAST_SPARSE = 0.05, 20_000

S = TypeVar("S")
Index: TypeAlias = Int[Array | np.ndarray, "*entries"]


def namespace(*arrays: Any) -> Any:
    """NumPy, if some of these are its arrays and none is JAX's; otherwise `jax.numpy`."""
    ours = any(isinstance(a, np.ndarray | np.generic) for a in arrays)
    return np if ours and not any(isinstance(a, Array) for a in arrays) else jnp


def constant(x: S) -> S:
    """The same values, without a derivative."""
    return x if namespace(*jax.tree.leaves(x)) is np else lax.stop_gradient(x)


def rsqrt(x: Array) -> Array:
    """One over the root."""
    return x**-0.5 if namespace(x) is np else lax.rsqrt(x)


def replaced(x: Array, index: Any, values: Any) -> Array:
    """`x` with these values at this index. NumPy's array is changed in place."""
    if namespace(x) is jnp:
        return x.at[index].set(values)
    x[index] = values
    return x


def sums_by(index: Index, values: Float[Array, "*#entries"], length: int) -> Array:
    """The sum of the values at each index."""
    xp = namespace(index, values)
    index, values = index.ravel(), xp.broadcast_to(values, index.shape).ravel()
    if xp is jnp:
        return jax.ops.segment_sum(values, index, length)
    return xp.bincount(index, values, length).astype(values.dtype, copy=False)


def sparse_product(
    rows: Index,
    columns: Index,
    values: Float[Array, "*entries"] | float,
    dense: Float[Array, "inner m"],
    length: int,
) -> Float[Array, "length m"]:
    """The matrix with these entries, whose three arrays broadcast, times a dense one."""
    xp = namespace(rows, columns, values, dense)
    rows, columns, values = (a.ravel() for a in xp.broadcast_arrays(rows, columns, values))
    if xp is jnp:
        return jax.ops.segment_sum(values[:, None] * dense[columns], rows, length)  # type: ignore[index]
    from scipy import sparse

    return sparse.coo_array((values, (rows, columns)), (length, len(dense))) @ dense


def as_operator(matrix: Float[Array, "m k"]) -> Any:
    """For products: a large NumPy matrix as a sparse one, if that makes them quicker."""
    if namespace(matrix) is jnp or matrix.size < _LEAST_SPARSE:
        return matrix
    entries = np.flatnonzero(matrix != 0)
    if len(entries) > _MOST_FILL * matrix.size:
        return matrix
    from scipy import sparse

    places = np.divmod(entries, matrix.shape[1])
    return sparse.csr_array((matrix[places], places), matrix.shape)


def each(function: Callable[[Array], PyTree], stack: Array) -> PyTree:
    """Apply `function` along the first axis: by `jax.vmap`, or in a loop for a NumPy array."""
    if namespace(stack) is jnp:
        return jax.vmap(function)(stack)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, stack))


def repeat(step: Callable[[S], S], state: S, count: int) -> S:
    """`step`, so many times. A gradient keeps only the state of each."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.scan(jax.checkpoint(lambda a, _: (step(a), None)), state, length=count)[0]
    for _ in range(count):
        state = step(state)
    return state


def scan(step: Callable[..., Any], state: S, xs: Any = None, length: int = 0) -> tuple[S, Any]:
    """`lax.scan` over one array, or Python's loop."""
    if namespace(*jax.tree.leaves((state, xs))) is jnp:
        return lax.scan(step, state, xs, length or None)
    outputs = []
    for x in [None] * length if xs is None else xs:
        state, output = step(state, x)
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def while_loop(going: Callable[[S], Any], step: Callable[[S], S], state: S) -> S:
    """`lax.while_loop`, or Python's."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
