"""Polyak's heavy ball, set from the rate at which the sweeps are seen to settle.

With f_k the result of a sweep from y_k, the next starts from

    y_(k+1) = y_k + alpha (f_k - y_k) + beta (y_k - y_(k-1))

Near a fixed point, an error that plain sweeps shrink by the ratio rho then shrinks by r, where

    alpha (1 - rho) = 1 + beta - r - beta / r

So an observed r gives the slowest rho. With g = sqrt(1 - rho), and h the same for the quickest,
the best choice is alpha = 4 / (h + g)^2 and beta = ((h - g) / (h + g))^2. A fixed point that repels
the plain sweeps repels these too.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.shapes import LaneFlags, PerLane, PyTree

# `(point, memo) -> (new point, memo, distance)`
Sweep: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree, PerLane]]

# Where there may be several fixed points, momentum waits until no hole moves by more than this, in
# sds. Unless it is asked for, it also leaves alone runs that settle more slowly than _BRISK,
# because those may have no fixed point.
_NEAR, _BRISK = 0.2, 0.9
# The greatest rho that is believed, and the least that is allowed for.
_SLOWEST, _QUICKEST = 0.9995, -0.05
# An accelerated run ends once it has gone as far as this many times `max_iter` plain sweeps. That
# trades slow runs that would still converge against time spent on tables with no fixed point.
PATIENCE = 8


class _Pace(NamedTuple):
    """Each lane's alpha and beta, and the distance of its last sweep."""

    alpha: PerLane
    beta: PerLane
    distance: PerLane

    def after(self, distance: PerLane, convex: bool, bold: bool) -> "_Pace":
        """Once a sweep has moved this far. Only a `bold` pace hastens slow runs."""
        seen = safe_divide(distance, self.distance)
        # Below sqrt(beta) the roots are complex, and say only that beta is ample.
        r = jnp.clip(seen, jnp.sqrt(self.beta), 1)
        rho = 1 - (1 + self.beta - r - safe_divide(self.beta, r)) / self.alpha
        wanted = (seen > 0) & (seen < 1.1) & (convex | (distance < _NEAR))
        wanted &= convex | bold | (rho < _BRISK)
        g, h = jnp.sqrt(1 - jnp.minimum(rho, _SLOWEST)), (1 - _QUICKEST) ** 0.5
        alpha, beta = 4 / (h + g) ** 2, ((h - g) / (h + g)) ** 2
        return _Pace(jnp.where(wanted, alpha, 1), jnp.where(wanted, beta, 0), distance)


class _Run(NamedTuple):
    point: PyTree
    last: PyTree
    memo: PyTree
    pace: _Pace
    sweeps: Array
    clock: PerLane
    earlier: PyTree
    done: LaneFlags


def settle(
    sweep: Sweep,
    point: PyTree,
    memo: PyTree,
    bound: PerLane,
    most: Array,
    *,
    convex: bool,
    bold: bool,
) -> tuple[PyTree, Array, LaneFlags]:
    """Sweep until the distance is within `bound`, or `most` times; in each lane.

    Returns the last result, the number of sweeps, and which lanes ran out of patience. Those get
    back the point that `most` plain sweeps would have reached, because they may be running away.
    """
    guarded = bold and not convex

    def advance(run: _Run) -> _Run:
        new, memo, distance = sweep(run.point, run.memo)
        pace = run.pace.after(distance, convex, bold)
        point = jax.tree.map(
            lambda f, y, last: y + pace.alpha * (f - y) + pace.beta * (y - last),
            new,
            run.point,
            run.last,
        )
        clock, sweeps = run.clock + pace.alpha / (1 - pace.beta), run.sweeps + 1
        earlier = select(run.clock < most, point, run.earlier) if guarded else ()
        done = ~(distance > bound) | (sweeps >= most) | (guarded & (clock >= PATIENCE * most))
        ahead = _Run(point, run.point, memo, pace, sweeps, clock, earlier, done)
        return ahead if done.size == 1 else select(run.done, run, ahead)

    zero, count = jnp.zeros_like(bound), jnp.zeros(bound.shape, jnp.int32)
    still, earlier = _Pace(zero + 1, zero, zero), point if guarded else ()
    first = _Run(point, point, memo, still, count, zero, earlier, most < 1)
    run = lax.while_loop(lambda run: ~run.done.all(), advance, first)
    lost = guarded & (run.pace.distance > bound)
    return select(lost, run.earlier, run.point) if guarded else run.point, run.sweeps, lost
