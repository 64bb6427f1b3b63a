"""Measures of how well a completed table recovers the truth.

Each takes one table and batches with `jax.vmap`. `hidden` is True for the cells that
are scored, and nothing else reaches the value. With too few such cells it is NaN.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import compiled
from jaxge.arrays.products import fused_sum
from jaxge.arrays.shapes import Draws, Mask, Matrix, Scalar
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.study.ranks import average_ranks

# Raised whenever a metric's values change, so that no study mixes two definitions.
REVISION = 1


def _mean(values: Matrix, hidden: Mask) -> Scalar:
    return fused_sum(jnp.where(hidden, values, 0), (0, 1)) / fused_sum(
        hidden.astype(values.dtype), (0, 1)
    )


def _centred(values: Matrix, hidden: Mask) -> Matrix:
    return jnp.where(hidden, values - _mean(values, hidden), 0)


@compiled()
def msd(truth: Matrix, completed: Matrix, hidden: Mask) -> Scalar:
    """The mean squared deviation.

    Examples:
        >>> import jaxge, numpy as np
        >>> float(jaxge.metrics.msd(np.zeros((2, 2)), np.full((2, 2), 3.0), np.eye(2) > 0))
        9.0
    """
    return _mean(jnp.square(jnp.where(hidden, completed - truth, 0.0)), hidden)


@compiled()
def pe(truth: Matrix, completed: Matrix, hidden: Mask) -> Scalar:
    """The prediction error: the root of `msd`."""
    return jnp.sqrt(msd(truth, completed, hidden))


@compiled()
def nrmse(truth: Matrix, completed: Matrix, hidden: Mask) -> Scalar:
    """`pe` over the standard deviation (divisor m - 1) of the m true values."""
    squares = fused_sum(jnp.square(_centred(truth * 1.0, hidden)), (0, 1))
    count = fused_sum(hidden.astype(squares.dtype), (0, 1))
    return pe(truth, completed, hidden) / jnp.sqrt(squares / (count - 1))


@compiled()
def pearson(truth: Matrix, completed: Matrix, hidden: Mask) -> Scalar:
    """The correlation of true and imputed values."""
    a, b = _centred(truth * 1.0, hidden), _centred(completed * 1.0, hidden)
    return (
        fused_sum(a * b, (0, 1))
        / jnp.sqrt(fused_sum(a * a, (0, 1)))
        / jnp.sqrt(fused_sum(b * b, (0, 1)))
    )


@compiled()
def spearman(truth: Matrix, completed: Matrix, hidden: Mask) -> Scalar:
    """The correlation of their ranks, with ties averaged."""
    a, b = (
        average_ranks(t.ravel() * 1.0, hidden.ravel()).reshape(t.shape) for t in (truth, completed)
    )
    return pearson(a, b, hidden)


@compiled()
def procrustes(truth: Matrix, completed: Matrix) -> Scalar:
    """M^2: the least sum of squares between the column-centred tables, over rotations."""
    a, b = truth - truth.mean(0), completed - completed.mean(0)
    if a.shape[1] > a.shape[0]:
        a, b = (u * d for u, d, _ in map(lapack.svd, (a, b)))
    agreement = lapack.singular_values(a.T @ b).sum()
    return jnp.maximum(jnp.square(a).sum() + jnp.square(b).sum() - 2 * agreement, 0)


@compiled("rank")
def critical_angle(truth: Matrix, completed: Matrix, rank: int = 2) -> Scalar:
    """The largest principal angle between the leading right singular vectors, in radians.

    The tables are taken as given: standardise them first to follow the 2023 paper.
    """
    if not 1 <= rank <= min(truth.shape):
        raise ArgumentError(f"rank must be between 1 and {min(truth.shape)}, not {rank}")
    a, b = (lapack.svd(t)[2][:rank] for t in (truth, completed))
    overlap = a @ b.T
    sine = lapack.singular_values(b - overlap.T @ a)[0]
    return jnp.arctan2(sine, lapack.singular_values(overlap)[-1])


def _selected(table: Matrix, top: int | None, lower_is_better: bool) -> tuple[Array, Array]:
    """The genotypes' means, signed so that higher is better, and the rows of the best."""
    means = table.mean(1) * (-1 if lower_is_better else 1)
    count = -(-len(table) // 5) if top is None else checks.size("top", top)
    if count > len(table):
        raise ArgumentError(f"top must be at most the {len(table)} genotypes, not {top}")
    return means, lax.top_k(means, count)[1]


def _known(truth: Matrix, completed: Matrix) -> Matrix:
    """A hole of the table itself has no truth, so counts as no error."""
    return jnp.where(jnp.isnan(truth), completed, truth)


@compiled("top", "lower_is_better")
def top_recovered(
    truth: Matrix,
    completed: Matrix,
    hidden: Mask | None = None,
    *,
    top: int | None = None,
    lower_is_better: bool = False,
) -> Scalar:
    """The share of the truly best `top` genotypes, by their means, that are found.

    `top` is by default a fifth of them. `hidden` is not used; it lets this serve in `simulate`.
    """
    best, chosen = (
        _selected(t, top, lower_is_better)[1] for t in (_known(truth, completed), completed)
    )
    share = jnp.isin(chosen, best).mean(dtype=jnp.result_type(completed, 0.0))
    return jnp.where(jnp.isnan(completed).any(), jnp.nan, share)


@compiled("top", "lower_is_better")
def realised_gain(
    truth: Matrix,
    completed: Matrix,
    hidden: Mask | None = None,
    *,
    top: int | None = None,
    lower_is_better: bool = False,
) -> Scalar:
    """How much better than average the `top` genotypes of the completed table truly are.

    It is in the trait's units, and the arguments are those of `top_recovered`.
    """
    means = _selected(_known(truth, completed), top, lower_is_better)[0]
    gain = means[_selected(completed, top, lower_is_better)[1]].mean() - means.mean()
    return jnp.where(jnp.isnan(completed).any(), jnp.nan, gain)


class EffectsMsd(NamedTuple):
    """Mean squared deviations of the fitted main effects."""

    genotypes: Scalar
    environments: Scalar


@compiled()
def effects_msd(truth: Matrix, completed: Matrix) -> EffectsMsd:
    """How far the completed table's main effects are from the true table's."""
    error = completed - truth
    return EffectsMsd(error.mean(1).var(), error.mean(0).var())


@compiled("axis")
def standardised(scores: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """Scores given mean 0 and sd 1 across the methods on `axis`, within each mask."""
    return (scores - scores.mean(axis, keepdims=True)) / scores.std(axis, ddof=1, keepdims=True)


class Accuracy(NamedTuple):
    """Variance between draws, squared bias of their mean, and the sum of the two."""

    vb: Scalar
    b: Scalar
    tacc: Scalar


@compiled()
def accuracy(truth: Matrix, draws: Draws, hidden: Mask) -> Accuracy:
    """Vb, B and Tacc of multiple imputations. Tacc rewards draws that are too narrow."""
    count = len(draws)
    if count < 2:
        raise ArgumentError(f"draws must hold at least 2 tables, not {count}")
    draws = jnp.where(hidden, draws, 0.0)
    between = _mean(draws.var(0, ddof=1), hidden)
    bias = count / (count - 1) * msd(truth, draws.mean(0), hidden)
    return Accuracy(between, bias, between + bias)
