"""Regression of a cell on the minor that leaves out its row and column.

For cell (i, j) of a centred table Z, A is Z without row i and column j, r is row i
without j, and c is column j without i. The prediction is
`sum over k of (r.v_k)(u_k.c) h_k / d_k`. It needs only G = Z'Z: A'A is the block of G
without j, less r r', and A'c is column j of G, less r z_ij.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays import tuning
from jaxge.arrays.products import fused_sum, gram, matmul, outer, transpose
from jaxge.arrays.shapes import Masks, Squares, Tables, Vectors
from jaxge.core import filters
from jaxge.kernels.eigen import eigh_near, eigvalsh, first_basis
from jaxge.kernels.flagged import along_last, map_flagged
from jaxge.kernels.secular import confined, downdate
from jaxge.kernels.spectral import above_rounding, bilinear, correlation

# The eigenvectors of G, or of G without each column, where they are carried between sweeps.
Bases: TypeAlias = Float[Array, "m m *p lanes"] | None
# Measured: one table with fewer gains less from the secular equation than its compilation costs.
_MANY_COLUMNS = 9


# The `Predictor` of `methods/gabriel.py`, with a number for each lane.
Rule: TypeAlias = Any


def predict_all(z: Tables, rule: Rule, of_ones: bool = False) -> Tables:
    """Every cell's prediction, by one decomposition each. Differentiable.

    With `of_ones`, c is a column of ones instead, and so A'c is -r.
    """
    n, p, lanes = z.shape
    products = gram(z)

    def column(j: Array) -> Array:
        rest = others(p, j)
        block, cross = products[rest][:, rest][:, :, None], products[rest, j][:, None]
        cell = z[:, j]
        if of_ones:
            cross, cell = jnp.zeros_like(cross), jnp.ones_like(cell)
        return _predict(block, cross, jnp.swapaxes(z[:, rest], 0, 1), cell, n, rule)

    columns = jnp.arange(p)
    if n * p**3 * lanes <= 64 * tuning.current().chunk_cells:
        return jax.vmap(column, out_axes=1)(columns)
    return jnp.swapaxes(lax.map(jax.checkpoint(column), columns), 0, 1)


def predict_some(z: Tables, holes: Masks, most: int, rule: Rule) -> Tables:
    """`predict_all` in the holes alone, for up to `most` holes a table.

    With more holes, the values and derivatives are NaN.
    """
    n, p, lanes = z.shape
    cells = jnp.argsort(~holes.reshape(n * p, lanes), axis=0)[:most].astype(jnp.int32)
    i, j, lane = cells // p, cells % p, jnp.arange(lanes, dtype=jnp.int32)
    products, rest = gram(z), others(p, j)
    block = _gather(products, rest[:, None], rest[None], lane)
    cross = _gather(products, rest, j, lane)
    predicted = _predict(block, cross, _gather(z, i, rest, lane), _gather(z, i, j, lane), n, rule)
    return (
        jnp.zeros_like(z)
        .at[i, j, lane]
        .add(predicted * jnp.where(holes.sum((0, 1)) > most, jnp.nan, 1))
    )


def _predict(block: Squares, cross: Vectors, r: Vectors, cell: Array, n: int, rule: Rule) -> Array:
    restandardised = _standardised_again(block, r, _rows(rule, n)) if rule.restandardise else None
    params = (restandardised, jax.tree.map(lambda a: _repeat(a, len(cell)), rule))
    return bilinear(_coefficients, block - outer(r), r, cross - r * cell, params)


def hole_predictor(holes: Masks, rule: Rule) -> Callable[[Tables, Bases], tuple[Tables, Bases]]:
    """Prepare a much faster `predict_all` for the holes alone, which has no derivative.

    G without each column that has a hole is decomposed once; each of its holes is then a rank-one
    downdate of that decomposition. The vectors of one sweep start those of the next.
    """
    n, p, lanes = holes.shape

    def block_of(products: Squares, j: Array, lane: Array) -> Squares:
        rest = others(p, j)
        return _gather(products, rest[:, None], rest[None], lane)

    def of_column(a: Array, j: Array, lane: Array) -> Array:
        return along_last(a, j * lanes + lane)

    def with_cross(
        j: Array, lane: Array, products: Squares, values: Vectors, vectors: Squares
    ) -> tuple[Array, ...]:
        cross = _gather(products, others(p, j), j, lane)
        return jnp.maximum(values, 0), vectors, fused_sum(vectors * cross[:, None], 0)

    def afresh(j: Array, lane: Array, products: Squares, near: Bases) -> tuple[Array, ...]:
        last_vectors = None if near is None else of_column(near.reshape(p - 1, p - 1, -1), j, lane)
        return with_cross(j, lane, products, *eigh_near(block_of(products, j, lane), last_vectors))

    def from_whole(
        j: Array, lane: Array, products: Squares, poles: Vectors, basis: Squares
    ) -> tuple[Array, ...]:
        terms = jnp.arange(p, dtype=jnp.int32)[:, None]
        poles = jnp.maximum(along_last(poles, lane), 0)
        values, turned = confined(poles, _gather(basis, j, terms, lane))
        vectors = matmul(_gather(basis, others(p, j)[:, None], terms, lane), turned)
        return with_cross(j, lane, products, values, vectors)

    def predict(
        i: Array, j: Array, lane: Array, z: Tables, products: Squares, bases: tuple
    ) -> Array:
        values, vectors, cross = (of_column(a, j, lane) for a in bases)
        r = _gather(z, i, others(p, j), lane)
        w = fused_sum(vectors * r[:, None], 0)
        lane_rule = jax.tree.map(lambda a: a[..., lane], rule)
        restandardised = (
            _standardised_again(block_of(products, j, lane), r, _rows(lane_rule, n), vectors)
            if rule.restandardise
            else None
        )
        cross -= w * _gather(z, i, j, lane)
        squares, terms = downdate(values, w, cross, *_demand(lane_rule, p - 1, restandardised))
        return fused_sum(terms * _coefficients(squares, (restandardised, lane_rule)), 0)

    size = (p - 1) ** 2
    # Narrow blocks of columns keep a sweep cheap when only a few lanes are still busy.
    columns = tuning.block_width(size, lanes - lanes // 8 if lanes > 1 else p)
    by_column = map_flagged(
        lambda j, lane, way, *given: way(j, lane, *given), holes.any(0), columns
    )
    # On a CPU, a hole's matrix is read where it lies, so more holes fit a block.
    held = size if tuning.tiled() else size // 2 + 1
    by_hole = map_flagged(predict, holes, tuning.block_width(held, max(1, n * p * lanes // 32)))

    def predict_holes(z: Tables, near: Bases) -> tuple[Tables, Bases]:
        # A lane without holes would otherwise hold up the rotations, from a cold start each time.
        products = jnp.where(holes.any((0, 1)), gram(z), 0)
        if _by_whole(z):
            poles, carried = eigh_near(products, near)
            bases = by_column(from_whole, products, poles, carried)
        else:
            bases = by_column(afresh, products, near)
            carried = bases[1]
        flat = tuple(a.reshape(*a.shape[:-2], p * lanes) for a in bases)
        return by_hole(z, products, flat), None if near is None else carried

    return predict_holes


def first_bases(z: Tables) -> Bases:
    """What the first sweep of `hole_predictor` starts from."""
    _, p, lanes = z.shape
    return first_basis(p, z, lanes) if _by_whole(z) else first_basis(p - 1, z, p, lanes)


def _by_whole(z: Tables) -> bool:
    """Whether G's own decomposition gives those without a column. Float32 would underflow."""
    _, p, lanes = z.shape
    return z.dtype == jnp.float64 and (p >= _MANY_COLUMNS or lanes > 1)


