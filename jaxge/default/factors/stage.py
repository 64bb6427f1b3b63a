"""The default method as a stage: from a problem to a prediction in the trait's units."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Flag, Matrix, PerGenotype, Scalar
from jaxge.core.loop import finite_table
from jaxge.default.factors.additive import ENVIRONMENTS, GENOTYPES, Design, fit_additive
from jaxge.default.factors.cohorts import fit_cohorts, loadings
from jaxge.default.factors.controls import Params, sweeps_of
from jaxge.default.factors.links import Links
from jaxge.default.factors.posterior import Posterior
from jaxge.default.prediction import Parts, Prediction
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
        taken = problem.of_cells(lambda a: _as_table(cells.taken(a)))
        weights, valid = taken.relative_weights()
        table, finite = finite_table(taken.x, weights > 0)
        finite &= valid & (xp.isfinite(taken.x) | ~taken.observed).all()
        shape = cells.taken(problem.observed).shape
        trust = 1 if taken.trust is None else taken.trust.reshape(shape)
        design = Design.of(cells, weights.reshape(shape), trust)
        return cls(design, table.values.reshape(shape), table.offset, table.scale, finite)


def _as_table(values: PerCell) -> Matrix:
    return values.reshape(len(values), -1)


def predict(params: Params, problem: Problem, listed: int | None) -> Prediction:
    """Fit the cohorts and the factors."""
    table, dtype = _Standard.of(problem, listed), problem.x.dtype
    params, design = jax.tree.map(lambda a: a.astype(dtype), params), table.design
    posterior = Posterior.of(params, design, table.values, problem.years)
    fit, variance = posterior.predicted(params)
    population = posterior.population(fit, variance).rescaled(table.offset, table.scale)
    rows, columns = (design.levels[side].present for side in (GENOTYPES, ENVIRONMENTS))
    trust = 1 if problem.trust is None else problem.trust
    cell_weights = trust * design.cells.table(safe_divide(posterior.weights, design.precision))
    return Prediction(
        table.offset + table.scale * fit,
        table.scale * namespace(fit).sqrt(variance + posterior.cohorts.link_variance),
        table.finite,
        design.linked & (rows.sum() == problem.extent.n) & (columns.sum() == problem.extent.p),
        sweeps_of(params),
        posterior.errors(),
        Links.of(design, posterior.cohorts, table.scale),
        Parts(population, cell_weights, design.linked & (columns > 0)),
    )


def cohort_means(
    params: Params, problem: Problem, listed: int | None
) -> tuple[PerGenotype, Float[Array, "n terms"], Float[Array, "terms terms"]]:
    """The cohorts' means alone, how each depends on the terms, and the terms' covariance.

    On a problem of NumPy arrays, nothing is compiled.
    """
    table = _Standard.of(problem, listed)
    params, design = jax.tree.map(lambda a: a.astype(problem.x.dtype), params), table.design
    cohorts = fit_cohorts(params, design, fit_additive(design, table.values), problem.years)
    unit = table.scale * design.linked
    return unit * cohorts.means, unit * loadings(design, problem.years), cohorts.covariance
