"""The stage for holes whose values are known to lie between limits."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Flag, Key, Mask, Matrix, Scalar
from jaxge.core.loop import finite_table
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem, crossed
from jaxge.kernels.cells import Cells, PerCell, cells_of
from jaxge.mixed.censored import Censored, fit_censored

# Stands in for an infinite limit, in standard deviations; one this far out is as good as none.
_NO_LIMIT = 1e4
# A cell whose limits tell nothing keeps this weight, and so still links its row and column.
_LEAST_WEIGHT = 1e-4


class CensoredCells:
    """The fit of `fit_censored` to a problem's censored holes, in the trait's units.

    Attributes:
        as_observed: The problem in which they count as observed, at their expectations. A cell's
            weight is the square of the share of its variance that its limits removed.
    """

    def __init__(self, problem: Problem, listed: int | None) -> None:
        xp = namespace(problem.x)
        assert problem.limits
        x, limits, (weights, valid) = problem.x, problem.limits, problem.relative_weights()
        self.censored = problem.holes & (xp.isfinite(limits[0]) | xp.isfinite(limits[1]))
        bounds = tuple(xp.asarray(side, x.dtype) for side in problem.bounds)
        self.valid = valid & ~problem.extent.only(crossed(limits, bounds)).any()
        self.limits = tuple(xp.clip(limit, *bounds) for limit in limits)
        self.units = units = finite_table(x, weights > 0, moving=True)[0]
        self.used = problem.observed | self.censored
        self.cells = cells = cells_of(self.used, listed)
        censored = cells.taken(self.censored)

        def standard(limit: PerCell, none: float) -> PerCell:
            given = xp.isfinite(limit) & censored
            return xp.where(given, (xp.where(given, limit, 0) - units.offset) / units.scale, none)

        lower, upper = map(cells.taken, self.limits)
        self.standard = standard(lower, -_NO_LIMIT), standard(upper, _NO_LIMIT)
        known = cells.taken(units.values), cells.taken(weights), censored
        self.fit = fit_censored(*known, *self.standard, cells=cells)
        self.mean = _restored(cells, self.fit.mean, self.limits, units[2:])
        trust = cells.table(xp.maximum(self.fit.certainty, 0) ** 2 + _LEAST_WEIGHT)
        self.as_observed = problem._replace(
            x=xp.where(self.censored, self.mean, x),
            observed=self.used,
            weights=xp.where(self.censored, trust, weights),
            limits=None,
        )

    def stand_ins(self) -> tuple[Matrix, Matrix]:
        """Tables of `Censored.stand_ins`: the values, and their errors' variances."""
        values, variances = map(self.cells.table, self.fit.stand_ins())
        return self.units.offset + self.units.scale * values, self.units.scale**2 * variances

    def overlay(self) -> Partial:
        """A function that puts the censored cells' own means and errors into a `Prediction`."""
        std_error = self.units.scale * jnp.sqrt(self.fit.variance + jnp.finfo(self.mean.dtype).tiny)
        known = self.fit, self.used, self.censored, self.standard, self.limits, self.units[2:]
        tables = self.censored, self.mean, self.cells.table(std_error)
        return Partial(_overlaid, *tables, self.valid, Partial(_drawn_into, *known))


def _overlaid(
    censored: Mask, mean: Matrix, std_error: Matrix, valid: Flag, draw: Partial, found: Prediction
) -> Prediction:
    return found._replace(
        fit=jnp.where(censored, mean, found.fit),
        std_error=jnp.where(censored, std_error, found.std_error),
        finite=found.finite & valid,
        limited=censored,
        between_limits=draw,
    )


def _restored(cells: Cells, values: PerCell, limits: tuple, units: tuple) -> Matrix:
    table = units[0] + units[1] * cells.table(values)
    return namespace(table).clip(table, *limits)


def _drawn_into(
    fit: Censored,
    used: Mask,
    censored: Mask,
    standard: tuple[PerCell, PerCell],
    limits: tuple[Matrix, Matrix],
    units: tuple[Scalar, Scalar],
    key: Key,
    table: Matrix,
) -> Matrix:
    """`table`, with the censored cells drawn at random between their limits."""
    cells = cells_of(used, len(fit.mean) if fit.mean.ndim == 1 else None)
    drawn = fit.draw(jax.random.fold_in(key, 1), cells, *standard)
    return jnp.where(censored, _restored(cells, drawn, limits, units), table)
