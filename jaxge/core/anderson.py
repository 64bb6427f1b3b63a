"""Anderson's extrapolation of a solver's steps, guarded so that it keeps to their own path.

A step takes y_k to f_k, by the move m_k = f_k - y_k. With df and dm the last few differences
between successive f and m,

    weights = argmin |m_k - dm weights|^2,      y_(k+1) = f_k - share df weights

That alone would also find fixed points which the steps run away from. So a jump waits until they
have slowed down, must point forward, and is cut short by its `share`. One that leaves the step's
domain is taken back, and is the last.
It asks nothing of the step, so it suits Gabriel's, which oscillates, and a user's own.

References:
    Anderson (1965), Journal of the ACM 12, 547-560. https://doi.org/10.1145/321296.321305
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import computed_once, table_sum
from jaxge.arrays.shapes import LaneFlags, PerLane, Tables
from jaxge.core.solver import Budget, Solver, State, with_retreat

# The longest jump, in sds. Longer ones would more often reach another fixed point.
_LONGEST = 0.3
# A move whose squares grow this much, so one that doubles, shows that the history misleads.
_SURPRISE = 4.0


class _History(NamedTuple):
    """The last tables and their moves, newest first, and the sum of squares of the newest move."""

    fits: tuple[Tables, ...]
    moves: tuple[Tables, ...]
    size: PerLane
    trusted: PerLane  # how many of them count
    surprises: PerLane  # NaN once a jump was taken back
    jumped: LaneFlags


def with_anderson(
    solver: Solver, budget: Budget, near: PerLane, memory: int = 1, surprises: float = jnp.inf
) -> Solver:
    """Jump after each step whose distance is below `near`, until that has misled too often."""

    def step(state: State) -> State:
        new, past = solver.step(state), state.kept["history"]
        fit, sweeps = new.point, (new.iterations - state.iterations).astype(new.clock.dtype)
        move = fit - state.point
        size = table_sum(move * move)
        calm = size <= _SURPRISE * past.size
        trusted, misled = calm * (past.trusted + 1), past.surprises + (~calm & (past.size > 0))

        falls = [move - each for each in past.moves]
        weights = computed_once(_least_squares(falls, move, trusted))
        jump = functools.reduce(
            jnp.add, (w * (f - fit) for w, f in zip(weights, past.fits, strict=True))
        )
        along, length = safe_divide(table_sum(jump * move), size), table_sum(jump * jump)
        moves = jnp.sqrt(safe_divide(length, size))

        wanted = (new.distance < near) & (along > -1) & jnp.isfinite(moves)
        wanted &= (misled <= surprises) & ~new.done
        share = 1 / jnp.maximum(1, moves * sweeps * new.distance / _LONGEST)
        wanted, share = computed_once((wanted, share))
        broke = past.jumped & ~jnp.isfinite(new.distance)
        fits, misled = (fit, *past.fits[:-1]), jnp.where(broke, jnp.nan, misled)
        history = _History(fits, (move, *past.moves[:-1]), size, trusted, misled, wanted)
        ahead = new._replace(
            point=jnp.where(wanted, fit + share * jump, fit),
            clock=new.clock + jnp.where(wanted, share * sweeps * along, 0),
        )
        back = state._replace(point=past.fits[0], kept=new.kept)
        return select(broke, back, ahead).keeping(history=history)

    blank, zero = jnp.zeros_like(solver.start.point), jnp.zeros_like(budget.bound)
    empty = _History((blank,) * memory, (blank,) * memory, zero, zero, zero, zero > 0)
    return with_retreat(Solver(solver.start.keeping(history=empty), step), budget)


def _least_squares(terms: list[Tables], target: Tables, used: PerLane) -> list[Array]:
    """The weights of the first `used` terms, by elimination; 0 for the others."""
    count, ridge = len(terms), max(1e-6, 100 * float(jnp.finfo(target.dtype).eps))
    lower = [[table_sum(a * b) for b in terms[: k + 1]] for k, a in enumerate(terms)]
    a = [[lower[max(i, j)][min(i, j)] for j in range(count)] for i in range(count)]
    for k in range(count):
        a[k] = [*a[k], table_sum(terms[k] * target)]
        a[k][k] *= 1 + ridge
    for k in range(count):
        pivot = safe_divide(1, jnp.where(k < used, jnp.maximum(a[k][k], 0), 0))
        a[k] = [entry * pivot for entry in a[k]]
        for i in set(range(count)) - {k}:
            a[i] = [entry - a[i][k] * leading for entry, leading in zip(a[i], a[k], strict=True)]
    return [row[-1] for row in a]
