"""Analyses over multiple imputations. Each says which uncertainty it carries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.analysis.ammi import ammi
from jaxge.analysis.gge import gge
from jaxge.arrays import lapack
from jaxge.arrays.numerics import axis_index, compiled
from jaxge.arrays.shapes import Draws, Key, Matrix, PerGenotype, Scalar
from jaxge.core import checks
from jaxge.core.table import additive_part
from jaxge.multiple.pooling import Pooled, pool

DrawsLike = Float[ArrayLike, "draws n p"]


class RankChances(NamedTuple):
    """Each genotype's chance of being best and among the top, overall and by environment."""

    best: PerGenotype
    top: PerGenotype
    best_in_environment: Matrix
    top_in_environment: Matrix


class Cloud(NamedTuple):
    """Points on two terms: in each draw, their means, and their covariances.

    The ellipse of squared Mahalanobis radius 5.99 is a point's 95% region.
    """

    draws: Float[Array, "draws points 2"]
    mean: Float[Array, "points 2"]
    covariance: Float[Array, "points 2 2"]


class AlignedScores(NamedTuple):
    """The scores of genotypes and of environments over the draws."""

    genotypes: Cloud
    environments: Cloud


def _tables(draws: DrawsLike) -> Draws:
    tables = checks.as_floats(draws, "draws")
    if tables.ndim != 3 or min(tables.shape) < 2:
        raise ValueError(
            f"draws must be 2 or more tables, of shape (draws, n, p), not {tables.shape}"
        )
    checks.complete_table(tables.sum(0), "draws")
    return tables


def _mean_variance(x: Matrix) -> Scalar:
    """The interaction mean square over p: what another set of environments would change."""
    n, p = x.shape
    return jnp.square(x - additive_part(x)).sum() / ((n - 1) * (p - 1)) / p


def pooled_means(draws: DrawsLike) -> Pooled:
    """Each genotype's mean over environments, by Rubin's rules.

    The errors carry the imputation, and the interaction and plot error of this sample of
    environments. They leave out the environments' own level, which all genotypes share,
    so they suit comparisons between genotypes.

    Examples:
        >>> import jaxge
        >>> draws = [[[1.0, 3], [4, 5]], [[1, 3], [4, 7]]]
        >>> jaxge.pooled_means(draws).estimate.tolist()
        [2.0, 5.0]
    """
    return _pooled_means(_tables(draws))


@compiled()
def _pooled_means(draws: Draws) -> Pooled:
    count, n, p = draws.shape
    variances = jnp.broadcast_to(jax.vmap(_mean_variance)(draws)[:, None], (count, n))
    return pool(draws.mean(2), variances, (n - 1) * (p - 1))


def rank_chances(
    draws: DrawsLike, *, top: int = 3, lower_is_better: bool = False, key: Key | None = None
) -> RankChances:
    """How often each genotype leads, over the draws. Ties share their place.

    Without a key the chances carry the imputation alone: they are about the table that
    would have been observed. With a key the overall chances also carry the sampling error
    of `pooled_means`. Observed cells are always taken as exact within an environment.
    """
    checks.whole("top", top, 1)
    return _rank_chances(_tables(draws), top, key, bool(lower_is_better))


@compiled("lower_is_better")
def _rank_chances(draws: Draws, top: int, key: Key | None, lower_is_better: bool) -> RankChances:
    draws = -draws if lower_is_better else draws
    means = draws.mean(2)
    if key is not None:
        noise = jax.random.normal(key, (-(-4000 // len(draws)), *means.shape), means.dtype)
        means = (means + jnp.sqrt(jax.vmap(_mean_variance)(draws))[:, None] * noise).reshape(
            -1, means.shape[1]
        )

    def chances(values: Array) -> list[Array]:
        # Ties are judged on the sorted copy alone: XLA may round a recomputed value otherwise.
        index = jnp.broadcast_to(axis_index(values, 1), values.shape)
        ordered, owners = lax.sort_key_val(-values, index, 1)
        back = jnp.argsort(owners, 1)

        def within(places: Array | int) -> Array:
            cut = jnp.expand_dims(ordered[:, jnp.minimum(places, values.shape[1]) - 1], 1)
            above, tied = ordered < cut, ordered == cut
            left = (places - above.sum(1, keepdims=True)).astype(values.dtype)
            share = above + tied * jnp.minimum(left / tied.sum(1, keepdims=True), 1)
            return jnp.take_along_axis(share, back, 1).mean(0)

        return [within(1), within(top)]

    return RankChances(*chances(means), *chances(draws))


def aligned_scores(draws: DrawsLike, *, model: str = "ammi") -> AlignedScores:
    """Each draw's first two `"ammi"` or `"gge"` scores, rotated onto the mean table's.

    The rotation (Procrustes) removes flips and swaps of the terms. The regions carry the
    imputation alone, and shrink to points for a complete table.
    """
    checks.choice("model", model, ("ammi", "gge"))
    return _aligned_scores(_tables(draws), model)


@compiled("model")
def _aligned_scores(draws: Draws, model: str) -> AlignedScores:
    def points(x: Matrix) -> Array:
        fit = ammi(x) if model == "ammi" else gge(x)
        return jnp.pad(
            jnp.concatenate([fit.genotype_scores, fit.environment_scores]), ((0, 0), (0, 1))
        )[:, :2]

    def aligned(x: Matrix) -> Array:
        own = points(x)
        u, _, vt = lapack.svd(own.T @ target)
        return own @ u @ vt

    def cloud(scores: Array) -> Cloud:
        centred = scores - scores.mean(0)
        return Cloud(
            scores, scores.mean(0), jnp.einsum("dik,dil->ikl", centred, centred) / (len(scores) - 1)
        )

    target = points(draws.mean(0))
    return AlignedScores(*map(cloud, jnp.split(jax.vmap(aligned)(draws), [draws.shape[1]], 1)))
