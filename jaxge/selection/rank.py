"""Choosing the number of components."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxge.arrays import lapack
from jaxge.arrays.lanes import one_lane
from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Key, Mask, MaskLike, Matrix, Number, TableLike
from jaxge.batching.devices import driver
from jaxge.core import checks
from jaxge.core.closures import as_dtype
from jaxge.core.table import standardise
from jaxge.kernels import projections
from jaxge.kernels.sweeps import gabriel as gabriel_sweeps
from jaxge.methods import gabriel
from jaxge.methods.em_svd import em_svd
from jaxge.study import masks, metrics


class RankChoice(NamedTuple):
    """The chosen rank, and the score of every rank that was tried."""

    rank: Count
    ranks: Int[Array, " ranks"]
    scores: Float[Array, " ranks"]


def _lowest(ranks: Array, scores: Array) -> RankChoice:
    return RankChoice(ranks[jnp.argmin(scores)], ranks, scores)


@driver
def vote_rank(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    repeats: int = 100,
    rate: Number = 0.3,
    sweeps: int = 10,
    max_rank: int | None = None,
) -> RankChoice:
    """The EM-SVD rank that most often predicts hidden cells best; `scores` are the votes.

    Each repeat hides the share `rate` of the observed cells, and runs `sweeps` sweeps at
    every rank from 1 to `max_rank`, by default half the number of columns.

    References:
        García-Peña, Arciniegas-Alarcón, Krzanowski and Barbin (2016), Communications in Biometry
        and Crop Science 11, 149-163.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> int(jaxge.vote_rank(jax.random.key(1), x, repeats=20).scores.sum())
        20
    """
    x, observed = checks.masked_table(x, observed)
    masks.check("exact", rate)
    highest = x.shape[1] // 2 if max_rank is None else checks.size("max_rank", max_rank)
    sizes = (
        checks.size("repeats", repeats),
        checks.size("sweeps", sweeps),
        min(highest, min(x.shape) - 1),
    )
    return _vote(key, lax.stop_gradient(x), observed, rate, *sizes)


@compiled("repeats", "sweeps", "highest")
def _vote(
    key: Key, x: Matrix, observed: Mask, rate: Number, repeats: int, sweeps: int, highest: int
) -> RankChoice:
    kept = masks.draw(key, x, observed, rate=rate, count=repeats, scheme="exact")

    def errors(rank: Number) -> Array:
        def one(mask: Mask) -> Array:
            completed = em_svd(x, mask, rank=rank, sweeps=sweeps).completed
            return metrics.msd(x, completed, observed & ~mask)

        return jax.vmap(one)(kept)

    ranks = jnp.arange(1, highest + 1)
    # A rank of 1 that is known while tracing gets the faster kernel.
    msd_by_rank = jnp.concatenate([errors(1)[None], lax.map(errors, ranks[1:])])
    votes = (jnp.argmin(msd_by_rank, 0) == ranks[:, None] - 1).sum(1).astype(x.dtype)
    return RankChoice(ranks[jnp.argmax(votes)], ranks, votes)


def eigenvector_press(x: TableLike) -> RankChoice:
    """PRESS of the eigenvector predictor (Bro et al. 2008) on a complete table, standardised.

    References:
        Bro, Kjeldahl, Smilde and Kiers (2008), Analytical and Bioanalytical Chemistry 390,
        1241-1251. https://doi.org/10.1007/s00216-007-1790-1

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> jaxge.eigenvector_press(x).ranks.tolist()
        [1, 2, 3, 4, 5]
    """
    return _eigenvector_press(checks.complete_table(x))


@compiled()
def _eigenvector_press(x: Matrix) -> RankChoice:
    z = standardise(x).z[..., None]
    ranks = jnp.arange(1, min(x.shape[0] - 1, x.shape[1]) + 1)

    def press(rank: Array) -> Array:
        return jnp.square(projections.predict_cells(z, rank[None].astype(x.dtype)) - z).sum()

    return _lowest(ranks, lax.map(press, ranks))


def gcv_rank(x: TableLike) -> RankChoice:
    """Generalised cross-validation (Josse and Husson 2012) on a complete table, standardised.

    Rank k scores `RSS_k / (np) * (np / ((n-1)p - k(n+p-k-1)))^2`, from k = 0.

    References:
        Josse and Husson (2012), Computational Statistics and Data Analysis 56, 1869-1879.
        https://doi.org/10.1016/j.csda.2011.11.012
    """
    return _gcv(checks.complete_table(x))


@compiled()
def _gcv(x: Matrix) -> RankChoice:
    n, p = x.shape
    k = jnp.arange(min(n - 1, p))
    squares = jnp.square(lapack.singular_values(standardise(x).z))
    rss = jnp.cumsum(squares[::-1])[::-1][: len(k)]
    return _lowest(k, rss * float(n * p) / jnp.square(((n - 1 - k) * (p - k)).astype(x.dtype)))


def gabriel_press(x: TableLike, **options: Any) -> RankChoice:
    """The mean squared error of Gabriel's predictor over a complete table, standardised.

    A wide table is transposed first. `options` are those of `gabriel` that shape the
    predictor, such as `penalty`.

    References:
        Gabriel (2002), Journal de la Société Française de Statistique 143, 5-55.

        Arciniegas-Alarcón, García-Peña, Dias and Krzanowski (2010), Biometrical Letters 47(1),
        1-14.
    """
    x = checks.complete_table(x)
    x = x.T if x.shape[1] > x.shape[0] else x
    return _gabriel_press(x, gabriel.predictor(x, rank=1, **options))


@compiled()
def _gabriel_press(x: Matrix, predictor: gabriel.Predictor) -> RankChoice:
    z = standardise(x).z[..., None]
    ranks = jnp.arange(1, x.shape[1])

    def press(rank: Array) -> Array:
        options = as_dtype(replace(predictor, rank=rank), x.dtype)
        return jnp.square(gabriel_sweeps.predict(z, one_lane(options)) - z).mean()

    return _lowest(ranks, lax.map(press, ranks))
