"""What the network sees: the additive fit and its residuals, free of units.

A row or column with no observed cell takes no part in anything that is pooled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon
from jaxge.arrays.products import stack
from jaxge.arrays.shapes import Flag, Matrix
from jaxge.kernels.effects import additive_effects

# How many features describe a cell, and a row or column together with its table.
OF_CELLS, OF_LEVELS = 10, 13


class Features(NamedTuple):
    """The network's input.

    Attributes:
        cells: Ten numbers for each cell.
        rows: Five for each genotype, and eight of the table.
        columns: Likewise for each environment.
        residuals: In units of their column's spread; 0 in the holes.
        precision: 0 in the holes, and 1 in a cell of average weight.
        trust: The same, but near 1 for all cells that carry any weight to speak of.
    """

    cells: Float[Array, "n p features"]
    rows: Float[Array, "n features"]
    columns: Float[Array, "p features"]
    residuals: Matrix
    precision: Matrix
    trust: Matrix


class Baseline(NamedTuple):
    """What the network corrects.

    Attributes:
        fit: The least-squares additive fit.
        correction_unit: For each environment; 0 if the table is exactly additive.
        error_unit: For each environment, about the standard deviation of its residuals.
    """

    fit: Matrix
    correction_unit: Float[Array, "1 p"]
    error_unit: Float[Array, "1 p"]


def describe(y: Matrix, weights: Matrix, linked: Flag) -> tuple[Features, Baseline]:
    """The additive fit y_ij = g_i + e_j + r_ij by weighted least squares, and what it leaves.

    `y` is in standard units; `weights` w are 0 in the holes and about 1 elsewhere. A cell's
    precision is 2w / (1 + w), as if half its variance were plot error. With v the residual
    variance, r is scaled by sqrt(v), and g and e by sqrt(their variance + v). Then

        spread_j^2        = (sum_i r_ij^2 + 2) / (df_j + 2)
        on_genotypes_j    = sum_i r_ij g_i / (sum_i g_i^2 + 1) / spread_j
        on_environments_i = sum_j r_ij e_j / (sum_j e_j^2 + 1)           (Finlay and Wilkinson 1963)
        tukey             = sum_ij r_ij g_i e_j / (sum_ij g_i^2 e_j^2 + 1)           (Tukey 1949)

    where the sums are weighted by precision, and a row's take r and e in units of each column's
    spread. The added 1 and 2 are pseudo-cells, which keep a level with few cells near the plain
    additive model. The factors of 2, 3 and 4 below only bring each feature near unit size; the
    shipped parameters were trained with them, so none may change.
    """
    precision, trust = 2 * weights / (1 + weights), 1.1 * weights / (0.1 + weights)
    seen = (weights > 0).astype(y.dtype)
    in_row, in_column = _sums(1, seen, precision), _sums(0, seen, precision)
    has_row, has_column = in_row[0] > 0, in_column[0] > 0
    g, e = additive_effects(y, precision, linked, has_row & has_column)
    fit, r = g + e, seen * (y - g - e)

    n, cells, g_sum = _totals(has_row.astype(y.dtype), in_row[0], g)
    p, e_sum = _totals(has_column.astype(y.dtype), e)
    n, p, cells = (jnp.maximum(count, 1) for count in (n, p, cells))
    df = jnp.maximum(cells - n - p + 1, 0)
    g, e = has_row * (g - g_sum / n), has_column * (e - e_sum / p)
    squares, g_variance, e_variance = _totals(
        precision * r * r, g * g / (n * y.shape[1]), e * e / (p * len(y))
    )
    residual_variance = squares / jnp.maximum(df, 1)
    # Below this floor, residuals are rounding error.
    variance = residual_variance + epsilon(y) ** 1.44
    r = r * lax.rsqrt(variance)
    g, e = g * lax.rsqrt(g_variance + variance), e * lax.rsqrt(e_variance + variance)

    # Spreads and joint-regression slopes, each shrunk by a pseudo-cell or two.
    df_share = jnp.maximum(df, 1) / cells
    rr, rg, gg = _sums(0, precision * r * r, precision * r * g, precision * g * g)
    spread = jnp.sqrt((rr + 2) / (in_column[0] * df_share + 2))
    r, e_there = trust * r / spread, e / spread
    rr, re, ee = _sums(1, r * r, precision * r * e_there, precision * e_there * e_there)
    row_spread = (rr + 2) / (in_row[0] * df_share + 2)
    on_genotypes, on_environments = rg / (gg + 1) / spread, re / (ee + 1)
    rge, gege, unequal = _totals(rg * e, gg * e * e, jnp.square(jnp.log(spread)))
    tukey = rge / (gege + 1)

    g_noise, e_noise = (jnp.sqrt(variance / (v + variance)) for v in (g_variance, e_variance))
    few_in_row, few_in_column = lax.rsqrt(in_row[1] + 0.5), lax.rsqrt(in_column[1] + 0.5)
    sizes = (3 * lax.rsqrt(count) for count in (n, p, df + 4))
    table = (2 * g_noise, 2 * e_noise, *sizes, cells / (n * p), 2 * tukey, 4 * unequal / p)
    rows = _stack(
        g, 2 * few_in_row, in_row[0] / p, jnp.log(row_spread), 2 * on_environments, *table
    )
    columns = _stack(
        e, 2 * few_in_column, in_column[0] / n, 2 * jnp.log(spread), 2 * on_genotypes, *table
    )
    plain = (trust, precision - trust, r, jnp.log1p(r * r), g / spread, e)
    regressions = (g * on_genotypes, on_environments * e_there, tukey * g * e_there)
    shrinkage = 2 * g_noise * jnp.square(few_in_row) * g / spread
    features = Features(
        _stack(*plain, *regressions, shrinkage), rows[:, 0], columns[0], r, precision, trust
    )

    # With hardly any residual degrees of freedom, a small residual says nothing of the error.
    prior_df = jnp.exp(-df)
    error_variance = (squares + prior_df * (g_variance + 0.01 * e_variance)) / (df + prior_df)
    correction_unit = spread * residual_variance * lax.rsqrt(variance)
    error_unit = spread * jnp.sqrt(error_variance + epsilon(y) ** 1.44)
    return features, Baseline(fit, correction_unit, error_unit)


def _stack(*features: Array) -> Array:
    return stack(features, -1)


# Sums are taken together, because each one apart is a kernel to compile.
def _sums(axis: int, *tables: Matrix) -> Array:
    return stack(tables).sum(axis + 1, keepdims=True)


def _totals(*tables: Array) -> Array:
    return stack(tables).sum((1, 2))
