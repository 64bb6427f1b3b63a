"""Deletion schemes. Every mask is True where a cell stays observed."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxge.arrays.numerics import axis_index, compiled
from jaxge.arrays.shapes import Count, Key, Mask, MaskLike, Matrix, Number, TableLike
from jaxge.core import checks

SCHEMES = ("random", "exact", "quantile", "lowest")
_SCORE_BITS = 23


def draw(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rate: Number,
    count: int = 1,
    scheme: str = "random",
    estimable: bool = False,
    first: Number = 0,
) -> Bool[Array, "count n p"]:
    """Masks numbered `first`, `first + 1`, ...; each depends only on the key and its number.

    Args:
        key: A random key. The schemes that go by value do not use it.
        x: The table; its holes stay holes.
        observed: True where observed.
        rate: In (0, 1).
        count: How many masks.
        scheme: `"random"` hides each cell with probability `rate`; `"exact"` hides that
            share of the observed cells, rounded; `"quantile"` hides the cells strictly
            below their column's `rate`-quantile; `"lowest"` hides that share of each
            column from the bottom, rounded up.
        estimable: Spare the fewest cells that keep all rows and columns connected.
            `"exact"` hides others in their place while it can.
        first: The number of the first mask.

    Examples:
        >>> import jax, jaxge, numpy as np
        >>> masks = jaxge.masks.draw(
        ...     jax.random.key(0), np.ones((10, 4)), rate=0.25, count=3, scheme="exact"
        ... )
        >>> (~masks).sum((1, 2)).tolist()
        [10, 10, 10]
    """
    x, observed = checks.masked_table(x, observed)
    check(scheme, rate)
    checks.key(key)
    checks.whole("first", first)
    return _draw(
        key, x, observed, rate, first, checks.size("count", count), scheme, bool(estimable)
    )


def below_quantile(x: TableLike, rate: Number, observed: MaskLike | None = None) -> Mask:
    """The one mask of the `"quantile"` scheme (Arciniegas-Alarcón et al. 2023)."""
    return draw(jax.random.key(0), x, observed, rate=rate, scheme="quantile")[0]


def lowest(x: TableLike, rate: Number, observed: MaskLike | None = None) -> Mask:
    """The one mask of the `"lowest"` scheme (García-Peña et al. 2016)."""
    return draw(jax.random.key(0), x, observed, rate=rate, scheme="lowest")[0]


def partition(key: Key, observed: MaskLike, folds: Number) -> Int[Array, "n p"]:
    """Deal the observed cells at random into equal folds, numbered from 0; holes get -1."""
    checks.whole("folds", folds, 2)
    return dealt(key, checks.as_mask(observed), folds)


def check(scheme: str, rate: Number, name: str = "rate") -> None:
    """Refuse an unknown scheme or a rate outside (0, 1)."""
    checks.choice("scheme", scheme, SCHEMES)
    checks.number(name, rate, 0, 1, strict=True)


@compiled("count", "scheme", "estimable")
def _draw(
    key: Key,
    x: Matrix,
    observed: Mask,
    rate: Number,
    first: Number,
    count: int,
    scheme: str,
    estimable: bool,
) -> Array:
    one = functools.partial(numbered, key, lax.stop_gradient(x), observed, rate, scheme, estimable)
    return jax.vmap(one)(jnp.asarray(first, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32))


def numbered(
    key: Key, x: Matrix, observed: Mask, rate: Number, scheme: str, estimable: bool, number: Array
) -> Mask:
    """One mask. Every scheme gives each cell a score, and hides the low scores."""
    if scheme in ("random", "exact"):
        # Always float32, so that a mask is the same at either precision.
        score = jax.random.uniform(jax.random.fold_in(key, number), x.shape, jnp.float32)
    else:
        score = _places(x, observed, 0).astype(jnp.float32)
    spared = spanning_tree(score, observed) if estimable else jnp.zeros_like(observed)
    if scheme == "random":
        hidden = score < jnp.asarray(rate, jnp.float32)
    elif scheme == "exact":
        wanted = jnp.floor(rate * observed.sum() + 0.50001).astype(jnp.int32)
        hidden = _lowest_scores(score, observed & ~spared, wanted)
    elif scheme == "lowest":
        hidden = score < jnp.ceil(rate * observed.sum(0) - 1e-5)
    else:
        # The interpolated quantile lies at or just under this order statistic.
        place = jnp.ceil(rate * (observed.sum(0) - 1) - 1e-5)
        hidden = x < jnp.where(observed & (score == place), x, -jnp.inf).max(0)
    return observed & (spared | ~hidden)


@compiled()
def dealt(key: Key, observed: Mask, folds: Number, width: Count | None = None) -> Array:
    """`partition`. A padded table whose own `width` is given gets the folds that it has alone."""
    scores = jax.random.uniform(key, observed.shape, jnp.float32)
    if width is not None:
        scores = scores.ravel()[axis_index(scores, 0) * width + axis_index(scores, 1)]
    places = _places(scores, observed)
    return jnp.where(observed, places % jnp.asarray(folds, places.dtype), -1)


def _lowest_scores(score: Matrix, among: Mask, count: Count) -> Mask:
    """The `count` lowest of uniform float32 scores; ties go by position. Faster than a sort."""
    whole = (score * 2**_SCORE_BITS).astype(jnp.int32)
    edge = _highest_bound(whole, among, count, _SCORE_BITS + 1)
    below, tied = among & (whole < edge), among & (whole == edge)
    position = jnp.arange(score.size, dtype=jnp.int32).reshape(score.shape)
    last = _highest_bound(position, tied, count - below.sum(), score.size.bit_length())
    return below | (tied & (position < last))


def _highest_bound(numbers: Int[Array, "n p"], among: Mask, count: Count, bits: int) -> Count:
    """The highest bound that has at most `count` of the numbers below it, bit by bit."""
    numbers = jnp.where(among, numbers, jnp.iinfo(jnp.int32).max)

    def refine(bound: Count, bit: Count) -> tuple[Count, None]:
        below = (numbers < bound + bit).sum(dtype=jnp.int32)
        return jnp.where(below <= count, bound + bit, bound), None

    return lax.scan(refine, jnp.int32(0), 1 << jnp.arange(bits, dtype=jnp.int32)[::-1])[0]


def _places(score: Matrix, among: Mask, axis: int | None = None) -> Int[Array, "n p"]:
    """Each cell's place in ascending order, with the cells not among them last."""
    order = jnp.argsort(jnp.where(among, score, jnp.inf), axis)
    return jnp.argsort(order, axis).reshape(score.shape)


def spanning_tree(score: Matrix, observed: Mask) -> Mask:
    """The highest-scoring cells that link all rows and columns (Prim's algorithm)."""
    n, p = score.shape
    edges = jnp.where(observed, score, -1)

    def grow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, parent, joined = state
        node = jnp.argmax(jnp.where(joined, -2, best)).astype(jnp.int32)
        joined = joined.at[node].set(True)
        to_rows = jnp.where(node < n, -1, edges[:, jnp.maximum(node - n, 0)])
        to_columns = jnp.where(node < n, edges[jnp.minimum(node, n - 1)], -1)
        offer = jnp.concatenate([to_rows, to_columns])
        better = ~joined & (offer > best)
        return jnp.where(better, offer, best), jnp.where(better, node, parent), joined

    start = (
        jnp.full(n + p, -1, score.dtype),
        jnp.full(n + p, -1, jnp.int32),
        jnp.zeros(n + p, bool),
    )
    parent = lax.fori_loop(0, n + p, grow, start)[1]
    return (parent[:n, None] == n + jnp.arange(p)) | (parent[n:] == jnp.arange(n)[:, None])
