"""An approach for soft-impute on a large table, whose fit is carried as two factors, A B'.

Soft-impute's fixed point minimises half the squared residuals R of the observed cells, plus half
the penalty times |A|^2 + |B|^2. A sweep takes each factor in turn by

    A += (R B - penalty A) (B'B + penalty I)^-1

so on a sparse table its work follows the observed cells.

References:
    Hastie, Mazumder, Lee and Zadeh (2015), Journal of Machine Learning Research 16, 3367-3402.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import safe_divide, safe_sqrt
from jaxge.arrays.pool import repeat
from jaxge.arrays.products import table_sum
from jaxge.arrays.shapes import Mask, Matrix, PerLane, PyTree, Scalar, Tables
from jaxge.core import checks
from jaxge.core.approach import Approach
from jaxge.core.momentum import with_momentum
from jaxge.core.solver import Budget, Solver, State, Step, sweeping
from jaxge.core.table import StandardTable
from jaxge.kernels.cells import Cells, cells_of, gram, list_length
from jaxge.kernels.definite import inverse_and_logdet
from jaxge.kernels.eigen import eigh, eigvalsh
from jaxge.kernels.sweeps.carried import MOST_VECTORS

Factors = tuple[Float[Array, "n k *lanes"], Float[Array, "p k *lanes"]]
# The widths on offer, each a program of its own. A run that uses all of one goes on to the next.
_WIDTHS = (24, 56, 128, 320)
# A term that is not yet needed starts at this share of the penalty, so that it can still grow.
_SEED = 1e-3


@dataclass(frozen=True)
class Factored:
    """The `approach`.

    Attributes:
        problem: `(table, options) -> (column means, penalty)`, in standard units.
        listed: The length of a list that holds the observed cells, if they are few.
    """

    problem: Callable[..., tuple[Tables, PerLane]]
    listed: int | None

    def __call__(
        self, start: Step, table: StandardTable, options: PyTree, budget: Budget
    ) -> Approach:
        """One step that goes all the way. The exact step then finds any term that it lacks."""
        means, penalty = self.problem(table, options)
        z = jnp.where(table.observed, table.values - means, 0)
        # Without a penalty the factors are not determined.
        budget = budget.only(penalty > 0)

        def whole_way(state: State) -> State:
            given = z, table.observed, penalty, budget.bound, budget.sweeps * ~state.done
            by_lane = [jnp.moveaxis(a, -1, 0) for a in given]
            fit, sweeps = lax.map(lambda lane: self._fitted(*lane), by_lane)
            fit, done = jnp.moveaxis(fit, 0, -1), jnp.ones_like(state.done)
            return state._replace(
                point=fit, iterations=sweeps, distance=table_sum(0 * fit), done=done
            )

        return Approach(Solver(State.at(z, (), budget), whole_way), lambda fit: means + fit)

    def _fitted(
        self, z: Matrix, observed: Mask, penalty: Scalar, bound: Scalar, most: Array
    ) -> tuple[Matrix, Array]:
        if z.shape[1] > z.shape[0]:
            fit, sweeps = self._fitted(z.T, observed.T, penalty, bound, most)
            return fit.T, sweeps
        cells = cells_of(observed, self.listed)
        values = cells.taken(z)
        seen = cells.taken(observed).astype(z.dtype)
        squares, vectors = eigh(gram(cells, values, jnp.ones(len(z), z.dtype), 1))
        d = safe_sqrt(squares)

        def at_width(k: int, left: Array) -> tuple[Matrix, Array, Array]:
            roots = jnp.sqrt(jnp.maximum(d[:k] - penalty, _SEED * penalty))
            a = cells.sums(values, vectors[:, :k], 0) * safe_divide(roots, d[:k])
            sweep = functools.partial(_sweep, cells, values, seen, penalty)
            budget = Budget(bound, left, jnp.inf)
            solver = sweeping(sweep, (a, vectors[:, :k] * roots), (), budget)
            start, step = with_momentum(solver, budget, jnp.inf)
            end = repeat(step, start)
            (a, b), sweeps = end.point, end.iterations
            return a @ b.T, sweeps, eigvalsh(b.T @ b)[-1] > _SEED * penalty

        widths = sorted({min(k, len(d)) for k in _WIDTHS})
        runs = [functools.partial(at_width, k) for k in widths]

        def widen(state: tuple[Array, ...]) -> tuple[Array, ...]:
            choice, _, spent, _ = state
            fit, sweeps, all_used = lax.switch(choice, runs, most - spent)
            # A wider run starts afresh, so it needs about as many sweeps again.
            again = all_used & (choice + 1 < len(widths)) & (spent + 3 * sweeps < most)
            return choice + 1, fit, spent + sweeps, again

        # The answer seldom has more than half as many terms as the table with empty holes.
        first = sum(d[min(2 * k, len(d) - 1)] > penalty for k in widths[:-1]) + jnp.int32(0)
        state: tuple[Array, ...] = first, z, jnp.int32(0), most > 0
        _, fit, sweeps, _ = lax.while_loop(lambda state: state[3], widen, state)
        return fit, sweeps


def factored(problem: Callable[..., tuple[Tables, PerLane]], observed: Mask) -> Factored | None:
    """The approach for a table with too many vectors to carry. A traced mask is not listed."""
    if min(observed.shape) <= MOST_VECTORS:
        return None
    return Factored(
        problem, list_length(jax.device_get(observed)) if checks.known(observed) else None
    )


def _sweep(
    cells: Cells, values: Array, seen: Array, penalty: Scalar, factors: Factors, memo: PyTree
) -> Step:
    """Both factors in turn, and a bound on how far any cell of their product moved."""
    new, distance = list(factors), jnp.zeros_like(penalty)
    for side in (0, 1):
        own, other = new[side], new[1 - side]
        residuals = values - seen * cells.products(own.T, other.T, side)
        curvature = other.T @ other + penalty * jnp.eye(own.shape[1], dtype=own.dtype)
        slope = cells.sums(residuals, other, side) - penalty * own
        move = slope @ inverse_and_logdet(curvature)[0]
        new[side] = own + move
        distance += jnp.sqrt(jnp.square(move).sum(1).max() * jnp.square(other).sum(1).max())
    return Step((new[0], new[1]), memo, distance)
