"""The spectrum of diag(poles) after a change along w, from the secular equation, in O(m) a root.

Each eigenvalue x lies between two neighbouring poles, or below the last, and solves

    sum over i of w_i^2 / (pole_i - x) = level

The level is 1 for diag(poles) - w w', and 0 for diag(poles) confined to the directions orthogonal
to w. In both, the eigenvector is proportional to w_i / (pole_i - x).

References:
    Golub (1973), SIAM Review 15, 318-334. https://doi.org/10.1137/1015032

    Bunch, Nielsen and Sorensen (1978), Numerische Mathematik 31, 31-48.
    https://doi.org/10.1007/BF01396012
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import axis_index, epsilon
from jaxge.arrays.products import fused_sum
from jaxge.arrays.shapes import Vectors

# A step squares the relative error, so after one of this size it is about 1e-12.
_SETTLED = 2e-6


def downdate(
    poles: Vectors, w: Vectors, b: Vectors, share: Array, count: Array
) -> tuple[Vectors, Vectors]:
    """Eigenvalues of diag(poles) - w w', largest first, and each (w.v_k)(v_k.b).

    `poles` are non-negative and descending. Roots are found in turn until they hold
    `share` of the trace or number `count`. The others get equal parts of the trace that
    is left, and a term of zero.
    """
    index, size = axis_index(poles), len(poles)
    poles, norm = _parted(poles)
    w = _lifted(w * lax.rsqrt(norm))
    removed = fused_sum(w * w, 0)
    trace = fused_sum(poles, 0) - removed
    gaps = jnp.concatenate([poles[:-1] - poles[1:], 2 * removed[None]])

    def wanted(k: Array, values: Vectors) -> Array:
        return (k < count) & ((fused_sum(values, 0) < share * trace) | (share >= 1))

    def next_root(state: tuple) -> tuple:
        k, values, terms, solved = state
        needed = wanted(k, values)
        above = index <= k
        offsets = poles - jnp.where(above, poles[k], poles[jnp.minimum(k + 1, size - 1)])
        # To first order, a root lies its own weight below its pole.
        first = jnp.minimum(w[k] * w[k], gaps[k] / 2)
        up, inverse = _root(offsets, above, w * w, 1, gaps[k], first, needed, k == size - 1)
        direction = w * inverse
        term = fused_sum(direction * b, 0) / fused_sum(direction * direction, 0)
        here = (index == k) & needed
        values = jnp.where(here, jnp.maximum(poles[k] - up, 0), values)
        return k + 1, values, jnp.where(here, term, terms), solved + needed

    start = (jnp.int32(0), jnp.zeros_like(poles), jnp.zeros_like(poles), jnp.zeros_like(norm))
    _, values, terms, solved = lax.while_loop(
        lambda state: (state[0] < size) & wanted(*state[:2]).any(), next_root, start
    )
    rest = jnp.maximum(trace - fused_sum(values, 0), 0) / jnp.maximum(size - solved, 1)
    return jnp.where(index < solved, values, rest) * norm, terms * jnp.sqrt(norm)


def confined(poles: Vectors, w: Vectors) -> tuple[Vectors, Float[Array, "m m-1 lanes"]]:
    """The m - 1 eigenvalues and vectors of diag(poles) in the directions orthogonal to a unit w."""
    poles, norm = _parted(poles)
    w = _lifted(w)
    upper, lower, weight = poles[:-1], poles[1:], w * w
    above = axis_index(poles)[:, None] <= axis_index(upper)
    offsets, gaps = poles[:, None] - jnp.where(above, upper, lower), upper - lower
    # The root if there were only the two poles beside it.
    first = gaps * jnp.clip(weight[:-1] / (weight[:-1] + weight[1:]), 1e-6, 1 - 1e-6)
    every = jnp.ones(gaps.shape, bool)
    up, inverse = _root(offsets, above, weight[:, None], 0, gaps, first, every, last=False)
    directions = w[:, None] * inverse
    return (upper - up) * norm, directions * lax.rsqrt(fused_sum(directions * directions, 0))


def _parted(poles: Vectors) -> tuple[Vectors, Array]:
    """The poles over their sum, and that sum.

    Parting tied poles, and lifting zero weights, by one rounding error replaces deflation.
    """
    norm = jnp.maximum(fused_sum(poles, 0), jnp.finfo(poles.dtype).tiny)
    steps = (len(poles) - axis_index(poles)).astype(poles.dtype)
    return poles * (1 / norm) + 2 * epsilon(poles) * steps, norm


def _lifted(w: Vectors) -> Vectors:
    return jnp.where(jnp.abs(w) < epsilon(w), epsilon(w), w)


def _root(
    offsets: Vectors,
    above: Array,
    weight: Vectors,
    level: int,
    gap: Array,
    first: Array,
    needed: Array,
    last: Array | bool,
) -> tuple[Array, Vectors]:
    """A root's distance below the pole above it, and 1 / (pole - root) for every pole.

    Its distances to both neighbours are carried, so that a root which hugs either keeps its digits.
    `offsets` are from the upper one for the poles `above`, and from the lower for the others. The
    `last` root has no pole below it.
    """

    def inverse_distance(place: Array) -> Vectors:
        return 1 / (offsets + jnp.where(above, place[0], -place[1]))

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, place, settled = state
        up, down = place
        inverse = inverse_distance(place)
        term = weight * inverse
        slope = term * inverse
        # Match value and slope with one pole on each side: c + s/up - t/down = 0.
        c = fused_sum(term + slope * jnp.where(above, -up, down), 0) - level
        s = up * up * fused_sum(jnp.where(above, slope, 0), 0)
        t = down * down * fused_sum(jnp.where(above, 0, slope), 0)
        root = jnp.sqrt(jnp.square(c * gap + s - t) + 4 * s * t)
        upper = axis_index(place) == 0
        near, signed = jnp.where(upper, s, t), jnp.where(upper, c, -c)
        linear = s + t - signed * gap
        # The quadratic's root in (0, gap), by whichever formula does not cancel.
        new = jnp.where(linear > 0, 2 * near * gap, root - linear) / jnp.where(
            linear > 0, linear + root, 2 * signed
        )
        moving = jnp.abs(new - place) > max(epsilon(place) ** 0.5, _SETTLED) * place
        moving = moving[0] | (moving[1] & jnp.logical_not(last))
        return steps + 1, jnp.where(settled, place, new), settled | ~moving

    start = (jnp.int32(0), jnp.stack([first, gap - first]), ~needed)
    _, place, _ = lax.while_loop(lambda s: (s[0] < 60) & ~s[2].all(), refine, start)
    return place[0], inverse_distance(place)
