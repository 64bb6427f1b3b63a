"""The way into the loop: from a method's arguments to its result."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Mask, Matrix, Number, PyTree
from jaxge.core.closures import as_dtype
from jaxge.core.derivative import differentiable_run
from jaxge.core.loop import Iteration, Problem
from jaxge.core.result import Result, Status
from jaxge.core.stopping import Limits, Schedule, Stop

F = TypeVar("F", bound=Callable[..., Any])

_pooled: weakref.WeakSet[Callable[..., Any]] = weakref.WeakSet()


def pooled(method: F) -> F:
    """Mark a method whose `vmap` already bounds its memory and refills its lanes."""
    _pooled.add(method)
    return method


def is_pooled(method: Callable[..., Any]) -> bool:
    """Whether this very function was marked. A module need not be hashable."""
    return any(method is marked for marked in _pooled)


def static() -> dict[str, bool]:
    """Metadata for a field of a method's options that is structure, not a number."""
    return {"static": True}


def iterate(
    iteration: Iteration,
    x: Matrix,
    observed: Mask,
    options: PyTree,
    stop: Stop,
    *,
    lowered: Array | bool = False,
    tall: bool = False,
) -> tuple[Result, PyTree]:
    """Run a method on one table; returns its result and its last memo.

    Args:
        iteration: The method's start and step.
        x: The table.
        observed: Its mask.
        options: A pytree of numbers, which the step receives with a lane axis.
        stop: From `stopping`.
        lowered: Whether the rank in the options is below the one asked for.
        tall: Transpose a table with more columns than rows, and its answer back.
    """
    return _iterate(iteration, stop.schedule, tall, x, observed, options, stop.limits, lowered)


@compiled("iteration", "schedule", "tall")
def _iterate(
    iteration: Iteration,
    schedule: Schedule,
    tall: bool,
    x: Matrix,
    observed: Mask,
    options: PyTree,
    limits: Limits,
    lowered: Array | bool,
) -> tuple[Result, PyTree]:
    def orient(table: Array) -> Array:
        return table.T if tall and x.shape[1] > x.shape[0] else table

    numbers = as_dtype((options, limits), x.dtype)
    problem = Problem(orient(x), orient(observed), *numbers)
    outcome = differentiable_run(iteration, schedule, problem)
    converged = outcome.status == Status.CONVERGED
    status = jnp.where(converged & lowered, Status.RANK_LOWERED, outcome.status)
    completed = jnp.where(observed, x, orient(outcome.filled))
    return Result(completed, outcome.iterations, converged, status.astype(jnp.int32)), outcome.memo


def capped(rank: Number, highest: Array | int) -> tuple[Any, Any]:
    """The rank to use, and whether that is lower than the one asked for."""
    if isinstance(rank, jax.Array) or isinstance(highest, jax.Array):
        with jax.numpy_dtype_promotion("standard"):
            return jnp.minimum(rank, highest), jnp.greater(rank, highest)
    return min(int(rank), highest), int(rank) > highest