def _rows(rule: Rule, n: int) -> Any:
    """The table's rows, without any padding."""
    return n if rule.rows is None else rule.rows


def _demand(rule: Rule, size: int, restandardised: Vectors | None) -> tuple[Array, Array]:
    """How much of the spectrum the rank rule can use: a share of the squares, and a count."""
    share, count = jnp.ones_like(rule.weight), jnp.full_like(rule.weight, size)
    if not filters.is_named(rule.filter):
        return share, count
    if rule.rank is not None:
        return share, rule.rank
    if rule.smoothing is not None or rule.rule == "max":
        return share, count
    if restandardised is not None:
        return share, rule.kept(rule.sizes(restandardised)).sum(0)
    if rule.rule == "eigen":
        shrunk = rule.filter is filters.paper and rule.params > 0
        share = jnp.where(shrunk, 1, rule.threshold + 1e-4)
    return share, count


def _coefficients(squares: Vectors, params: tuple[Vectors | None, Rule]) -> Vectors:
    restandardised, rule = params
    return rule.coefficients(squares, restandardised)


def _standardised_again(block: Squares, r: Vectors, n: Any, near: Squares | None = None) -> Vectors:
    """Squared singular values of the minor once its columns are standardised."""
    matrix = correlation(block - outer(r) * (n / (n - 1)))
    if near is not None and len(near) <= tuning.current().jacobi_size:
        matrix = matmul(transpose(near), matmul(matrix, near))
    squares = eigvalsh(matrix) * (n - 2)
    return jnp.where(above_rounding(squares), squares, 0)


def without_each_column(products: Squares, near: Bases = None) -> tuple[Array, Array, Bases]:
    """Eigenvalues [h, j] and vectors [:, h, j] of G without j, and the next `near`.

    Row j of a vector is 0.
    """
    p = len(products)
    columns = jnp.arange(p, dtype=jnp.int32)
    kept = others(p, columns)
    values, vectors = eigh_near(products[kept[:, None], kept[None]], near)
    row, column = columns[:, None, None], columns[None, None]
    source = jnp.minimum(row - (row > column), p - 2)
    spread = vectors[source, jnp.arange(p - 1)[:, None], column]
    embedded = jnp.where((row == column)[..., None], 0, spread)
    return values, embedded, None if near is None else vectors


def others(p: int, j: Array) -> Array:
    """The indices 0 to p - 1 without j, along a new first axis."""
    index = jnp.arange(p - 1, dtype=jnp.int32).reshape(p - 1, *[1] * j.ndim)
    return index + (index >= j)


def _repeat(per_lane: Array, n: int) -> Array:
    return jnp.broadcast_to(per_lane[..., None, :], (*per_lane.shape[:-1], n, per_lane.shape[-1]))


def _gather(a: Array, row: Array, column: Array, lane: Array) -> Array:
    """`a[row, column, lane]`, by one flat index."""
    flat = (row * a.shape[1] + column) * a.shape[2] + lane
    return a.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
