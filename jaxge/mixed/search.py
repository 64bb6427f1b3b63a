"""The search for REML's variances, for any model whose covariance V is linear in them.

With V_k what variance k multiplies, and P the matrix that takes values to their weighted residuals,

    deviance = log|V| + log|X' V^-1 X| + y'Py,    slope_k = tr(P V_k) - y'P V_k P y

The first step multiplies each variance by the ratio of those two terms, which is sound from far off
(Fellner and Schall). The others are Newton's, with the average information y'P V_k P V_l P y as the
curvature. A variance that would pass its bound is held there while the others adjust, and a step
that raises the deviance is tried again at a third of its length.

References:
    Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450. https://doi.org/10.2307/2533274
    Wood and Fasiolo (2017), Biometrics 73, 1071-1081. https://doi.org/10.1111/biom.12666
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.numpy_or_jax import namespace, while_loop
from jaxge.arrays.shapes import Count, Flag, Scalar
from jaxge.kernels.definite import inverse_and_logdet

Variances = Float[Array, " variances"]
# Evaluations of the likelihood. It only guards against a search that never settles.
_MOST_STEPS = 200
# The set of variances on their bounds settles in two or three tries, unless it cycles.
_MOST_SETS = 10


class Likelihood(NamedTuple):
    """The deviance, the two terms of its slope, and the average information."""

    deviance: Scalar
    traces: Variances
    squares: Variances
    information: Float[Array, "variances variances"]


class Region(NamedTuple):
    """Where the search may go.

    Attributes:
        least: Each variance's bound.
        kept: The share of it that a step must leave; above 0 if V is singular without it.
        free: Whether it is estimated at all.
    """

    least: Variances
    kept: Variances
    free: Bool[Array, " variances"]


class Search(NamedTuple):
    """The best variances so far, and how the search goes on from them."""

    variances: Variances
    deviance: Scalar
    direction: Variances
    length: Scalar
    steps: Count
    converged: Flag


def maximise(
    likelihood: Callable[[Variances], Likelihood],
    start: Variances,
    region: Region,
    count: int,
    enough: float = 0,
) -> Search:
    """From variances of about 1, for `count` values. A relative step under `enough` ends it."""
    xp, eps = namespace(start), epsilon(start)
    # The last digits cost a third of the time, which only a small design can spare.
    tolerance = max(3 * eps**0.5, 1e-5 * (count > 5000), enough)

    def step(state: Search) -> Search:
        tried = state.variances + state.length * state.direction
        tried = xp.where(tried > 1.01 * region.least, tried, region.least)
        deviance, traces, squares, information = likelihood(tried)
        slope, lowest = traces - squares, xp.maximum(region.least, region.kept * tried) - tried
        newton = _bounded(information, slope, lowest, region.free)
        # Far from the maximum, a flat likelihood gives wild steps.
        newton /= xp.maximum(1, (newton / (10 * tried + 1)).max())
        moves = abs(newton) / (tried + 1e-3)
        settled = (moves.max() < tolerance) | (abs(slope @ newton) < 10 * eps)
        scaling = xp.maximum(region.free * tried * safe_divide(-slope, traces), lowest)
        direction = xp.where((state.steps == 0) | (slope @ newton > 0), scaling, newton)
        better = deviance <= state.deviance + 30 * eps * (abs(deviance) + count)
        steps, stuck = state.steps + 1, (state.length < 1e-6) & xp.isfinite(state.deviance)
        return jax.tree.map(
            lambda *ways: xp.where(better, *ways),
            Search(tried, deviance, direction, xp.ones_like(deviance), steps, settled),
            state._replace(length=state.length / 3, steps=steps, converged=stuck),
        )

    one = xp.ones((), start.dtype)
    first = Search(start, one * xp.inf, 0 * start, one, xp.int32(0), ~region.free.any())
    return while_loop(lambda state: ~state.converged & (state.steps < _MOST_STEPS), step, first)


def _bounded(curvature: Array, slope: Variances, lowest: Variances, free: Array) -> Variances:
    """The least of the quadratic model, among steps of at least `lowest`: by active sets."""
    xp = namespace(slope)

    def improved(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, held, _, count = state
        step = xp.where(held, lowest, 0)
        step -= solved(curvature, slope + curvature @ step, free & ~held, epsilon(slope) ** 0.5)
        now = free & xp.where(held, slope + curvature @ step > 0, step < lowest)
        return step, now, (now != held).any(), count + 1

    first: tuple[Array, ...] = (
        0 * slope,
        free & (lowest == 0) & (slope > 0),
        free.any(),
        xp.int32(0),
    )
    step = while_loop(lambda state: state[2] & (state[3] < _MOST_SETS), improved, first)[0]
    return xp.maximum(step, lowest)


def solved(curvature: Array, slope: Variances, free: Array, damping: float) -> Variances:
    """The inverse of the curvature times the slope, in the free variances."""
    xp = namespace(curvature, slope)
    diagonal = xp.where(free, damping * (abs(xp.diagonal(curvature)) + damping), 1)
    among = xp.where(xp.outer(free, free), curvature, 0) + xp.diag(diagonal)
    return inverse_and_logdet(among)[0] @ xp.where(free, slope, 0)
