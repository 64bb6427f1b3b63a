"""The stage for holes whose values are known to lie between limits."""

import jax
import jax.numpy as jnp

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key, Matrix
from jaxge.core.loop import finite_table
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem, crossed
from jaxge.default.propagation import fit_censored

# Stands in for an infinite limit, in standard deviations; one this far out is as good as none.
_NO_LIMIT = 1e4
# A cell whose limits tell nothing keeps this weight, and so still links its row and column.
_LEAST_WEIGHT = 1e-4


class CensoredCells:
    """The fit of `propagation.fit_censored` to a problem's censored holes, in the trait's units.

    Attributes:
        as_observed: The problem in which they count as observed, at their expectations. A cell's
            weight is the square of the share of its variance that its limits removed.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.limits
        x, limits, (weights, valid) = problem.x, problem.limits, problem.relative_weights()
        self.cells = problem.holes & (jnp.isfinite(limits[0]) | jnp.isfinite(limits[1]))
        bounds = tuple(jnp.asarray(side, x.dtype) for side in problem.bounds)
        self.valid = valid & ~problem.extent.only(crossed(limits, bounds)).any()
        self.limits = tuple(jnp.clip(limit, *bounds) for limit in limits)
        self.units = units = finite_table(x, weights > 0, moving=True)[0]

        def standard(limit: Matrix, none: float) -> Matrix:
            given = jnp.isfinite(limit)
            return jnp.where(given, (jnp.where(given, limit, 0) - units.offset) / units.scale, none)

        self.standard = standard(self.limits[0], -_NO_LIMIT), standard(self.limits[1], _NO_LIMIT)
        self.fit = fit_censored(units.values, weights, self.cells, *self.standard)
        self.mean = self._restored(self.fit.mean)
        trust = jnp.maximum(self.fit.certainty, 0) ** 2 + _LEAST_WEIGHT
        self.as_observed = problem._replace(
            x=jnp.where(self.cells, self.mean, x),
            observed=problem.observed | self.cells,
            weights=jnp.where(self.cells, trust, weights),
            limits=None,
        )

    def _restored(self, values: Matrix) -> Matrix:
        return jnp.clip(self.units.offset + self.units.scale * values, *self.limits)

    def into(self, prediction: Prediction) -> Prediction:
        """`prediction`, with the censored cells' own means and standard errors put in."""
        std_error = self.units.scale * jnp.sqrt(self.fit.variance + jnp.finfo(self.mean.dtype).tiny)
        return prediction._replace(
            fit=jnp.where(self.cells, self.mean, prediction.fit),
            std_error=jnp.where(self.cells, std_error, prediction.std_error),
            finite=prediction.finite & self.valid,
        )

    def drawn_into(self, key: Key, table: Matrix) -> Matrix:
        """`table`, with the censored cells drawn at random between their limits."""
        drawn = self.fit.draw(jax.random.fold_in(key, 1), *self.standard)
        return jnp.where(self.cells, self._restored(drawn), table)


@compiled()
def within_limits(problem: Problem) -> Matrix:
    """The table with only its censored holes filled, which takes no network."""
    return CensoredCells(problem).as_observed.x
