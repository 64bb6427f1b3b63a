"""Anderson's extrapolation of the sweeps, guarded so that it keeps to their own path.

A jump goes to the mixture of the last few sweeps whose moves cancel best. That alone would also
find fixed points which the sweeps run away from, so a jump must be short, must point forward,
and waits until the sweeps have slowed down.

References:
    Anderson (1965), Journal of the ACM 12, 547-560. https://doi.org/10.1145/321296.321305
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import computed_once, fused_max, fused_sum
from jaxge.arrays.shapes import LaneFlags, Number, PerLane, PyTree, Tables
from jaxge.core.momentum import PATIENCE

# A longer memory gained 8% or less in `experiments/benchmark.py`.
_MEMORY = 3
# In sds: the largest move from which a jump is made, and the longest jump. Larger values would save
# sweeps, at more risk of reaching another fixed point than the plain sweeps do.
_SLOW, _LONGEST = 0.05, 0.3
# A move whose squares grow this much, so one that doubles, shows that the history misleads.
_SURPRISE = 4.0


class History(NamedTuple):
    """What the next jump is made from, by Anderson's (1965) method.

    A sweep takes y_k to the table f_k, by the move m_k = f_k - y_k. With df and dm the last three
    differences between successive f and m,

        weights = argmin |m_k - dm weights|^2,      y_(k+1) = f_k - share df weights

    `share` is 1 unless the jump is too long, and 0 if the guards refuse it.

    Attributes:
        fit: The last sweep's table.
        move: Its change.
        size: The sum of that change's squares; 0 before the first sweep.
        fits: Differences between successive tables, newest first.
        moves: The same for their changes.
        products: Between those of `moves`, as rows of a lower triangle.
        surprises: How often the history was thrown away.
        clock: About how many plain sweeps would have come as far.
        earlier: The table and memo from an eighth of `max_iter` on that clock.
    """

    fit: Tables
    move: Tables
    size: PerLane
    fits: tuple[Tables, ...]
    moves: tuple[Tables, ...]
    products: tuple[tuple[PerLane, ...], ...]
    surprises: PerLane
    clock: PerLane
    earlier: tuple[Tables, PyTree]

    @classmethod
    def before(cls, y: Tables, memo: PyTree) -> "History":
        """The empty history of a run that starts at `y`."""
        blank, zero = jnp.zeros_like(y), jnp.zeros_like(y[0, 0])
        products = tuple((zero,) * (k + 1) for k in range(_MEMORY))
        return cls(
            y, blank, zero, (blank,) * _MEMORY, (blank,) * _MEMORY, products, zero, zero, (y, memo)
        )

    def exhausted(self, max_iter: Number) -> LaneFlags:
        """Whether the plain sweeps would long since have given up."""
        return self.clock >= PATIENCE * max_iter

    def less_diverged(self, y: Tables, memo: PyTree, unsettled: LaneFlags) -> tuple[Tables, PyTree]:
        """The last table and memo, or the earlier ones if an unsettled run has since grown.

        Where there is no fixed point, jumps run away faster than plain sweeps would.
        """
        wilder = fused_max(jnp.abs(y)) > fused_max(jnp.abs(self.earlier[0]))
        return select(unsettled & wilder, self.earlier, (y, memo))


def extrapolated(
    past: History, y: Tables, fit: Tables, memo: PyTree, max_iter: Number, most_surprises: float
) -> tuple[Tables, History]:
    """Where to go on from, given that a sweep took `y` to `fit`."""
    move = fit - y
    moves = (move - past.move, *past.moves[:-1])
    size, *dots = _dots((move, move), *((a, b) for a in (move, moves[0]) for b in moves))
    trusted = size <= _SURPRISE * past.size
    keep = trusted.astype(y.dtype)
    fits = (fit - past.fit, *past.fits[:-1])
    # A history is thrown away by zeroing its products, which gives its terms no weight.
    newest = [keep * each for each in dots[_MEMORY:]]
    products = (
        (newest[0],),
        *(
            (newest[k + 1] * (row[-1] > 0), *(keep * a for a in row))
            for k, row in enumerate(past.products[:-1])
        ),
    )
    weights = computed_once(_least_squares(products, dots[:_MEMORY]))
    jump = computed_once(-functools.reduce(jnp.add, map(jnp.multiply, weights, fits)))

    surprises = past.surprises + (~trusted & (past.size > 0))
    along, length = _dots((jump, move), (jump, jump))
    wanted = (fused_max(jnp.abs(move)) < _SLOW) & (along + size > 0) & (surprises <= most_surprises)
    share = jnp.minimum(1, safe_divide(_LONGEST, fused_max(jnp.abs(jump))))
    share = computed_once(jnp.where(wanted & jnp.isfinite(length), share, 0))
    progress = safe_divide(size + share * (2 * along + share * length), size)
    earlier = select(past.clock < max_iter / 8, (fit, memo), past.earlier)
    clock = past.clock + jnp.sqrt(jnp.maximum(progress, 1))
    history = History(fit, move, size, fits, moves, products, surprises, clock, earlier)
    return fit + share * jump, history


def _dots(*pairs: tuple[Tables, Tables]) -> list[PerLane]:
    """The inner product of each pair of tables."""
    return computed_once(
        [fused_sum(part, 0) for part in computed_once([fused_sum(a * b, 0) for a, b in pairs])]
    )


def _least_squares(products: tuple[tuple[PerLane, ...], ...], right: list[PerLane]) -> list[Array]:
    """The normal equations, by elimination. A term whose square is 0 gets the weight 0."""
    count = len(right)
    ridge = max(1e-6, 100 * float(jnp.finfo(right[0].dtype).eps))
    a = [[products[max(i, j)][min(i, j)] for j in range(count)] for i in range(count)]
    for k in range(count):
        a[k] = [*a[k], right[k]]
        a[k][k] *= 1 + ridge
    for k in range(count):
        pivot = safe_divide(1, jnp.maximum(a[k][k], 0))
        a[k] = [entry * pivot for entry in a[k]]
        for i in set(range(count)) - {k}:
            a[i] = [entry - a[i][k] * leading for entry, leading in zip(a[i], a[k], strict=True)]
    return [row[-1] for row in a]
