"""Distribution-free multiple imputation, from SVDs without the row and without the column."""

from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import (
    Count,
    Draws,
    Flag,
    Mask,
    MaskLike,
    Matrix,
    Number,
    PyTree,
    TableLike,
    Tables,
    Vectors,
)
from jaxge.core import checks
from jaxge.core.iterate import iterate
from jaxge.core.loop import Iteration, column_means
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result, Status, worst_status
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, stopping
from jaxge.core.table import StandardTable, standardise
from jaxge.kernels import costs
from jaxge.kernels.spectral import above_rounding, share_before
from jaxge.kernels.sweeps.dfmi import DeletedSvds, deleted_svds, warm_svds
from jaxge.methods.sources import COMPARISON_2014

# The power a of the SVD without the column, in each of the five published imputations.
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


def _kept_power(squares: Vectors, power: Array, threshold: Array) -> Vectors:
    """d^power for the terms that the threshold keeps, 0 for the rest."""
    kept = above_rounding(squares) & (share_before(squares) < threshold)
    return jnp.where(kept, jnp.exp(power / 2 * jnp.log(jnp.where(kept, squares, 1))), 0)


def _blend(svd: DeletedSvds, options: _Options) -> Tables:
    """The prediction of every cell, as a z-score."""
    (n, p), (a, threshold) = svd.extent, options
    right = svd.v_bar * _kept_power(svd.squares_bar * n / (n - 1), 1 - a, threshold)
    # The left vectors are Z v / d, and the d in the power is scaled by sqrt(p / (p - 1)).
    d_tilde = _kept_power(svd.squares_tilde * p / (p - 1), a - 1, threshold)
    left = svd.times_z(svd.v_tilde * (d_tilde * (p / (p - 1)) ** 0.5))
    return svd.signed_sum(left, right)


def _step(y: Tables, memo: PyTree, table: StandardTable, options: _Options) -> Step:
    seen = standardise(y, table.observed, table.extent)
    return Step(seen.restore(_blend(deleted_svds(y, seen.z, table.extent), options)))


_ITERATION = Iteration(_step, column_means, warm_svds(_blend), may_cycle=True, per_row=True)


@built_in(COMPARISON_2014, lambda *size: len(EXPONENTS) * costs.per_row(*size))
@on_the_loop
def dfmi(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    threshold: Number = 0.75,
    **shared: Unpack[LoopOptions],
) -> DfmiResult:
    """Complete a table by DFMI (Bergamo et al. 2008; Arciniegas-Alarcón et al. 2014).

    A hole is `sum over h of |u~_ih d~_h^a v-_jh d-_h^(1-a)|`, for a = 0.40, 0.45, ..., 0.60, and
    each term takes the sign that it has in the whole table's SVD. The table is in z-scores, by the
    means and sds of the observed cells. It is standardised again without the hole's column (~),
    and without its row (-); then d~ is scaled by sqrt(p / (p - 1)), and d- by sqrt(n / (n - 1)).
    The sum ends at the lower of the two ranks. A wide table is transposed.
    The five draws are too alike for Rubin's rules; use `multiple_impute` for those.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        threshold: Each SVD keeps the fewest terms that reach this share of its squares.

    References:
        Bergamo, Dias and Krzanowski (2008), Scientia Agricola 65, 422-427.

        Arciniegas-Alarcón, García-Peña, Krzanowski and Dias (2014), Communications in Biometry and
        Crop Science 9(2), 54-70.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> jaxge.dfmi(x.at[0, 0].set(float("nan"))).draws.shape
        (5, 12, 5)
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, **shared)
    checks.share("threshold", threshold)

    def at(exponent: Array) -> Result:
        options = _Options(exponent, threshold)  # type: ignore[arg-type]
        return iterate(_ITERATION, x, observed, options, rule, tall=True)[0]

    return _average(jax.vmap(at)(jnp.array(EXPONENTS, x.dtype)), x, rule.extent(x).only(~observed))


@compiled()
def _average(runs: Result, x: Matrix, holes: Mask) -> DfmiResult:
    mean = jnp.where(holes, runs.completed.mean(0), x)
    status = worst_status(runs.status)
    return DfmiResult(
        mean, runs.iterations.max(), status == Status.CONVERGED, status, runs.completed
    )
