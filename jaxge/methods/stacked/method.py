"""`stacked_shrinkage`, which `jaxge.impute` recommends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import compiled, epsilon, safe_divide
from jaxge.arrays.shapes import (
    Count,
    Flag,
    Mask,
    MaskLike,
    Matrix,
    Number,
    PerEnvironment,
    Scalar,
    TableLike,
)
from jaxge.core import checks
from jaxge.core.loop import finite_table
from jaxge.core.method import built_in
from jaxge.core.result import Status, checked_status
from jaxge.core.table import connected, masked_mean
from jaxge.kernels import costs
from jaxge.methods.stacked.members import SWEEPS, column_means, simple_model
from jaxge.methods.stacked.stacking import Stack, fit_stack

Bounds = tuple[Number | None, Number | None]


class StackedResult(NamedTuple):
    """A `Result` with standard errors.

    Attributes:
        completed: The table with its holes filled.
        iterations: The sweeps of the factor models; their number is part of the method.
        converged: True unless the status is `NON_FINITE` or `NOT_ESTIMABLE`.
        status: A `Status` code.
        std_error: For the value that would have been observed; 0 in observed cells.
        member_weights: The weight of each predictor, in the order of the model's page.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    member_weights: Float[Array, " members"]


class Prepared(NamedTuple):
    """A table as `centre + scale * y`; `levels` are the column means in the units of y."""

    y: Matrix
    precision: Matrix
    levels: PerEnvironment
    centre: PerEnvironment
    scale: Scalar
    finite: Flag


@built_in(
    "jaxge's own: shrinkage predictors stacked by cross-validation", costs.one_svd, stops_early=True
)
def stacked_shrinkage(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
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

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.impute(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    return _complete(*checked(x, observed, weights, bounds))


def impute(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
) -> StackedResult:
    """Complete a table with the recommended method, `stacked_shrinkage`."""
    return stacked_shrinkage(x, observed, weights=weights, bounds=bounds)


def checked(
    x: TableLike, observed: MaskLike | None, weights: TableLike | None, bounds: Bounds | None
) -> tuple[Matrix, Mask, Matrix | None, Bounds]:
    """The arguments, checked."""
    x, observed = checks.masked_table(x, observed)
    if weights is not None:
        weights = checks.as_floats(weights, "weights")
        checks.same_shape("weights", weights, x)
        if checks.known(weights) and checks.known(observed):
            used = np.asarray(weights)[np.asarray(observed)]
            if not (np.isfinite(used) & (used >= 0)).all():
                raise ValueError("weights must be finite and not negative in every observed cell")
    if bounds is not None and (not hasattr(bounds, "__len__") or len(bounds) != 2):
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r}")
    lower, upper = (None, None) if bounds is None else bounds
    limits = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
    if all(map(checks.known, limits)) and not np.all(np.less(*limits)):
        raise ValueError(f"bounds must have lower below upper, not {bounds!r}")
    return x, observed, weights, limits


def prepare(x: Matrix, observed: Mask, weights: Matrix | None) -> Prepared:
    """Centre the columns and give the table unit variance."""
    table, finite = finite_table(x, observed)
    precision = observed.astype(x.dtype)
    if weights is not None:
        weights = jnp.where(observed, weights.astype(x.dtype), 0)
        finite &= (jnp.isfinite(weights) & (weights >= 0)).all()
        logs = jnp.log(jnp.where(weights > 0, weights, 1))
        weights = jnp.where(weights > 0, jnp.exp(logs - masked_mean(logs, weights > 0, (0, 1))), 0)
        precision = _precision(weights, 0.5)
    means = column_means(table.values, precision)
    y = jnp.where(precision > 0, table.values - means, 0)
    variance = (precision * y * y).sum() / jnp.maximum((precision > 0).sum(), 1)
    # Without variation inside any column, the scale of the whole table has to serve.
    sd = jnp.sqrt(jnp.where(variance > jnp.square(16 * epsilon(x)), variance, 1))
    if weights is not None:
        precision = _precision(weights, _error_share(y / sd, weights))
    centre = table.offset + table.scale * means
    return Prepared(y / sd, precision, means / sd, centre, table.scale * sd, finite)


def _precision(weights: Matrix, share: Array | float) -> Matrix:
    """Only a share of the residual variance is plot error, which weights reduce."""
    return safe_divide(weights, share + (1 - share) * weights)


def _error_share(y: Matrix, weights: Matrix) -> Scalar:
    """The posterior mean of that share, from the residuals of a first fit."""
    base = simple_model(y, _precision(weights, 0.5), jnp.zeros_like(y[0]))
    squares, used = jnp.square(y - base.fit) / base.noise, weights > 0

    def log_likelihood(share: Scalar) -> Scalar:
        precision = _precision(weights, share)
        logs = jnp.log(jnp.where(used, precision, 1))
        return (logs.sum() - used.sum() * jnp.log((precision * squares).sum() + 1e-9)) / 2

    shares = jnp.linspace(0.05, 0.95, 10, dtype=y.dtype)
    return jax.nn.softmax(lax.map(log_likelihood, shares)) @ shares


def in_trait_units(
    x: Matrix, observed: Mask, table: Prepared, stack: Stack, bounds: Bounds
) -> StackedResult:
    """The stack's prediction as a result, with a status."""
    filled = table.centre + table.scale * stack.fit
    sound = table.finite & (jnp.isfinite(filled) | observed).all()
    status = checked_status(sound, connected(table.precision > 0))
    filled = jnp.where(sound, jnp.clip(filled, *bounds).astype(x.dtype), jnp.nan)
    std_error = jnp.where(sound, table.scale * jnp.sqrt(stack.variance), jnp.nan)
    return StackedResult(
        jnp.where(observed, x, filled),
        jnp.where(observed.all(), 0, SWEEPS).astype(jnp.int32),
        status == Status.CONVERGED,
        status,
        jnp.where(observed, 0, std_error),
        stack.weights,
    )


@compiled()
def _complete(x: Matrix, observed: Mask, weights: Matrix | None, bounds: Bounds) -> StackedResult:
    table = prepare(x, observed, weights)
    return in_trait_units(
        x, observed, table, fit_stack(table.y, table.precision, table.levels), bounds
    )
