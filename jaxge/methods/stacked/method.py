"""`stacked_shrinkage`, which serves `jaxge.impute` on large tables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays.numerics import compiled, epsilon, safe_divide
from jaxge.arrays.shapes import (
    Flag,
    Mask,
    MaskLike,
    Matrix,
    PerEnvironment,
    Scalar,
    TableLike,
)
from jaxge.core.extent import Extent, PaddingError, Sizes, padding
from jaxge.core.loop import finite_table
from jaxge.core.method import built_in
from jaxge.core.table import connected
from jaxge.kernels import costs
from jaxge.methods.shrinkage import Bounds, Prediction, StackedResult, checked, relative_weights
from jaxge.methods.stacked.members import SWEEPS, column_means, simple_model
from jaxge.methods.stacked.stacking import Stack, fit_stack, takes_padding
from jaxge.moved import forwarding

__getattr__ = forwarding(__name__, impute="jaxge.methods.default")


class Prepared(NamedTuple):
    """A table as `centre + scale * y`; `levels` are the column means in the units of y."""

    y: Matrix
    precision: Matrix
    levels: PerEnvironment
    centre: PerEnvironment
    scale: Scalar
    finite: Flag
    extent: Extent


@built_in(
    "jaxge's own: shrinkage predictors stacked by cross-validation", costs.one_svd, stops_early=True
)
def stacked_shrinkage(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    sizes: Sizes | None = None,
) -> StackedResult:
    """Complete a table with shrinkage predictors, weighted by their cross-validated errors.

    The predictors are Bayesian factor models, normal models with a shrunk covariance
    between environments, and kernel regressions on similar genotypes and environments.
    The same held-out cells calibrate the standard errors. It needs no options or key.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: `(lower, upper)` for the imputed values; either may be None.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.stacked_shrinkage(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    given = checked(x, observed, weights, bounds)
    if sizes is not None and not takes_padding(*given[0].shape):
        raise PaddingError(
            "stacked_shrinkage chooses its predictors by shape, and this padding could change them"
        )
    return _complete(*given, padding(given[0], sizes))


def prepare(x: Matrix, observed: Mask, weights: Matrix | None, extent: Extent) -> Prepared:
    """Centre the columns and give the table unit variance."""
    table, finite = finite_table(x, observed)
    precision = observed.astype(x.dtype)
    if weights is not None:
        weights, valid = relative_weights(observed, weights.astype(x.dtype))
        finite &= valid
        precision = _precision(weights, 0.5)
    means = column_means(table.values, precision)
    y = jnp.where(precision > 0, table.values - means, 0)
    variance = (precision * y * y).sum() / jnp.maximum((precision > 0).sum(), 1)
    # Without variation inside any column, the scale of the whole table has to serve.
    sd = jnp.sqrt(jnp.where(variance > jnp.square(16 * epsilon(x)), variance, 1))
    if weights is not None:
        precision = _precision(weights, _error_share(y / sd, weights, extent))
    centre = table.offset + table.scale * means
    return Prepared(y / sd, precision, means / sd, centre, table.scale * sd, finite, extent)


def _precision(weights: Matrix, share: Array | float) -> Matrix:
    """Only a share of the residual variance is plot error, which weights reduce."""
    return safe_divide(weights, share + (1 - share) * weights)


def _error_share(y: Matrix, weights: Matrix, extent: Extent) -> Scalar:
    """The posterior mean of that share, from the residuals of a first fit."""
    base = simple_model(y, _precision(weights, 0.5), jnp.zeros_like(y[0]), extent)
    squares, used = jnp.square(y - base.fit) / base.noise, weights > 0

    def log_likelihood(share: Scalar) -> Scalar:
        precision = _precision(weights, share)
        logs = jnp.log(jnp.where(used, precision, 1))
        return (logs.sum() - used.sum() * jnp.log((precision * squares).sum() + 1e-9)) / 2

    shares = jnp.linspace(0.05, 0.95, 10, dtype=y.dtype)
    return jax.nn.softmax(lax.map(log_likelihood, shares)) @ shares


def in_trait_units(table: Prepared, stack: Stack) -> Prediction:
    """The stack's prediction."""
    fit, std_error = table.centre + table.scale * stack.fit, table.scale * jnp.sqrt(stack.variance)
    return Prediction(
        fit,
        std_error,
        table.finite,
        connected(table.precision > 0, table.extent),
        SWEEPS,
        stack.weights,
    )


def predict(x: Matrix, observed: Mask, weights: Matrix | None, extent: Extent) -> Prediction:
    """The stack's prediction, from the table."""
    table = prepare(x, observed, weights, extent)
    return in_trait_units(table, fit_stack(table.y, table.precision, table.levels, extent))


@compiled()
def _complete(
    x: Matrix, observed: Mask, weights: Matrix | None, bounds: Bounds, padded: Extent | None
) -> StackedResult:
    extent = padded or Extent.of(x)
    found = predict(x, extent.only(observed), weights, extent)
    return found.result(x, extent.only(~observed), bounds)
