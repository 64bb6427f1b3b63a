"""The way into the loop: from a method's arguments to its result."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays import tuning
from jaxge.arrays.numerics import bare_call, compiled, compiled_sooner
from jaxge.arrays.shapes import Mask, Matrix, Number, PyTree
from jaxge.core.closures import as_dtype
from jaxge.core.derivative import differentiable_run
from jaxge.core.extent import Extent
from jaxge.core.loop import Iteration, Outcome, Run, run_alone
from jaxge.core.result import Result, Status
from jaxge.core.stopping import Limits, Schedule, Stop

F = TypeVar("F", bound=Callable[..., Any])

# Up to this work in a sweep, in cells, optimising one run takes longer than it saves.
_BRIEF_WORK = 4000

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
    effort: int = 1,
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
        effort: The usual work of a run for each cell, over that of the quick methods.
    """
    given = iteration, stop.schedule, tall, x, observed, options, stop.limits, lowered
    if not bare_call((x, observed, options, stop.limits, lowered)):
        return _enclosed(*given)
    per_cell = min(x.shape) if iteration.may_cycle or iteration.per_row else effort
    if x.size * per_cell > _BRIEF_WORK:
        return _alone(*given)
    with tuning.brief(True):
        return _briefly(*given)


def _iterate(
    run: Callable[[Iteration, Schedule, Run], Outcome],
    iteration: Iteration,
    schedule: Schedule,
    tall: bool,
    x: Matrix,
    observed: Mask,
    options: PyTree,
    limits: Limits,
    lowered: Array | bool,
) -> tuple[Result, PyTree]:
    options, limits = as_dtype((options, limits), x.dtype)
    extent = limits.extent or Extent.of(x)
    observed, holes = extent.only(observed), extent.only(~observed)
    turn, turn_back = _turning(x.shape, extent) if tall else (lambda a: a, lambda a: a)
    if tall and extent.padded:
        limits = limits._replace(extent=Extent(extent.long, extent.short))
    outcome = run(iteration, schedule, Run(turn(x), turn(observed), options, limits))
    converged = outcome.status == Status.CONVERGED
    status = jnp.where(converged & lowered, Status.RANK_LOWERED, outcome.status)
    completed = jnp.where(holes, turn_back(outcome.filled), x)
    return Result(completed, outcome.iterations, converged, status.astype(jnp.int32)), outcome.memo


_STATIC = "iteration", "schedule", "tall"
_enclosed = compiled(*_STATIC)(functools.partial(_iterate, differentiable_run))
# A call that nothing encloses needs no rules for derivatives or batches.
_alone = compiled_sooner(*_STATIC)(functools.partial(_iterate, run_alone))
_briefly = compiled_sooner(*_STATIC, brief=True)(functools.partial(_iterate, run_alone))


def _turning(shape: tuple[int, ...], extent: Extent) -> tuple[Callable, Callable]:
    """The functions that make a table tall, and undo that. A padded one turns within its array."""
    wide, (short, long) = shape[1] > shape[0], sorted(shape)

    def by_shape(a: Array) -> Array:
        return a.T if wide else a

    def by_extent(a: Array) -> Array:
        if not extent.padded:
            return a
        # A table that is wide within a tall array lies in its leading square.
        turned = jnp.pad(a[:short].T, ((0, long - short), (0, 0)))
        return jnp.where((extent.p > extent.n) != wide, turned, a)

    return lambda a: by_extent(by_shape(a)), lambda a: by_shape(by_extent(a))


def capped(rank: Number, highest: Array | int) -> tuple[Any, Any]:
    """The rank to use, and whether that is lower than the one asked for."""
    if isinstance(rank, jax.Array) or isinstance(highest, jax.Array):
        return _capped(rank, highest)
    return min(int(rank), highest), int(rank) > highest


@compiled_sooner(brief=True)
def _capped(rank: Number, highest: Number) -> tuple[Array, Array]:
    return jnp.minimum(rank, highest), jnp.greater(rank, highest)
