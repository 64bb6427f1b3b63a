"""What a stage predicts, and the result that is made of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool

from jaxge.arrays.numerics import safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.sampling import folded
from jaxge.arrays.shapes import Count, Flag, Key, Mask, Matrix
from jaxge.core.result import Status, checked_status
from jaxge.default.factors.links import Links
from jaxge.default.population import Population
from jaxge.default.problem import Problem
from jaxge.mixed import truncated

# Folded into a draw's key. The smaller numbers would repeat the keys that it is split into.
_LINKS = 8


class ImputeResult(NamedTuple):
    """A `Result` with standard errors.

    Attributes:
        completed: The table with its holes filled.
        iterations: The method's sweeps, or the network's layers. Their number is fixed.
        converged: True unless the status is `NON_FINITE` or `NOT_ESTIMABLE`.
        status: A `Status` code.
        std_error: For the value that would have been observed; 0 in observed cells.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix


class Parts(NamedTuple):
    """What the factor model shows of itself, and the environments whose means it can compare."""

    population: Population
    cell_weights: Matrix
    tested: Bool[Array, " p"]


class Prediction(NamedTuple):
    """Every cell's prediction in the trait's units, and what the status depends on.

    The functions are `jax.tree_util.Partial`s, so that all of it is a pytree.

    Attributes:
        errors: Makes a way to draw errors within cohorts, in units of their standard errors.
        links: From a stage that knows of cohorts.
        limited: The cells with limits, whose predictions already keep within the bounds.
        between_limits: Draws those cells into a table.
    """

    fit: Matrix
    std_error: Matrix
    finite: Flag
    estimable: Flag
    iterations: int
    errors: Callable[[], Callable[[Key], Matrix]] | None = None
    links: Links | None = None
    parts: Parts | None = None
    limited: Mask | None = None
    between_limits: Callable[[Key, Matrix], Matrix] | None = None

    @property
    def within_cohorts(self) -> Matrix:
        """The standard errors without the uncertainty of the links."""
        if self.links is None:
            return self.std_error
        return self.std_error * safe_sqrt(
            1 - safe_divide(self.links.std_error, self.std_error) ** 2
        )

    def error_draws(self, weights: Matrix) -> Callable[[Key], Matrix]:
        """A way to draw every cell's error, for the table with these relative weights."""
        assert self.errors
        assert self.links
        within, across, std_error = self.errors(), self.links.errors(weights), self.within_cohorts
        return lambda key: std_error * within(key) + across(folded(key, _LINKS))

    def drawn(self, key: Key, errors: Matrix, bounds: tuple | None) -> Matrix:
        """The predictions with these errors, moved within any bounds and limits."""
        drawn = self.fit + errors
        if bounds is not None:
            drawn = truncated.moved_within(drawn, self.fit, self.std_error, bounds)
        return self.between_limits(key, drawn) if self.between_limits else drawn

    def result(self, problem: Problem, bounded: bool) -> ImputeResult:
        """The problem's table with these predictions in its holes, and its status."""
        xp = namespace(self.fit)
        x, kept, bounds = problem.x, ~problem.holes, problem.bounds
        fit, std_error = self.fit, self.std_error
        if bounded:
            cut = truncated.within(fit, std_error, bounds)
            done: Any = False if self.limited is None else self.limited
            fit, std_error = xp.where(done, fit, cut[0]), xp.where(done, std_error, cut[1])
        sound = self.finite & (xp.isfinite(self.fit) | kept).all() & xp.less(*bounds).all()
        status = checked_status(sound, self.estimable)
        filled = xp.where(sound, xp.clip(fit, *bounds).astype(x.dtype), xp.nan)
        return ImputeResult(
            xp.where(kept, x, filled),
            xp.where(kept.all(), 0, self.iterations).astype(xp.int32),
            status == Status.CONVERGED,
            status,
            xp.where(kept, 0, xp.where(sound, std_error, xp.nan)),
        )
