"""The spectrum of diag(poles) - w w', from the secular equation, in O(m^2) a matrix."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxge.core.numerics import axis_index, epsilon
from jaxge.core.shapes import Squares, Vectors


def downdate(poles: Vectors, w: Vectors, b: Vectors) -> tuple[Vectors, Vectors]:
    """Eigenvalues of diag(poles) - w w', largest first, and each (w.v_k)(v_k.b).

    `poles` are non-negative and descending. Root k lies between poles k and k + 1. Its
    distances to both are carried, so that a root that hugs either keeps its digits.
    """
    eps, index = epsilon(poles), axis_index(poles)
    size = len(poles)
    total = jnp.maximum(poles.sum(0), jnp.finfo(poles.dtype).tiny)
    # Parting tied poles and lifting zero weights by one rounding error replaces deflation.
    poles = poles / total + 2 * eps * (size - index).astype(poles.dtype)
    w = w * lax.rsqrt(total)
    w = jnp.where(jnp.abs(w) < eps, eps, w)
    weight = jnp.square(w)
    gap = jnp.concatenate([poles[:-1] - poles[1:], 2 * weight.sum(0, keepdims=True)])
    lower = jnp.concatenate([poles[1:], poles[-1:] - gap[-1:]])
    upper_side = index[:, None] <= index[None]

    def inverse_distance(up: Vectors, down: Vectors) -> Squares:
        own = poles[:, None]
        return 1 / jnp.where(upper_side, (own - poles[None]) + up, (own - lower[None]) - down)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, up, down, settled = state
        inverse = inverse_distance(up, down)
        term = weight[:, None] * inverse
        slope = term * inverse
        value, above, below = _sums(
            term, jnp.where(upper_side, slope, 0), jnp.where(upper_side, 0, slope)
        )
        # Match value and slope with one pole on each side: c + s/up - t/down = 0.
        c = value - 1 - up * above + down * below
        s, t = up * up * above, down * down * below
        root = jnp.sqrt(jnp.square(c * gap + s - t) + 4 * s * t)
        new_up, new_down = _distance(s, t, c, gap, root), _distance(t, s, -c, gap, root)
        moved = jnp.where(up < down, jnp.abs(new_up - up) / up, jnp.abs(new_down - down) / down)
        moved = jnp.where(index == size - 1, jnp.abs(new_up - up) / up, moved)
        up, down = jnp.where(settled, up, new_up), jnp.where(settled, down, new_down)
        return count + 1, up, down, settled | ~(moved > eps**0.5)

    start = (jnp.int32(0), gap / 2, gap / 2, jnp.zeros(gap.shape, bool))
    _, up, down, _ = lax.while_loop(lambda s: (s[0] < 60) & ~s[3].all(), refine, start)
    direction = w[:, None] * inverse_distance(up, down)
    along, norm = _sums(direction * b[:, None], jnp.square(direction))
    return jnp.maximum(poles - up, 0) * total, along / norm * jnp.sqrt(total)


def _distance(near: Array, far: Array, c: Array, gap: Array, root: Array) -> Array:
    """The quadratic's root in (0, gap), by whichever formula does not cancel."""
    linear = near + far - c * gap
    safe = linear > 0
    return jnp.where(safe, 2 * near * gap, root - linear) / jnp.where(safe, linear + root, 2 * c)


def _sums(*terms: Array) -> tuple[Array, ...]:
    """Several sums over the first axis in one pass."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    add = functools.partial(map, jnp.add)
    return lax.reduce(terms, zeros, lambda a, b: tuple(add(a, b)), (0,))
