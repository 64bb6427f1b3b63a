"""The two checks of EM-AMMI in Paderewski (2013), for several ranks at once."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxge.arrays.numerics import numerics
from jaxge.arrays.shapes import Key, MaskLike, TableLike
from jaxge.core import checks
from jaxge.core.result import Status
from jaxge.core.table import masked_mean
from jaxge.methods.em_ammi import EmAmmiResult, em_ammi
from jaxge.study.cross_validation import cross_validate


class Rmspd(NamedTuple):
    """For each rank: the root mean square, its number of folds, and each difference."""

    rmspd: Float[Array, " ranks"]
    count: Int[Array, " ranks"]  # type: ignore[assignment]
    differences: Float[Array, "ranks n p"]


class Repeatability(NamedTuple):
    """For each rank: each cell's range over the starts, and every run (ranks, starts)."""

    spread: Float[Array, "ranks n p"]
    runs: EmAmmiResult


def _ranks(ranks: Sequence[int]) -> Array:
    for rank in ranks:
        checks.whole("ranks", rank)
    return jnp.asarray(ranks)


@numerics
def rmspd(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    ranks: Sequence[int] = (0, 1, 2),
    min_observed: int = 3,
    **options: Any,
) -> Rmspd:
    """The leave-one-out root mean square predictive difference of EM-AMMI.

    A fold counts if it leaves `min_observed` cells in its row and column, keeps the
    rank and converges. Ranks may so be scored on different folds: compare the counts.
    `options` go to `em_ammi`; the paper uses `stop="published"`.
    """
    x, observed = checks.masked_table(x, observed)
    validate = functools.partial(cross_validate, em_ammi, x, observed, min_observed=min_observed)
    validated = jax.vmap(lambda rank: validate(rank=rank, **options))(_ranks(ranks))
    used = observed & (validated.status == Status.CONVERGED)
    differences = jnp.where(used, validated.predicted - x, 0)
    count = used.sum((1, 2))
    root = jnp.sqrt(jnp.square(differences).sum((1, 2)) / count)
    return Rmspd(root, count, jnp.where(used, differences, jnp.nan))


@numerics
def repeatability(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    ranks: Sequence[int] = (0, 1, 2),
    starts: int = 10,
    **options: Any,
) -> Repeatability:
    """Refit EM-AMMI from several starts. A wide spread means the rank is too high.

    The first start is the usual one. The others are normal, with the mean and sd of the
    observed cells. `options` go to `em_ammi`.
    """
    x, observed = checks.masked_table(x, observed)
    rows, columns, mean = (masked_mean(x, observed, axis) for axis in (1, 0, (0, 1)))
    sd = jnp.where(observed, x, 0).std(ddof=1, where=observed)
    initial = mean + sd * jax.random.normal(
        key, (checks.size("starts", starts, 2), *x.shape), x.dtype
    )

    def fit(rank: Array, start: Array) -> EmAmmiResult:
        return em_ammi(x, observed, rank=rank, initial=start, **options)

    over_both = jax.vmap(jax.vmap(fit, (None, 0)), (0, None))
    runs = over_both(_ranks(ranks), initial.at[0].set(rows + columns - mean))
    return Repeatability(jnp.ptp(runs.completed, axis=1), runs)
