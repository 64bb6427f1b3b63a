"""Proper multiple imputation from the recommended method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxge.arrays.numerics import compiled, safe_divide, safe_sqrt
from jaxge.arrays.shapes import Count, Draws, Flag, Key, Mask, MaskLike, Matrix, TableLike
from jaxge.batching import chunks
from jaxge.core import checks
from jaxge.methods.stacked.factors import Factors
from jaxge.methods.stacked.method import Bounds, checked, in_trait_units, prepare
from jaxge.methods.stacked.stacking import fit_stack


class MultipleImputation(NamedTuple):
    """The result of `impute`, and completed tables drawn round it."""

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    draws: Draws


def multiple_impute(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    draws: int = 20,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
) -> MultipleImputation:
    """Draw completed tables that carry the uncertainty of the holes and of the model's fit.

    For each draw a new trial is simulated from the fitted model, given the same holes,
    and imputed afresh. Its errors, in units of its own standard errors, are added to the
    real imputation in units of the real ones. So the holes of one genotype move together,
    as do those of one environment, and the draws suit Rubin's rules (`pool`).

    Args:
        key: A random key. Draw k depends only on the key and k.
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        draws: The number of tables, at least 2. Each costs one `impute`.
        weights: As in `stacked_shrinkage`.
        bounds: As in `stacked_shrinkage`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> jaxge.multiple_impute(jax.random.key(1), x, draws=4).draws.shape
        (4, 12, 5)
    """
    return _draw(key, *checked(x, observed, weights, bounds), checks.size("draws", draws, 2))


def _new_trial(key: Key, model: Factors, precision: Matrix) -> Matrix:
    score_key, noise_key = jax.random.split(key)
    scores = jax.random.normal(score_key, model.scores[1:].shape, precision.dtype)
    variance = model.noise * jnp.where(precision > 0, safe_divide(1, precision), 1)
    return scores.T @ model.loadings[1:] + safe_sqrt(variance) * jax.random.normal(
        noise_key, precision.shape, precision.dtype
    )


@compiled("count")
def _draw(
    key: Key, x: Matrix, observed: Mask, weights: Matrix | None, bounds: Bounds, count: int
) -> MultipleImputation:
    table = prepare(x, observed, weights)
    stack = fit_stack(table.y, table.precision, table.levels)
    result = in_trait_units(x, observed, table, stack, bounds)

    def one(number: Count) -> Matrix:
        truth = _new_trial(jax.random.fold_in(key, number), stack.model, table.precision)
        again = fit_stack(jnp.where(observed, truth, 0), table.precision, table.levels)
        error = (truth - again.fit) * lax.rsqrt(again.variance)
        drawn = table.centre + table.scale * stack.fit + result.std_error * error
        return jnp.where(observed, x, jnp.clip(drawn, *bounds).astype(x.dtype))

    draws = chunks.map_batch(
        lambda _, k: one(k), (), jnp.arange(count), chunks.fitting(64 * x.size), None
    )
    return MultipleImputation(*result[:5], draws)
