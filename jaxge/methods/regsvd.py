"""The regularised SVD: minimise |A - U V'|^2 + penalty (|U|^2 + |V|^2)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import compiled, epsilon, safe_divide
from jaxge.arrays.shapes import Key, Matrix, Number, Scalar, TableLike
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.kernels.descent import descend

Factors = tuple[Float[Array, "n k"], Float[Array, "p k"]]


class RegSvd(NamedTuple):
    """The SVD `u diag(d) vt` of the minimiser U V', and the objective reached."""

    u: Float[Array, "n k"]
    d: Float[Array, " k"]
    vt: Float[Array, "k p"]
    objective: Scalar


def regsvd(a: TableLike, penalty: Number = 0.0, *, rank: int | None = None) -> RegSvd:
    """The regularised SVD in closed form: each d becomes `max(d - penalty, 0)`.

    References:
        Arciniegas-Alarcón, García-Peña, Krzanowski and Rengifo (2023), MethodsX, article 102289.
        https://doi.org/10.1016/j.mex.2023.102289

    Examples:
        >>> import jaxge, numpy as np
        >>> jaxge.regsvd(np.diag([3.0, 1.0]), 2.0).d.tolist()
        [1.0, 0.0]
    """
    return _closed_form(*_checked(a, penalty, rank))


def regsvd_als(
    a: TableLike,
    penalty: Number = 0.0,
    *,
    key: Key,
    rank: int | None = None,
    rtol: Number = 0.0,
    max_iter: Number = 10_000,
) -> RegSvd:
    """The regularised SVD by alternating ridge regressions (Arciniegas-Alarcón et al. 2023).

    V starts uniform on (0, 1). It stops when the objective falls by a share of at most
    `rtol`, by default when it falls no more.

    A sweep is `U = A V (V'V + penalty I)^-1`, and then `V = A'U (U'U + penalty I)^-1`.

    References:
        Arciniegas-Alarcón, García-Peña, Krzanowski and Rengifo (2023), MethodsX, article 102289.
        https://doi.org/10.1016/j.mex.2023.102289
    """
    checks.number("rtol", rtol)
    checks.whole("max_iter", max_iter, 1)
    return _alternate(*_checked(a, penalty, rank), key, rtol, max_iter)


def regsvd_descent(
    a: TableLike,
    penalty: Number = 0.0,
    *,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 3000,
    rank: int | None = None,
    key: Key | None = None,
) -> RegSvd:
    """The regularised SVD by gradient descent on U and V, with any optax optimiser.

    The matrix is scaled to unit norm first, so a learning rate suits any unit. The
    default is Nesterov momentum. Without a key, the start is a fixed pseudo-random one.
    It can be passed to `gabriel` as its `decomposition`.

    Examples:
        >>> import jaxge, numpy as np, optax
        >>> fit = jaxge.regsvd_descent(np.diag([3.0, 1.0]), 0.5, optimiser=optax.sgd(0.2))
        >>> [round(d, 3) for d in fit.d.tolist()]
        [2.5, 0.5]
    """
    key = jax.random.key(0) if key is None else key
    steps = checks.size("steps", steps)
    return _by_descent(*_checked(a, penalty, rank), key, optimiser or _momentum(), steps)


@functools.cache
def _momentum() -> optax.GradientTransformation:
    return optax.sgd(0.15, momentum=0.95, nesterov=True)


def _checked(a: TableLike, penalty: Number, rank: int | None) -> tuple[Matrix, Number, int]:
    values = checks.as_floats(a, "a")
    if values.ndim != 2:
        raise ArgumentError(f"a must be a matrix, not shape {values.shape}")
    checks.number("penalty", penalty)
    full = min(values.shape)
    return values, penalty, full if rank is None else min(checks.size("rank", rank), full)


def _objective(factors: Factors, a: Matrix, penalty: Number) -> Scalar:
    u, v = factors
    return jnp.square(a - u @ v.T).sum() + penalty * (jnp.square(u).sum() + jnp.square(v).sum())


def _from_factors(factors: Factors, a: Matrix, penalty: Number) -> RegSvd:
    u, d, vt = lapack.svd(factors[0] @ factors[1].T)
    rank = factors[0].shape[1]
    return RegSvd(u[:, :rank], d[:rank], vt[:rank], _objective(factors, a, penalty))


@compiled("rank")
def _closed_form(a: Matrix, penalty: Number, rank: int) -> RegSvd:
    u, d, vt = lapack.svd(a)
    shrunk = jnp.maximum(d[:rank] - penalty, 0)
    return RegSvd(u[:, :rank], shrunk, vt[:rank], jnp.square(d).sum() - jnp.square(shrunk).sum())


@compiled("rank")
def _alternate(
    a: Matrix, penalty: Number, rank: int, key: Key, rtol: Number, max_iter: Number
) -> RegSvd:
    def ridge(target: Array, basis: Array) -> Array:
        normal = basis.T @ basis + penalty * jnp.eye(rank, dtype=a.dtype)
        u, d, _ = lapack.svd(normal)
        inverse = safe_divide(1, jnp.where(d > rank * epsilon(a) * d[0], d, 0))
        return target @ basis @ (u * inverse) @ u.T

    def sweep(state: tuple) -> tuple:
        count, (_, v), objective, _ = state
        u = ridge(a, v)
        factors = (u, ridge(a.T, u))
        reached = _objective(factors, a, penalty)
        return count + 1, factors, reached, objective - reached > rtol * reached

    v = jax.random.uniform(key, (a.shape[1], rank), a.dtype)
    start = (0, (jnp.zeros((len(a), rank), a.dtype), v), jnp.array(jnp.inf, a.dtype), True)
    final = lax.while_loop(lambda state: state[3] & (state[0] < max_iter), sweep, start)
    return _from_factors(final[1], a, penalty)


@compiled("rank", "optimiser", "steps")
def _by_descent(
    a: Matrix,
    penalty: Number,
    rank: int,
    key: Key,
    optimiser: optax.GradientTransformation,
    steps: int,
) -> RegSvd:
    size = lax.stop_gradient(jnp.linalg.norm(a) + penalty)
    size = jnp.where(size > 0, size, 1)
    u, v = (
        0.3 * jax.random.normal(part, (side, rank), a.dtype) / (side + rank) ** 0.5
        for part, side in zip(jax.random.split(key), a.shape, strict=True)
    )
    descent = descend(
        lambda factors: _objective(factors, a / size, penalty / size), (u, v), optimiser, steps
    )
    return _from_factors(jax.tree.map(lambda f: f * jnp.sqrt(size), descent.last), a, penalty)
