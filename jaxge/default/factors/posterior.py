"""The fitted model: every cell's mean and variance, and draws of their errors."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxge.arrays.numerics import epsilon
from jaxge.arrays.numpy_or_jax import namespace, rsqrt
from jaxge.arrays.products import fused_sum, outer
from jaxge.arrays.sampling import normal, normal_rows, split
from jaxge.arrays.shapes import Key, Matrix, PerEnvironment, Scalar
from jaxge.default.factors.additive import (
    ENVIRONMENTS,
    GENOTYPES,
    SIDES,
    Additive,
    Design,
    fit_additive,
)
from jaxge.default.factors.cohorts import Cohorts, fit_cohorts
from jaxge.default.factors.controls import Params, bounded, linear
from jaxge.default.factors.sweeps import Belief, Model, fit_factors
from jaxge.default.population import Population
from jaxge.kernels.cells import ListedCells, PerCell
from jaxge.kernels.definite import roots


class Posterior(NamedTuple):
    """The three steps' results, in the units of the table that they were given."""

    additive: Additive
    cohorts: Cohorts
    model: Model
    beliefs: tuple[Belief, Belief]
    weights: PerCell

    @classmethod
    def of(
        cls, params: Params, design: Design, y: PerCell, years: PerEnvironment | None = None
    ) -> "Posterior":
        """Fit the additive model, the cohorts and the factors to values of about 1 in size."""
        additive = fit_additive(design, y)
        cohorts = fit_cohorts(params, design, additive, years)
        model = Model.of(design, additive, cohorts)
        return cls(additive, cohorts, model, *fit_factors(params, model, additive, cohorts))

    def predicted(self, params: Params) -> tuple[Matrix, Matrix]:
        """Each cell's mean; and its variance, without `Cohorts.link_variance`.

        The mean is the model's, with a learned gain on each level's slope and factors, and a
        learned term of rank two. Factors do not carry far across a design, since no genotype shows
        how distant environments are related. So they fade with the cell's `Design.nearness`, and
        what fades is added to the variance.
        """
        xp = namespace(self.weights)
        model, fit, (rows, columns) = self.model, self.additive, self.beliefs
        levels, states = model.design.levels, [belief.state for belief in self.beliefs]
        maps = xp.concatenate([params["line_gains"], params["line_products"]], 1)
        of_rows, of_columns = (bounded(linear(maps[side], states[side]), 3) for side in SIDES)
        pooled = xp.concatenate([levels[side].mean(states[side]) for side in SIDES])
        shared = xp.exp(bounded(linear(params["all_cells"], pooled[:, None])[:, 0], 4))
        reach, kept_far, slopes_kept, variance_gain, faded_gain, factor_inflation = shared
        a, b = xp.exp(of_rows[:4] / 2), xp.exp(of_columns[:4] / 2)
        z, w = model.terms(GENOTYPES, rows.mean), model.terms(ENVIRONMENTS, columns.mean)
        row_sd, column_sd = xp.sqrt(rows.noise), xp.sqrt(columns.noise)

        slopes = _cellwise(z[:2] * a[:2], w[1::-1] * b[:2])
        # Cell by cell they take longer, but a large sparse table then has one table less to store.
        product = _cellwise if isinstance(model.design.cells, ListedCells) else lambda u, v: u.T @ v
        factors = product(z[2:] * a[2], w[2:] * b[2])
        faded = 1 / (1 + kept_far) / (1 + model.design.nearness() * (10 / reach))
        correction = (
            rows.mean[0][:, None]
            + columns.mean[0]
            + (1 - faded / (1 + slopes_kept)) * slopes
            + (1 - faded) * factors
            + _cellwise(row_sd * of_rows[4:6], column_sd * of_columns[4:6])
        )
        noise = xp.square((row_sd * a[3])[:, None] * (column_sd * b[3]))
        noise = noise * xp.exp(bounded(_cellwise(of_rows[6:], 1 + of_columns[6:]), 3))
        unexplained = faded_gain / 3 * (faded + 0.1 * factor_inflation) * xp.square(factors)
        variance = noise + variance_gain * self._variance_of_mean() + unexplained

        # With hardly any residual degrees of freedom, a small residual says nothing of the error.
        e = fit.environments - levels[ENVIRONMENTS].mean(fit.environments)
        guess = levels[GENOTYPES].mean(fit.genotypes**2) + 0.01 * levels[ENVIRONMENTS].mean(e * e)
        unit = fit.variance + xp.exp(-fit.df) / (fit.df + xp.exp(-fit.df)) * guess
        return fit.fit + fit.mean_square * rsqrt(fit.variance) * correction, unit * variance

    def population(self, fit: Matrix, variance: Matrix) -> Population:
        """Of genotypes like those in the table, from the results of `predicted`.

        With t a genotype's terms and x_j what multiplies them in environment j, the loadings are
        x_j' L, where L L' is the mean of E[t t'] over the genotypes. The variance of an
        environment's own terms is its specific variance. The learned standard errors allow for
        more than that and the noise, and the rest is the error of these estimates.
        """
        xp = namespace(fit)
        model, (rows, columns) = self.model, self.beliefs
        genotypes, sd = model.design.levels[GENOTYPES], xp.sqrt(self.additive.variance)
        z, x = model.terms(GENOTYPES, rows.mean), model.regressors(GENOTYPES, columns.mean)
        terms = xp.concatenate([z[:1] / model.units[GENOTYPES] + self.cohorts.means / sd, z[1:]])
        terms = genotypes.present * (terms - genotypes.mean(terms)[:, None])
        covariance = genotypes.mean(rows.covariance)
        scatter = terms @ terms.T / xp.maximum(genotypes.number - 1, 1) + covariance
        left = genotypes.mean(variance.T) / self.additive.variance - fused_sum(
            x * (covariance @ x), 0
        )
        noise = genotypes.mean(rows.noise) * columns.noise
        crossing = model.regressors(ENVIRONMENTS, rows.mean)
        specific = xp.tensordot(genotypes.mean(outer(crossing)), columns.covariance)
        variances = specific, noise, xp.maximum(left - specific - noise, 0)
        loadings = sd * x.T @ roots(scatter)
        return Population(genotypes.mean(fit.T), loadings, *(sd**2 * a for a in variances))

    def _variance_of_mean(self) -> Matrix:
        """The variance of each cell's mean, from that of its two levels' terms."""
        xp = namespace(self.weights)
        rows, columns = self.beliefs
        for_rows = self.model.regressors(GENOTYPES, columns.mean)
        for_columns = self.model.regressors(ENVIRONMENTS, rows.mean)
        first = xp.concatenate([rows.covariance, outer(for_columns)])
        second = xp.concatenate([outer(for_rows), columns.covariance])
        return xp.maximum(xp.tensordot(first, second, ((0, 1), (0, 1))), 0)

    def errors(self) -> Partial:
        """For `Prediction.errors`."""
        rows, columns = self.beliefs
        crossing = (self.model.regressors(side, self.beliefs[1 - side].mean) for side in SIDES)
        sides = tuple(zip((rows.covariance, columns.covariance), crossing, strict=True))
        noise = rows.noise[:, None] * columns.noise
        scale = rsqrt(noise + self._variance_of_mean() + epsilon(noise))
        return Partial(_errors, sides, namespace(self.weights).sqrt(noise), scale, self.additive.df)


