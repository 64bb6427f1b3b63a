"""The standard normal distribution between two limits, accurate far into its tails."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special as jax_special
from scipy import special

from jaxge.arrays.numpy_or_jax import namespace

# The Gauss-Legendre rule by which `moments` integrates.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# The interval is cut where the log density has fallen by _FALL, to 2e-9 of its peak. Limits are
# clipped at _FAR, so that infinite ones can be added. Beyond _TAIL sds lies a mass of 6e-16, and
# `quantile` changes to an expansion of the tail.
_FALL, _FAR, _TAIL = 20.0, 1e6, 8.0
_REACH = (2 * _FALL) ** 0.5
# The most cells whose nodes are held at once.
_AT_ONCE = 2**16


def _upright(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The interval mirrored to lean right, as the sign, its start, and the width that matters."""
    xp = namespace(lower, upper)
    lower, upper = (xp.clip(limit, -_FAR, _FAR) for limit in (lower, upper))
    mirrored = lower + upper < 0
    start = xp.maximum(xp.where(mirrored, -upper, lower), -_REACH)
    peak = xp.maximum(start, 0)
    reach = 2 * _FALL / (xp.sqrt(peak**2 + 2 * _FALL) + peak) + (peak - start)
    width = xp.clip(xp.where(mirrored, -lower, upper) - start, 0, reach)
    return xp.where(mirrored, -1, 1), start, width


def moments(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The mean and variance."""
    if namespace(lower, upper) is jnp:
        return _integrated(lower, upper)
    # NumPy stores every node's value, so it takes only the limits that cut, a few at a time.
    found = np.array([np.zeros(lower.shape), np.ones(lower.shape)])
    cutting = np.flatnonzero((lower > -_REACH) | (upper < _REACH))
    for part in np.array_split(cutting, len(cutting) // 2048 + 1):
        found.reshape(2, -1)[:, part] = _integrated(lower.ravel()[part], upper.ravel()[part])
    return found[0], found[1]


def _integrated(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Quadrature from the limit avoids the closed form's cancellation."""
    xp = namespace(lower, upper)
    sign, start, width = _upright(lower, upper)
    nodes, weights = (a.astype(start.dtype) for a in ((_NODES + 1) / 2, _WEIGHTS))
    beyond = width[..., None] * nodes
    mass = weights * xp.exp(
        -beyond * (start[..., None] + beyond / 2) - xp.minimum(start, 0)[..., None] ** 2 / 2
    )
    zeroth, first, second = (mass @ np.stack([nodes**0, nodes, nodes**2], 1)).transpose(
        -1, *range(start.ndim)
    )
    mean = first / zeroth
    return sign * (start + width * mean), width**2 * xp.maximum(second / zeroth - mean**2, 0)


def quantile(lower: Array, upper: Array, share: Array) -> Array:
    """The value with this share of the distribution between it and the limit nearer to 0."""
    xp = namespace(lower, upper, share)
    sign, start, width = _upright(lower, upper)
    ndtr, ndtri = _special(xp).ndtr, _special(xp).ndtri
    near = xp.minimum(start, _TAIL)
    tiny = xp.finfo(start.dtype).epsneg
    left = ndtr(-near) * (1 - share) + ndtr(-near - width) * share
    exact = -ndtri(xp.clip(left, 1e-30, 1 - tiny)) - near
    # Far out, the hazard at x is x + 1/x.
    hazard = xp.maximum(start, _TAIL) + 1 / xp.maximum(start, _TAIL)
    fall = -xp.log1p(share * xp.expm1(-width * (hazard + width / 2)))
    tail = 2 * fall / (xp.sqrt(hazard**2 + 2 * fall) + hazard)
    return sign * (start + xp.clip(xp.where(start < _TAIL, exact, tail), 0, width))


def within(mean: Array, sd: Array, bounds: tuple[Any, ...]) -> tuple[Array, Array]:
    """The mean and sd of a table of normal distributions, once they are cut off at the bounds."""
    if mean.size <= _AT_ONCE or namespace(mean, sd) is np:
        return _cut_off(mean, sd, bounds)
    rows = max(1, _AT_ONCE // mean.shape[1])

    def block(number: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        """In place, so that no further table is stored. The last block overlaps the one before."""
        start = jnp.minimum(number * rows, len(mean) - rows)

        def part(a: Any) -> Any:
            by_row = np.ndim(a) == 2 and len(a) > 1
            return lax.dynamic_slice_in_dim(a, start, rows) if by_row else a

        (m, s), ends = map(part, tables), tuple(map(part, bounds))
        new = (start + jnp.arange(rows) >= number * rows)[:, None]
        cut = lax.cond(_standardised(m, s, ends)[2].any(), _cut_off, lambda *a: a[:2], m, s, ends)
        parts = zip(tables, cut, (m, s), strict=True)
        return tuple(
            lax.dynamic_update_slice_in_dim(a, jnp.where(new, b, c), start, 0) for a, b, c in parts
        )  # type: ignore[return-value]

    return lax.fori_loop(0, -(-len(mean) // rows), block, (mean, sd))


def _cut_off(mean: Array, sd: Array, bounds: tuple[Any, ...]) -> tuple[Array, Array]:
    xp = namespace(mean, sd)
    lower, upper, cutting = _standardised(mean, sd, bounds)
    shift, variance = moments(lower, upper)
    narrowing = xp.sqrt(variance + xp.finfo(mean.dtype).tiny)
    return mean + xp.where(cutting, sd * shift, 0), xp.where(cutting, sd * narrowing, sd)


def moved_within(drawn: Array, mean: Array, sd: Array, bounds: tuple[Any, ...]) -> Array:
    """Normal draws, each moved to the same quantile of the distribution that the bounds leave."""
    xp = namespace(drawn, mean)
    lower, upper, cutting = _standardised(mean, sd, bounds)
    z = (drawn - mean) / xp.where(cutting, sd, 1)
    if xp is jnp:
        moved = _at_the_same_quantile(z, lower, upper)
    else:
        # NumPy can leave out the cells that no bound reaches.
        moved = np.zeros_like(z)
        moved[cutting] = _at_the_same_quantile(z[cutting], lower[cutting], upper[cutting])
    return xp.where(cutting, mean + sd * moved, drawn)


def _at_the_same_quantile(z: Array, lower: Array, upper: Array) -> Any:
    share = _special(namespace(z)).ndtr(_upright(lower, upper)[0] * z.clip(-5, 5))
    return quantile(lower, upper, share)


def _special(xp: Any) -> Any:
    return special if xp is np else jax_special


def _standardised(mean: Array, sd: Array, bounds: tuple[Any, ...]) -> tuple[Array, Array, Array]:
    """The bounds in sds from the mean, and where they cut. Infinite ones would spoil gradients."""
    xp = namespace(mean, sd)
    varies = sd > xp.finfo(sd.dtype).tiny ** 0.25

    def standard(side: Any, none: float) -> Array:
        side = xp.asarray(side, mean.dtype)
        used = xp.isfinite(side) & varies
        return xp.where(used, (xp.where(used, side, 0) - mean) / xp.where(used, sd, 1), none)

    lower, upper = standard(bounds[0], -_FAR), standard(bounds[1], _FAR)
    return lower, upper, (lower > -_REACH) | (upper < _REACH)
