"""Distribution-free multiple imputation, from SVDs without the row and without the column."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.core import checks
from jaxge.core.eigen import eigh_near, first_basis
from jaxge.core.iterate import iterate, pooled
from jaxge.core.loop import Iteration, Shortcut, Step
from jaxge.core.minors import without_each_column
from jaxge.core.numerics import compiled
from jaxge.core.products import gram, matmul, outer, total, transpose
from jaxge.core.result import Result, Status, worst_status
from jaxge.core.shapes import (
    Count,
    Draws,
    Flag,
    Mask,
    MaskLike,
    Matrix,
    Number,
    PyTree,
    Squares,
    TableLike,
    Tables,
    Vectors,
)
from jaxge.core.spectral import above_rounding, correlation, share_before
from jaxge.core.stopping import stopping
from jaxge.core.table import Table, standardise

EXPONENTS = (0.40, 0.45, 0.50, 0.55, 0.60)


class DfmiResult(NamedTuple):
    """A `Result` for the mean of five tables, which are in `draws`.

    It has converged if all five have; `iterations` is the most that any took.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    draws: Draws


class _Options(NamedTuple):
    exponent: Array
    threshold: Array


class _Near(NamedTuple):
    """The last sweep's vectors, from which the next ones are found sooner."""

    v_bar: Squares | None = None
    v_tilde: Squares | None = None
    v: Squares | None = None


def _kept_power(squares: Vectors, power: Array, threshold: Array) -> Vectors:
    """d^power for the terms that the threshold keeps, 0 for the rest."""
    kept = above_rounding(squares) & (share_before(squares) < threshold)
    return jnp.where(kept, jnp.exp(power / 2 * jnp.log(jnp.where(kept, squares, 1))), 0)


def _sweep(y: Tables, near: _Near, table: Table, options: _Options) -> Step:
    n, p = y.shape[:2]
    a, threshold = options
    seen, z = standardise(y, table.observed), standardise(y).z
    rows, products = transpose(z), gram(z)

    # Without row i: v_bar[j, h, i] d_bar[h, i]^(1 - a).
    scatter = products[:, :, None] - n / (n - 1) * outer(rows)
    squares, v_bar = eigh_near(correlation(scatter) * (n - 2), near.v_bar)
    right = (v_bar * _kept_power(squares * n / (n - 1), 1 - a, threshold))[:, : p - 1]

    # Without column j: u_tilde[i, h, j] d_tilde[h, j]^a, as Z v / d.
    squares, v_tilde, near_tilde = without_each_column(products, near.v_tilde)
    scale = _kept_power(squares * p / (p - 1), a - 1, threshold) * (p / (p - 1)) ** 0.5
    left = matmul(z, (v_tilde * scale).reshape(p, (p - 1) * p, -1)).reshape(n, p - 1, p, -1)

    whole = lax.stop_gradient(seen.z)
    v = eigh_near(gram(whole), near.v)[1]
    sign = jnp.sign(matmul(whole, v[:, :-1]))[:, :, None] * jnp.sign(transpose(v)[:-1])[None]
    fit = seen.restore(total(sign * jnp.abs(left * jnp.swapaxes(right, 0, 2)), 1))
    return Step(fit, near if near.v is None else _Near(v_bar, near_tilde, v))


def _step(y: Tables, memo: PyTree, table: Table, options: _Options) -> Step:
    return Step(_sweep(y, _Near(), table, options).fit)


def _warm(table: Table, options: _Options) -> Shortcut:
    n, p, lanes = table.values.shape
    sizes = (p, (n, lanes)), (p - 1, (p, lanes)), (p, (lanes,))
    first = _Near(*(first_basis(size, table.values, *batch) for size, batch in sizes))
    sweep = functools.partial(_sweep, table=table, options=options)
    return Shortcut(sweep, _Near() if first.v is None else first)


@pooled
def dfmi(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    threshold: Number = 0.75,
    rtol: Number | None = None,
    atol: Number | None = None,
    max_iter: Number | None = None,
    sweeps: int | None = None,
) -> DfmiResult:
    """Complete a table by DFMI (Bergamo et al. 2008; Arciniegas-Alarcón et al. 2014).

    A hole is `sum over h of u~_ih d~_h^a v-_jh d-_h^(1-a)`, from the SVD without its
    column (~) and the SVD without its row (-), for a = 0.40, 0.45, ..., 0.60. Each term
    takes the sign that it has in the whole table's SVD. A wide table is transposed.
    The five draws are too alike for Rubin's rules; use `multiple_impute` for those.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        threshold: Each SVD keeps the fewest terms that reach this share of its squares.
        rtol: As in `em_svd`.
        atol: As in `em_svd`.
        max_iter: As in `em_svd`.
        sweeps: As in `em_svd`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> jaxge.dfmi(x.at[0, 0].set(float("nan"))).draws.shape
        (5, 12, 5)
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, rtol, atol, max_iter, sweeps)
    checks.share("threshold", threshold)

    def at(exponent: Array) -> Result:
        options = _Options(exponent, threshold)  # type: ignore[arg-type]
        iteration = Iteration(_step, shortcut=_warm, may_cycle=True, per_row=True)
        return iterate(iteration, x, observed, options, rule, tall=True)[0]

    return _average(jax.vmap(at)(jnp.array(EXPONENTS, x.dtype)), x, observed)


@compiled()
def _average(runs: Result, x: Matrix, observed: Mask) -> DfmiResult:
    mean = jnp.where(observed, x, runs.completed.mean(0))
    status = worst_status(runs.status)
    return DfmiResult(
        mean, runs.iterations.max(), status == Status.CONVERGED, status, runs.completed
    )
