"""Dense solves and SVDs that are safe to batch on a CPU.

jaxlib splits a batched LAPACK call across XLA's thread pool and waits inside that pool.
Once every thread waits in such a call, the program hangs; on two cores, two calls do it.
So on a CPU each matrix gets a call of its own, whatever the tuning: code that is traced
inside a caller's `jit` cannot know where it will run. Use these instead of `jnp.linalg`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float

from jaxge.arrays import tuning
from jaxge.arrays.hestenes import Svd, rotated_svd
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import numerics, safe_divide
from jaxge.arrays.shapes import Matrix
from jaxge.arrays.sharding import sequential

# CUDA's batched SVD takes matrices up to this size on both sides, and loops over larger ones.
_BATCHED_UP_TO = 32
# Beyond this shorter side one matrix is work enough for a device. It is a judgement.
_ROTATED_UP_TO = 128
# The primitives of JAX that a CPU hands to LAPACK.
DECOMPOSITIONS = frozenset(
    {"svd", "eigh", "eig", "qr", "geqrf", "geqp3", "householder_product", "cholesky", "lu"}
    | {"schur", "hessenberg", "tridiagonal", "triangular_solve"}
)


def serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` call `function` on one matrix at a time on a CPU, or by `Tuning.serial_lapack`.

    The result has no derivative.
    """
    return sequential(function, only_on_a_cpu=not tuning.current().serial_lapack)


def serial_with_derivative(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`serial` for any function of arrays that closes over no tracer.

    The decompositions of a derivative depend only on the point, so they join the loop,
    and the linear part stays batched.
    """
    looped = LastingJvp(lambda *arrays: serial(function)(*arrays))

    @looped.defjvp
    def linearised(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        at_point = functools.partial(jax.linearize, function)
        program, outline = jax.make_jaxpr(at_point, return_shape=True)(*primals)
        leaves = serial_with_derivative(jaxpr_as_fun(program))(*primals)
        value, push = jax.tree.unflatten(jax.tree.structure(outline), leaves)
        return value, push(*tangents)

    return looped


@functools.partial(jnp.vectorize, signature="(m,m),(m,k)->(m,k)")
def solve_definite(matrix: Float[Array, "... m m"], right: Float[Array, "... m k"]) -> Array:
    """A positive definite solve, with any batch as first axes."""

    def by_cholesky(a: Array, b: Array) -> Array:
        return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(a, symmetrize_input=False), True), b)

    def solve(_: object, b: Array) -> Array:
        return serial(by_cholesky)(lax.stop_gradient(matrix), b)

    return lax.custom_linear_solve(_times(matrix), right, solve, symmetric=True)


def _times(matrix: Array) -> Callable[[Array], Array]:
    return functools.partial(jnp.matmul, matrix, precision=lax.Precision.HIGHEST)


@LastingJvp
def svd(a: Matrix) -> Svd:
    """The thin SVD. Tied and zero singular values add nothing to the vectors' derivative."""
    return _batching(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), rotated_svd, a)


def _batching(by_library: Callable, by_rotations: Callable, a: Matrix) -> Any:
    """`by_library(a)`, unless `a` is one of a batch that a GPU's library would loop over."""
    short, long = sorted(a.shape)
    if tuning.current().serial_lapack or long <= _BATCHED_UP_TO or short > _ROTATED_UP_TO:
        return serial(by_library)(a)
    alone = custom_vmap(by_library)

    @alone.def_vmap
    def together(size: int, batched: list[bool], stack: Array) -> tuple[Any, Any]:
        found = jax.vmap(by_rotations)(stack)
        return found, jax.tree.map(lambda _: True, found)

    return alone(a)


@svd.defjvp
@numerics
def _svd_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Svd, Svd]:
    (u, d, vt), (da,) = svd(*primals), tangents
    inner = u.T @ da @ vt.T
    # As d^2 - d^2, a fused multiply-add would leave rounding error where there should be 0.
    gaps, inverse = safe_divide(1, (d - d[:, None]) * (d + d[:, None])), safe_divide(1, d)
    du = u @ (gaps * (inner * d + d[:, None] * inner.T)) + (da @ vt.T - u @ inner) * inverse
    dv = vt.T @ (gaps * (d[:, None] * inner + inner.T * d)) + (da.T @ u - vt.T @ inner.T) * inverse
    return (u, d, vt), (du, jnp.diagonal(inner), dv.T)


@LastingJvp
def singular_values(a: Matrix) -> Float[Array, " k"]:
    """The singular values of a matrix, largest first."""
    return _batching(lambda a: jnp.linalg.svd(a, compute_uv=False), lambda a: rotated_svd(a)[1], a)


@singular_values.defjvp
def _singular_values_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    return jax.jvp(lambda a: svd(a)[1], primals, tangents)


def thin_svd(a: Array) -> tuple[Array, Array, Array]:
    """`(u, d, vt)`, by the library that the array belongs to."""
    return np.linalg.svd(a, full_matrices=False) if isinstance(a, np.ndarray) else svd(a)  # type: ignore[return-value]
