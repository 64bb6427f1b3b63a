"""Polyak's heavy ball, set from the rate at which the sweeps are seen to settle.

With f_k the result of a sweep from y_k, the next starts from

    y_(k+1) = y_k + alpha (f_k - y_k) + beta (y_k - y_(k-1))

Near a fixed point, an error that plain sweeps shrink by the ratio rho then shrinks by r, where

    alpha (1 - rho) = 1 + beta - r - beta / r

So an observed r gives the slowest rho. With g = sqrt(1 - rho), and h the same for the quickest,
the best choice is alpha = 4 / (h + g)^2 and beta = ((h - g) / (h + g))^2. A fixed point that repels
the plain sweeps repels these too. It suits the sweeps of EM, whose ratios all lie between 0 and 1.

A sweep with momentum goes as far as `speed` plain ones would, where

    speed_(k+1) = alpha + beta speed_k / r
"""

import jax
import jax.numpy as jnp

from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.products import computed_once
from jaxge.arrays.shapes import PerLane
from jaxge.core.solver import Budget, Solver, State, with_retreat

# The greatest rho that is believed, and the least that is allowed for.
_SLOWEST, _QUICKEST = 0.9995, -0.05
# A move that grows by more than this shows that the ball has overshot.
_SURPRISE = 1.1


def with_momentum(solver: Solver, budget: Budget, near: PerLane | float) -> Solver:
    """Push on after each sweep whose distance is below `near`."""

    def step(state: State) -> State:
        new, (push, alpha, beta, speed) = solver.step(state), state.kept["momentum"]
        seen = safe_divide(new.distance, state.distance)
        # Below sqrt(beta) the roots are complex, and say only that beta is ample.
        r = jnp.clip(seen, jnp.sqrt(beta), 1)
        rho = 1 - (1 + beta - r - safe_divide(beta, r)) / alpha
        g, h = jnp.sqrt(1 - jnp.minimum(rho, _SLOWEST)), (1 - _QUICKEST) ** 0.5
        wanted = (seen > 0) & (seen < _SURPRISE) & (new.distance < near) & ~new.done
        pace = jnp.where(wanted, 4 / (h + g) ** 2, 1), wanted * ((h - g) / (h + g)) ** 2
        alpha, beta = computed_once(pace)
        speed = alpha + beta * speed / jnp.maximum(seen, 0.5)
        push = jax.tree.map(
            lambda f, y, last: alpha * (f - y) + beta * last, new.point, state.point, push
        )
        ahead = jax.tree.map(jnp.add, state.point, push)
        new = new._replace(point=ahead, clock=new.clock + speed - 1)
        return new.keeping(momentum=(push, alpha, beta, speed))

    zero = jnp.zeros_like(budget.bound)
    at_rest = jax.tree.map(jnp.zeros_like, solver.start.point), zero + 1, zero, zero
    return with_retreat(Solver(solver.start.keeping(momentum=at_rest), step), budget)
