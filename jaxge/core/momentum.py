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
from jaxge.arrays.shapes import LaneFlags, Number, PerLane, PyTree

# `(point, memo) -> (new point, memo, distance)`
Sweep: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree, PerLane]]

# Where there may be several fixed points, momentum waits until no hole moves by more than this, in
# sds. Unless it is asked for, it also leaves alone runs that settle more slowly than _BRISK,
# because those may have no fixed point.
NEAR, _BRISK = 0.2, 0.9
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

    def after(self, distance: PerLane, near: PerLane, convex: bool, bold: bool) -> "_Pace":
        """Once a sweep has moved this far. Only a `bold` pace hastens slow runs."""
        seen = safe_divide(distance, self.distance)
        # Below sqrt(beta) the roots are complex, and say only that beta is ample.
        r = jnp.clip(seen, jnp.sqrt(self.beta), 1)
        rho = 1 - (1 + self.beta - r - safe_divide(self.beta, r)) / self.alpha
        wanted = (seen > 0) & (seen < 1.1) & (convex | (distance < near))
        wanted &= convex | bold | (rho < _BRISK)
        g, h = jnp.sqrt(1 - jnp.minimum(rho, _SLOWEST)), (1 - _QUICKEST) ** 0.5
        alpha, beta = 4 / (h + g) ** 2, ((h - g) / (h + g)) ** 2
        return _Pace(jnp.where(wanted, alpha, 1), jnp.where(wanted, beta, 0), distance)


class Ball(NamedTuple):
    """What the next push is made from.

    Attributes:
        last: The point before this one.
        pace: Its alpha and beta.
        near: The distance below which it starts to roll.
        clock: About how many plain sweeps would have come as far.
        earlier: The point that `max_iter` plain sweeps would have reached. It is kept only for a
            bold run that is not convex, and so may be running away.
    """

    last: PyTree
    pace: _Pace
    near: PerLane
    clock: PerLane
    earlier: PyTree

    @classmethod
    def before(cls, point: PyTree, guarded: bool, near: PerLane) -> "Ball":
        """At rest at this point."""
        zero = jnp.zeros_like(near)
        return cls(point, _Pace(zero + 1, zero, zero), near, zero, point if guarded else None)

    def pushed(
        self, point: PyTree, new: PyTree, distance: PerLane, max_iter: Number, convex: bool
    ) -> tuple[PyTree, "Ball"]:
        """Where to go on from, given that a sweep took `point` to `new`."""
        guarded = self.earlier is not None
        pace = self.pace.after(distance, self.near, convex, bold=guarded)
        ahead = jax.tree.map(
            lambda f, y, last: y + pace.alpha * (f - y) + pace.beta * (y - last),
            new,
            point,
            self.last,
        )
        earlier = select(self.clock < max_iter, new, self.earlier) if guarded else None
        return ahead, Ball(
            point, pace, self.near, self.clock + pace.alpha / (1 - pace.beta), earlier
        )

    def exhausted(self, max_iter: Number) -> LaneFlags:
        """Whether the plain sweeps would long since have given up."""
        return (self.clock >= PATIENCE * max_iter) & (self.earlier is not None)

    def less_diverged(self, y: PyTree, memo: PyTree, unsettled: LaneFlags) -> tuple[PyTree, PyTree]:
        """The last point, or the earlier one where the run has not settled."""
        return y if self.earlier is None else select(unsettled, self.earlier, y), memo


class _Run(NamedTuple):
    point: PyTree
    memo: PyTree
    ball: Ball
    sweeps: Array
    done: LaneFlags


def settle(
    sweep: Sweep, ball: Ball, memo: PyTree, bound: PerLane, most: Array, convex: bool
) -> tuple[PyTree, Array, LaneFlags]:
    """Sweep from where the ball rests until the distance is within `bound`, or `most` times.

    Returns the last point, the number of sweeps, and which lanes ran out of patience.
    """

    def advance(run: _Run) -> _Run:
        new, memo, distance = sweep(run.point, run.memo)
        point, ball = run.ball.pushed(run.point, new, distance, most, convex)
        done = ~(distance > bound) | (run.sweeps + 1 >= most) | ball.exhausted(most)
        ahead = _Run(point, memo, ball, run.sweeps + 1, done)
        return ahead if done.size == 1 else select(run.done, run, ahead)

    first = _Run(ball.last, memo, ball, jnp.zeros(bound.shape, jnp.int32), most < 1)
    run = lax.while_loop(lambda run: ~run.done.all(), advance, first)
    lost = (run.ball.pace.distance > bound) & (ball.earlier is not None)
    return run.ball.less_diverged(run.point, (), lost)[0], run.sweeps, lost
