"""Regularised iterative PCA: each kept term is shrunk by the noise in it."""

from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import axis_index, safe_divide
from jaxge.arrays.shapes import MaskLike, Number, PyTree, TableLike, Tables, Vectors
from jaxge.core import checks
from jaxge.core.extent import Extent
from jaxge.core.iterate import capped, iterate
from jaxge.core.loop import Iteration
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, stopping
from jaxge.core.table import StandardTable, standardise
from jaxge.kernels import costs
from jaxge.kernels.spectral import leading, low_rank
from jaxge.kernels.sweeps.carried import carried


def _shrinkage(squares: Vectors, options: tuple[Array, Extent]) -> Vectors:
    """The gain 1 - noise / d^2 of each of the k kept terms, and 0 for the rest.

    The noise is `n p / min(p, n - 1) * sum of the dropped d^2 / ((n - 1 - k)(p - k))`, but at most
    the largest dropped d^2.
    """
    rank, (n, p) = options
    kept = leading(squares, rank)
    rest = ((1 - kept) * squares).sum(0)
    noise = n * p / jnp.minimum(p, n - 1) * rest / ((n - 1 - rank) * (p - rank))
    first_dropped = jnp.where(axis_index(squares) == rank, squares, 0).sum(0)
    return kept * (1 - safe_divide(jnp.minimum(noise, first_dropped), squares))


def _step(
    y: Tables, memo: PyTree, table: StandardTable, rank: Array, svd: Callable = low_rank
) -> Step:
    # The gains are ratios of eigenvalues, so the divisor of the sd does not matter.
    columns = standardise(y, extent=table.extent)
    options = (rank, jax.tree.map(lambda side: jnp.asarray(side, y.dtype), table.extent))
    return Step(columns.restore(svd(columns.z, _shrinkage, options)))


@built_in("Josse and Husson (2012)", costs.one_svd)
@on_the_loop
def regularised_pca(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number = 2,
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by regularised iterative PCA (Josse and Husson 2012).

    Term r of the standardised table is multiplied by `1 - noise / eigenvalue_r`, with
    the noise estimated from the dropped terms. The arguments are those of `em_svd`;
    the rank is lowered to `min(n - 1, p) - 1`.

    References:
        Josse and Husson (2012), Journal de la Société Française de Statistique 153(2), 79-99.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> bool(jaxge.regularised_pca(x.at[0, 0].set(float("nan"))).converged)
        True
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, **shared)
    checks.whole("rank", rank)
    used, lowered = capped(rank, rule.extent(x).centred_rank - 1)
    iteration = Iteration(_step, approach=carried(_step, x, rank))
    return iterate(iteration, x, observed, used, rule, lowered=lowered, effort=2)[0]
