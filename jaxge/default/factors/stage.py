"""The default method as a stage: from a problem to a prediction in the trait's units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Flag, Key, Matrix, PerEnvironment, PerGenotype, Scalar
from jaxge.core.loop import finite_table
from jaxge.default.factors.additive import ENVIRONMENTS, GENOTYPES, Design, fit_additive
from jaxge.default.factors.cohorts import Cohorts, fit_cohorts, loadings
from jaxge.default.factors.controls import SWEEPS, Params
from jaxge.default.factors.links import Links
from jaxge.default.factors.posterior import Posterior
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem
from jaxge.kernels.cells import PerCell, cells_of


class _Standard(NamedTuple):
    """The cells that are used, as (value - offset) / scale."""

    design: Design
    values: PerCell
    offset: Scalar
    scale: Scalar
    finite: Flag

    @classmethod
    def of(cls, problem: Problem, listed: int | None) -> "_Standard":
        xp = namespace(problem.x)
        cells = cells_of(problem.observed, listed)
        # A list is a table of one column to the two functions that read it here.
        taken = Problem(*jax.tree.map(lambda a: _as_table(cells.taken(a)), problem[:3]))
        weights, valid = taken.relative_weights()
        table, finite = finite_table(taken.x, weights > 0)
        finite &= valid & (xp.isfinite(taken.x) | ~taken.observed).all()
        shape = cells.taken(problem.observed).shape
        design = Design.of(cells, weights.reshape(shape))
        return cls(design, table.values.reshape(shape), table.offset, table.scale, finite)


def _as_table(values: PerCell) -> Matrix:
    return values.reshape(len(values), -1)


def predict(
    params: Params, problem: Problem, listed: int | None
) -> tuple[Prediction, Callable[[], Callable[[Key], Matrix]]]:
    """The prediction; and a maker of draws of its errors within cohorts, with a variance of 1."""
    table, dtype = _Standard.of(problem, listed), problem.x.dtype
    params, design = jax.tree.map(lambda a: a.astype(dtype), params), table.design
    posterior = Posterior.of(params, design, table.values, problem.years)
    fit, variance = posterior.predicted(params)
    n, p = (design.lines[side].present.sum() for side in (GENOTYPES, ENVIRONMENTS))
    prediction = Prediction(
        table.offset + table.scale * fit,
        table.scale * jnp.sqrt(variance + posterior.cohorts.link_variance),
        table.finite,
        design.linked & (n == problem.extent.n) & (p == problem.extent.p),
        SWEEPS,
        links=Links.of(design, posterior.cohorts, table.scale),
    )
    return prediction, posterior.errors


def links(params: Params, problem: Problem, listed: int | None) -> Links:
    """The cohorts' means alone, and the doubt about them."""
    return Links.of(*_cohorts(params, problem, listed))


def population(
    params: Params, problem: Problem, listed: int | None
) -> tuple[PerEnvironment, Float[Array, "p p"]]:
    """The mean and the covariance of a new genotype's values."""
    table = _Standard.of(problem, listed)
    params = jax.tree.map(lambda a: a.astype(problem.x.dtype), params)
    posterior = Posterior.of(params, table.design, table.values, problem.years)
    mean, covariance = posterior.population(params)
    return table.offset + table.scale * mean, jnp.square(table.scale) * covariance


def cohort_means(
    params: Params, problem: Problem, listed: int | None
) -> tuple[PerGenotype, Float[Array, "n terms"], Float[Array, "terms terms"]]:
    """The cohorts' means alone, how each depends on the terms, and the terms' covariance.

    On a problem of NumPy arrays, nothing is compiled.
    """
    design, cohorts, unit = _cohorts(params, problem, listed)
    unit *= design.linked
    return unit * cohorts.means, unit * loadings(design, problem.years), cohorts.covariance


def _cohorts(
    params: Params, problem: Problem, listed: int | None
) -> tuple[Design, Cohorts, Scalar]:
    """The design, the cohorts' posterior, and the unit in which that is."""
    table = _Standard.of(problem, listed)
    params, design = jax.tree.map(lambda a: a.astype(problem.x.dtype), params), table.design
    fit = fit_additive(design, table.values)
    return design, fit_cohorts(params, design, fit, problem.years), table.scale
