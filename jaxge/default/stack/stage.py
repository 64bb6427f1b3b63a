"""The stack as a stage: the table is centred and scaled, and its weights become precisions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.shapes import Flag, Matrix, PerEnvironment, Scalar
from jaxge.core.extent import Extent
from jaxge.core.loop import finite_table
from jaxge.core.table import connected
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem
from jaxge.default.stack.members import SWEEPS, column_means, simple_model
from jaxge.default.stack.stacking import Stack, fit_stack


class Prepared(NamedTuple):
    """A table as `centre + scale * y`; `levels` are the column means in the units of y."""

    y: Matrix
    precision: Matrix
    levels: PerEnvironment
    centre: PerEnvironment
    scale: Scalar
    finite: Flag
    extent: Extent


def prepare(problem: Problem) -> Prepared:
    """Centre the columns and give the table unit variance."""
    x, extent, weights = problem.x, problem.extent, None
    table, finite = finite_table(x, problem.observed)
    precision = problem.observed.astype(x.dtype)
    if problem.weights is not None:
        weights, valid = problem.relative_weights()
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
    """1 / (share / weight + 1 - share): only a share of the residual variance is plot error."""
    return safe_divide(weights, share + (1 - share) * weights)


def _error_share(y: Matrix, weights: Matrix, extent: Extent) -> Scalar:
    """The posterior mean of plot error's share of the residual variance, from a first fit."""
    base = simple_model(y, _precision(weights, 0.5), jnp.zeros_like(y[0]), extent)
    squares, used = jnp.square(y - base.fit) / base.noise, weights > 0

    def log_likelihood(share: Scalar) -> Scalar:
        precision = _precision(weights, share)
        logs = jnp.log(jnp.where(used, precision, 1))
        return (logs.sum() - used.sum() * jnp.log((precision * squares).sum() + 1e-9)) / 2

    shares = jnp.linspace(0.05, 0.95, 10, dtype=y.dtype)
    return jax.nn.softmax(lax.map(log_likelihood, shares)) @ shares


def in_trait_units(table: Prepared, stack: Stack) -> Prediction:
    """A fitted stack as a `Prediction`, with the centring and scaling of `prepare` undone."""
    fit, std_error = table.centre + table.scale * stack.fit, table.scale * jnp.sqrt(stack.variance)
    estimable = connected(table.precision > 0, table.extent)
    return Prediction(fit, std_error, table.finite, estimable, SWEEPS, stack.weights)


def predict(problem: Problem) -> Prediction:
    """Fit the stack to a problem's table, and predict every cell."""
    table = prepare(problem)
    return in_trait_units(table, fit_stack(table.y, table.precision, table.levels, table.extent))
