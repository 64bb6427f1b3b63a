"""The network's features and its ridge layer, as public functions."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import MaskLike, TableLike
from jaxge.core import checks
from jaxge.core.loop import finite_table
from jaxge.core.table import linked
from jaxge.default.network.features import Baseline, Features, describe
from jaxge.default.problem import Problem, checked_problem
from jaxge.errors import ArgumentError
from jaxge.kernels.ridge import ridge_errors


def features(
    x: TableLike, observed: MaskLike | None = None, *, weights: TableLike | None = None
) -> tuple[Features, Baseline]:
    """What the network sees of a table, free of units; and the additive fit, in the trait's.

    A model that maps the features to a `correction` and a `log_error` for each cell predicts
    `fit + correction_unit * correction`, with the standard error `error_unit * exp(log_error)`.
    It is then free of the trait's unit and level. An observed cell that is not finite gives NaN.

    Examples:
        >>> import jaxge, numpy as np
        >>> features, baseline = jaxge.network.features([[1, 2, 4], [3, np.nan, 6]])
        >>> features.cells.shape, features.rows.shape, round(float(baseline.fit[1, 1]), 3)
        ((2, 3, 10), (2, 13), 4.0)
    """
    return _features(checked_problem(x, observed, weights, None, None))


@compiled()
def _features(problem: Problem) -> tuple[Features, Baseline]:
    weights, valid = problem.relative_weights()
    table, finite = finite_table(problem.x, weights > 0)
    described, base = describe(table.values, weights, linked(weights > 0))
    fit = jnp.where(finite & valid, table.offset + table.scale * base.fit, jnp.nan)
    return described, Baseline(fit, *(table.scale * unit for unit in base[1:]))


def ridge_layer(z: Float[ArrayLike, "*channels n p"], penalty: Float[ArrayLike, "..."]) -> Array:
    """Predict each cell of a complete table from all the others, by ridge regression.

    With A the table without row i and column j, r the rest of row i and c the rest of column j,

        prediction_ij = r' (A'A + penalty I)^-1 A' c

    and all cells come from one inverse. Give holes the value 0, as `Features.residuals` does.

    Args:
        z: A table, or a stack of them.
        penalty: Above 0: a number, or one for each table.

    Examples:
        >>> import jaxge
        >>> round(float(jaxge.network.ridge_layer([[1, 2], [3, 0]], 1.0)[1, 1]), 3)
        3.0
    """
    tables, penalties = checks.as_floats(z, "z"), checks.real_numbers(penalty, "penalty")
    if tables.ndim < 2 or penalties.shape not in ((), tables.shape[:-2]):
        raise ArgumentError(
            "z must be a table or a stack of them, and penalty a number or one for each table; "
            f"z has shape {tables.shape} and penalty {penalties.shape}"
        )
    if checks.known(penalties):
        for each in penalties.ravel():
            checks.number("penalty", each, strict=True)
    return _ridge_layer(tables, jnp.asarray(penalties))


@compiled()
def _ridge_layer(z: Array, penalty: Array) -> Array:
    scale = lax.rsqrt(penalty.astype(z.dtype))[..., None, None]
    errors = ridge_errors((scale * z).reshape(-1, *z.shape[-2:]))[0]
    return z - errors.reshape(z.shape) / scale
