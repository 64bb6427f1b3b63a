"""Analyses over multiple imputations. Each says which uncertainty it carries."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.analysis.ammi import Ammi, ammi_of
from jaxge.analysis.components import interaction, svd
from jaxge.analysis.gge import Gge, gge_of
from jaxge.arrays.numerics import compiled
from jaxge.arrays.numpy_or_jax import each
from jaxge.arrays.shapes import Draws, Key, Matrix, PerGenotype, Scalar, TableLike
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.multiple.pooling import Pooled, pool_of

DrawsLike = Float[ArrayLike, "draws n p"]
# Simulated trials behind a chance. Their noise gives it a standard error of at most 0.008.
_SAMPLES = 4000
# Large tables get fewer of them, which trades that precision for memory.
_MOST_NUMBERS = 2 * 10**6

Points = Float[Array, "points 2"]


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
    """The draws as one checked array of complete tables."""
    tables = checks.as_floats(draws, "draws")
    if tables.ndim != 3 or min(tables.shape) < 2:
        raise ArgumentError(
            f"draws must be 2 or more tables, of shape (draws, n, p), not {tables.shape}"
        )
    checks.complete_table(tables.sum(0), "draws")
    return tables


def _mean_variance(x: Matrix) -> Scalar:
    """The interaction mean square over p: what another set of environments would change."""
    n, p = x.shape
    return (interaction(x) ** 2).sum() / ((n - 1) * (p - 1)) / p


def pooled_means(draws: DrawsLike) -> Pooled:
    """Each genotype's mean over environments, by Rubin's rules.

    The errors carry the imputation, and the interaction and plot error of this sample of
    environments. They leave out the environments' own level, which all genotypes share,
    so they suit comparisons between genotypes.

    Within one draw, a mean has the variance `interaction mean square / p`, on `(n - 1)(p - 1)`
    degrees of freedom. `pool` combines the draws.

    References:
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys, Wiley.
        https://doi.org/10.1002/9780470316696

    Examples:
        >>> import jaxge
        >>> draws = [[[1.0, 3], [4, 5]], [[1, 3], [4, 7]]]
        >>> jaxge.pooled_means(draws).estimate.tolist()
        [2.0, 5.0]
    """
    return _pooled_means(_tables(draws))


def pooled_means_of(draws: Draws) -> Pooled:
    """The formulas of `pooled_means`, without its checks, for a NumPy or a JAX array."""
    count, n, p = draws.shape
    variances = draws.__array_namespace__().broadcast_to(
        each(_mean_variance, draws)[:, None], (count, n)
    )
    return pool_of(draws.mean(2), variances, (n - 1) * (p - 1))


_pooled_means = compiled()(pooled_means_of)


def rank_chances(
    draws: DrawsLike,
    *,
    top: int = 3,
    lower_is_better: bool = False,
    key: Key | None = None,
    std_error: TableLike | None = None,
) -> RankChances:
    """How often each genotype leads, over the draws. Ties share their place.

    Without a key the chances carry the imputation alone: they are about the table that
    would have been observed. With a key the overall chances also carry the sampling error
    of `pooled_means`. Within an environment, observed cells are exact unless `std_error`
    gives their plot error, with 0 in the holes. That needs a key too.
    """
    checks.whole("top", top, 1)
    tables = _tables(draws)
    if std_error is not None:
        if key is None:
            raise ArgumentError("std_error needs a key")
        std_error = checks.complete_table(std_error, "std_error").astype(tables.dtype)
        checks.same_shape("std_error", std_error, tables[0])
    return _rank_chances(tables, top, key, std_error, bool(lower_is_better))


@compiled("lower_is_better")
def _rank_chances(
    draws: Draws, top: int, key: Key | None, std_error: Matrix | None, lower_is_better: bool
) -> RankChances:
    def normal(shape: tuple[int, ...]) -> Array:
        assert key is not None
        stream = key if len(shape) == 3 else jax.random.fold_in(key, 1)
        return jax.random.normal(stream, shape, draws.dtype)

    signed = -draws if lower_is_better else draws
    return rank_chances_of(signed, top, None if key is None else normal, std_error)


def rank_chances_of(
    draws: Draws,
    top: int,
    normal: Callable[[tuple[int, ...]], Array] | None,
    std_error: Matrix | None,
) -> RankChances:
    """The formulas of `rank_chances` where higher is better, for a NumPy or a JAX array.

    `normal(shape)` supplies standard normal noise. With None, no sampling error is added.
    """
    means, (count, n, p) = draws.mean(2), draws.shape
    if normal:
        mean_sd = each(_mean_variance, draws)[:, None] ** 0.5
        means = (means + mean_sd * normal((-(-_SAMPLES // count), count, n))).reshape(-1, n)
    if normal and std_error is not None:
        repeats = max(1, min(_SAMPLES, _MOST_NUMBERS // (n * p)) // count)
        draws = (draws + std_error * normal((repeats, count, n, p))).reshape(-1, n, p)
    return RankChances(*leading_shares(means, top), *leading_shares(draws, top))


def leading_shares(values: Float[Array, "samples n *p"], top: int) -> list[Float[Array, "n *p"]]:
    """The shares of the samples in which each genotype is the highest, and among the top."""
    xp = values.__array_namespace__()
    # Ties are judged on the sorted copy alone: XLA may round a recomputed value otherwise.
    ordered, position = xp.sort(-values, 1), xp.argsort(xp.argsort(-values, 1), 1)

    def within(places: Array | int) -> Array:
        cut = xp.expand_dims(ordered[:, xp.minimum(places, values.shape[1]) - 1], 1)
        above, tied = ordered < cut, ordered == cut
        places_left = (places - above.sum(1, keepdims=True)).astype(values.dtype)
        share = above + tied * xp.minimum(places_left / tied.sum(1, keepdims=True), 1)
        return xp.take_along_axis(share, position, 1).mean(0)

    return [within(1), within(top)]


def aligned_scores(draws: DrawsLike, *, model: str = "ammi") -> AlignedScores:
    """Each draw's first two `"ammi"` or `"gge"` scores, rotated onto the mean table's.

    The rotation (Procrustes) removes flips and swaps of the terms. The regions carry the
    imputation alone, and shrink to points for a complete table.

    With S a draw's scores, T the mean table's, and U D V' the SVD of S'T, the aligned scores are S
    U V'.
    """
    checks.choice("model", model, ("ammi", "gge"))
    return _aligned_scores(_tables(draws), model)


@compiled("model")
def _aligned_scores(draws: Draws, model: str) -> AlignedScores:
    def points(x: Matrix) -> Points:
        fit = ammi_of(x) if model == "ammi" else gge_of(x, 2, 0.5, "environment", "none", False)
        return biplot_points(fit)

    return aligned(each(points, draws), points(draws.mean(0)), draws.shape[1])


def biplot_points(fit: Ammi | Gge) -> Points:
    """The genotypes' and then the environments' scores on two terms."""
    xp = fit.genotype_scores.__array_namespace__()
    scores = xp.concatenate([fit.genotype_scores[:, :2], fit.environment_scores[:, :2]])
    return xp.pad(scores, ((0, 0), (0, 1)))[:, :2]


def aligned(points: Float[Array, "draws points 2"], target: Points, n: int) -> AlignedScores:
    """Each draw's points, turned to the target. The first `n` are the genotypes."""
    xp = points.__array_namespace__()

    def turned(unrotated: Points) -> Points:
        u, _, vt = svd(unrotated.T @ target)
        return unrotated @ u @ vt

    def cloud(scores: Array) -> Cloud:
        centred = scores - scores.mean(0)
        return Cloud(
            scores, scores.mean(0), xp.einsum("dik,dil->ikl", centred, centred) / (len(scores) - 1)
        )

    return AlignedScores(*map(cloud, xp.split(each(turned, points), [n], 1)))
