"""The SVD by one-sided Jacobi rotations, which batches at any size.

A rotation makes two columns a and b orthogonal. With g = (b'b - a'a) / 2, it has

    tangent = a'b / (g + sign(g) sqrt(g^2 + (a'b)^2)),    cosine = 1 / sqrt(1 + tangent^2)

Once all columns are orthogonal, their lengths are the singular values. No Gram matrix is formed, so
small singular values keep their digits.

References:
    Hestenes (1958), Journal of the SIAM 6, 51-90.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.shapes import Matrix

Svd = tuple[Float[Array, "n k"], Float[Array, " k"], Float[Array, "k p"]]
# Convergence is quadratic, and takes about ten.
_MOST_SWEEPS = 30


def rotated_svd(a: Matrix) -> Svd:
    """The thin SVD. On the longer side, the vector of a singular value of 0 may be 0."""
    n, p = a.shape
    if n > p:
        v, d, ut = rotated_svd(a.T)
        return ut.T, d, v.T
    half, unit, eps = (n + 1) // 2, jnp.abs(a).max(), epsilon(a)
    # The rows are turned, and the identity beside them gathers the rotations.
    rows = jnp.hstack([a * safe_divide(1, unit), jnp.eye(n, dtype=a.dtype)])
    rows = jnp.pad(rows, ((0, 2 * half - n), (0, 0)))

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (top, low), turned = jnp.split(state[0], 2), state[1]
        first, second, off = (
            (x[:, :p] * y[:, :p]).sum(1, keepdims=True)
            for x, y in ((top, top), (low, low), (top, low))
        )
        gap = (second - first) / 2
        matters = jnp.abs(off) > eps * (p**0.5 * jnp.sqrt(first * second) + eps**2)
        root = jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, off)
        tangent = safe_divide(jnp.where(matters, off, 0), gap + root)
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)
        top, low = cosine * (top - tangent * low), cosine * (low + tangent * top)
        # All rows but the first move a place round a ring, so that each pair meets once a sweep.
        ring = [top[:1], low[:1], top[1:-1], low[1:], top[1:][-1:]]
        return jnp.concatenate(ring), turned | matters.any()

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, turned, count = state
        rows, turned = lax.fori_loop(0, 2 * half - 1, rotate, (rows, turned & False))
        return rows, turned, count + 1

    start = rows, unit > 0, jnp.int32(0)
    rows = lax.while_loop(lambda state: state[1] & (state[2] < _MOST_SWEEPS), sweep, start)[0][:n]
    lengths = jnp.linalg.norm(rows[:, :p], axis=1)
    order = jnp.argsort(-lengths)
    rows, lengths = rows[order], lengths[order]
    return rows[:, p:].T, unit * lengths, rows[:, :p] * safe_divide(1, lengths)[:, None]
