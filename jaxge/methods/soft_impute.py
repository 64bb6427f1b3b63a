"""Soft-impute: the holes follow a soft-thresholded SVD."""

from collections.abc import Callable
from typing import Unpack

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import safe_sqrt
from jaxge.arrays.shapes import MaskLike, Number, PerLane, PyTree, TableLike, Tables, Vectors
from jaxge.core import checks, filters
from jaxge.core.iterate import iterate
from jaxge.core.loop import Iteration
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, stopping
from jaxge.core.table import StandardTable, masked_mean
from jaxge.kernels import costs
from jaxge.kernels.spectral import low_rank
from jaxge.kernels.sweeps.carried import carried
from jaxge.kernels.sweeps.factored import factored


def _soft(squares: Vectors, penalty: PerLane) -> Vectors:
    return filters.soft(safe_sqrt(squares), penalty)


def _means_and_cut(table: StandardTable, penalty: Array | None) -> tuple[Tables, PerLane]:
    means = masked_mean(table.values, table.observed, 0)
    if penalty is not None:
        return means, penalty / table.scale
    variance = masked_mean(jnp.square(table.values - means), table.observed, (0, 1))[0, 0]
    return means, safe_sqrt(variance * table.extent.long) / 2


def _step(
    y: Tables, memo: PyTree, table: StandardTable, penalty: Array | None, svd: Callable = low_rank
) -> Step:
    means, cut = _means_and_cut(table, penalty)
    return Step(means + svd(table.extent.only(y - means), _soft, cut))


@built_in("Mazumder, Hastie and Tibshirani (2010)", costs.one_svd)
@on_the_loop
def soft_impute(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    penalty: Number | None = None,
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by soft-impute (Mazumder, Hastie and Tibshirani 2010).

    The observed column means are removed once; each singular value d then becomes
    `max(d - penalty, 0)`. The penalty is in the trait's units. By default it is
    `s * sqrt(max(n, p)) / 2`, with s the RMS of the column-centred observed cells. The
    other arguments are those of `em_svd`.

    References:
        Mazumder, Hastie and Tibshirani (2010), Journal of Machine Learning Research 11, 2287-2322.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> bool(jaxge.soft_impute(x.at[0, 0].set(float("nan")), penalty=1.0).converged)
        True
    """
    x, observed = checks.masked_table(x, observed)
    if penalty is not None:
        checks.number("penalty", penalty)
    approach = carried(_step, x, None, convex=True) or factored(_means_and_cut, observed)
    iteration = Iteration(_step, approach=approach)
    return iterate(iteration, x, observed, penalty, stopping(x, **shared))[0]