def _errors(
    sides: tuple[tuple[Array, Array], ...], noise_sd: Matrix, scale: Matrix, df: Scalar
) -> Callable[[Key], Matrix]:
    """A way to draw every cell's error, with a variance of 1, from the levels' and the noise.

    The errors' common size is itself known only from `df` residuals, so each draw has its own.
    The variance of its log is twice that for normal errors, as the training trials' tails ask.
    """
    xp = namespace(scale)
    (of_rows, for_rows), (of_columns, for_columns) = ((roots(a), x) for a, x in sides)
    dtype, log_variance = scale.dtype, 4 / (df + 4)

    def draw(key: Key) -> Matrix:
        *keys, noise_key, size_key = split(key, 4)
        rows, columns = (
            fused_sum(root * normal_rows(key, root.shape[:0:-1], dtype).T, 1)
            for root, key in zip((of_rows, of_columns), keys, strict=True)
        )
        noise = noise_sd * normal_rows(noise_key, scale.shape, dtype)
        log_size = xp.sqrt(log_variance) * normal(size_key, (), dtype) - log_variance / 2
        return xp.exp(log_size / 2) * scale * (rows.T @ for_rows + for_columns.T @ columns + noise)

    return draw


def _cellwise(of_rows: Array, of_columns: Array) -> Matrix:
    """`of_rows.T @ of_columns` for a few terms, written so that no table is stored for it."""
    return functools.reduce(operator.add, map(operator.mul, of_rows[..., None], of_columns))
