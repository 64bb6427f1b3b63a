"""The loop's derivative: implicit at a fixed point, retraced for an early stop.

A sweep is y <- F(y, inputs). At a fixed point, with J the derivative of F in y and b the change of
F that the inputs' tangents make,

    dy = J dy + b = b + J b + J^2 b + ...

This Neumann series is summed term by term, with J' in reverse mode. A run that stops early has no
fixed point, so its sweeps are run again and differentiated one by one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxge.arrays import tuning
from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.lanes import any_in_batch, one_lane, select, stackwise
from jaxge.arrays.numerics import epsilon, numerics
from jaxge.arrays.pool import Task, run_pool
from jaxge.arrays.products import fused_max, fused_sum
from jaxge.arrays.shapes import LaneFlags, Matrix, PyTree, Tables
from jaxge.core import loop
from jaxge.core.closures import Closure
from jaxge.core.loop import Iteration, Outcome, Run
from jaxge.core.result import Status
from jaxge.core.stopping import Schedule

Inputs = tuple[Array, PyTree]  # the table, and the floats among the options

# Terms between two extrapolations. Each needs the last three partial sums.
_ROUND = 4
# Extrapolation is bounded, so that a series without a sum cannot seem to have settled,
# and it ends, because it can stall where the plain series cannot.
_LONGEST_JUMP = 30
_EXTRAPOLATED_TERMS = 200


@functools.partial(LastingJvp, nondiff_argnums=(0, 1))
def differentiable_run(iteration: Iteration, schedule: Schedule, given: Run) -> Outcome:
    """`loop.run`, with derivatives of every order in both modes."""
    return loop.run(iteration, schedule, given)


@differentiable_run.defjvp
@numerics
def _run_jvp(
    iteration: Iteration, schedule: Schedule, primals: tuple[Run], tangents: tuple[Run]
) -> tuple[Outcome, Outcome]:
    (given,), (moved,) = primals, tangents
    outcome = differentiable_run(iteration, schedule, given)
    if schedule.replay:
        retrace = functools.partial(_retrace, iteration, schedule, given, outcome)
        _, tangent = jax.jvp(retrace, (given.x, given.options), (moved.x, moved.options))
    else:
        tangent = _implicit(iteration, given, outcome, (moved.x, _floats(moved.options)))
    return outcome, jax.tree.map(_zero_tangent, outcome)._replace(filled=tangent)


def _zero_tangent(a: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(a.dtype, jnp.inexact)
    return jnp.zeros_like(a) if inexact else np.zeros(a.shape, jax.dtypes.float0)


def _is_float(a: Array) -> bool:
    return jnp.issubdtype(a.dtype, jnp.floating)


def _floats(options: PyTree) -> list[Array]:
    """A closure may also hold integers and keys, which have no tangent."""
    return list(filter(_is_float, jax.tree.leaves(options)))


def _with_floats(options: PyTree, floats: list[Array]) -> PyTree:
    others = iter(floats)
    return jax.tree.map(lambda a: next(others) if _is_float(a) else a, options)


def _retrace(
    iteration: Iteration,
    schedule: Schedule,
    given: Run,
    outcome: Outcome,
    x: Matrix,
    options: PyTree,
) -> Matrix:
    """The sweeps that the loop took, again, in a form that JAX can differentiate."""
    x, observed, options, extent = one_lane((x, given.observed, options, given.limits.extent))
    table, _ = loop.finite_table(x, observed, extent)
    start = iteration.start(table, options)

    def sweep(state: PyTree, live: Array) -> PyTree:
        step = iteration.step(state[0], state[1], table, options)
        return select(live, (table.fill(step.fit), lax.stop_gradient(step.memo)), state)

    @jax.checkpoint
    def advance(state: PyTree, k: Array) -> tuple[PyTree, None]:
        live = k < outcome.iterations
        return lax.cond(any_in_batch(live), sweep, lambda same, _: same, state, live), None

    first = (table.fill(start.fit), start.memo)
    (y, _), _ = lax.scan(advance, first, jnp.arange(schedule.replay))
    retraced = (outcome.iterations <= schedule.replay) & (outcome.status != Status.NON_FINITE)
    return _or_nan(retraced, (table.offset + table.scale * y)[..., 0])


def _or_nan(valid: Array, x: Array) -> Array:
    """`x`, with an undefined derivative where it is not valid."""

    def solve(_: object, b: Array) -> Array:
        return jnp.where(valid | (b == 0), b, jnp.nan)

    @jax.custom_jvp
    def same(x: Array) -> Array:
        return x

    same.defjvps(lambda t, *_: lax.custom_linear_solve(lambda v: v, t, solve, solve))
    return same(x)


class _System(NamedTuple):
    """The linear system dy = F_y dy + F_inputs d(inputs) at a fixed point y = F(y)."""

    given: Run
    outcome: Outcome
    right: tuple[Inputs, Array]


class _Series(NamedTuple):
    partial_sum: Tables
    ahead: Tables
    iterations: Array
    met: LaneFlags
    done: LaneFlags


def _implicit(iteration: Iteration, given: Run, outcome: Outcome, moved: Inputs) -> Matrix:
    """The tangent of the completed table at a fixed point, by a linear solve."""
    # The inputs' tangents ride along as unknowns. All linearisation then happens inside
    # the solve, a group at a time, and reverse mode stores only the completed tables.
    # They form one vector, because JAX cannot transpose a solve for which some part of the
    # right side is known to be zero, as it is in a second derivative.
    right, unravel = ravel_pytree((moved, jnp.zeros_like(given.x)))

    def matvec(unknown: Array) -> Array:
        inputs, filled = unravel(unknown)
        update, point = _update(iteration, *one_lane((given, outcome)))
        tangents = one_lane((inputs, filled))
        if _has_reverse_rule(given.options):
            pushed = _jvp_from_vjp(update, point)(*tangents)
        else:
            pushed = jax.jvp(update, point, tangents)[1]
        return ravel_pytree((inputs, filled - pushed[..., 0]))[0]

    def solve(transpose: bool, _: object, right: Array) -> Array:
        system = _System(given, outcome, unravel(right))
        return ravel_pytree(_solve(iteration, transpose, system))[0]

    forward, backward = (functools.partial(solve, flag) for flag in (False, True))
    return unravel(lax.custom_linear_solve(matvec, right, forward, backward))[1]


def _update(
    iteration: Iteration, group: Run, outcome: Outcome
) -> tuple[Callable[[Inputs, Tables], Tables], tuple[Inputs, Tables]]:
    """One sweep F in the data's own units, and the point at which it is fixed."""

    def update(inputs: Inputs, filled: Tables) -> Tables:
        table, _ = loop.finite_table(inputs[0], group.observed, group.limits.extent)
        y = table.fill((filled - table.offset) / table.scale)
        fit = iteration.step(y, outcome.memo, table, _with_floats(group.options, inputs[1])).fit
        return table.holes * (table.offset + table.scale * fit)

    filled = jnp.where(jnp.isfinite(outcome.filled), outcome.filled, 0)
    return update, ((group.x, _floats(group.options)), filled)


def _has_reverse_rule(options: PyTree) -> bool:
    """Whether a user's step or filter holds a `custom_vjp`, which forward mode cannot batch."""
    functions = jax.tree.leaves(options, is_leaf=lambda a: isinstance(a, Closure))
    return any(
        isinstance(a, Closure) and "custom_vjp_call" in a.program.fingerprint.primitives
        for a in functions
    )


def _jvp_from_vjp(
    update: Callable[[Inputs, Tables], Tables], point: tuple[Inputs, Tables]
) -> Callable[[Inputs, Tables], Tables]:
    """The derivative of a sweep, as the transpose of its transpose."""
    value, pullback = jax.vjp(update, *point)
    push = jax.vjp(pullback, jnp.zeros_like(value))[1]
    return lambda *tangents: push(tangents)[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(iteration: Iteration, transpose: bool, system: _System) -> PyTree:
    # A shortcut that walks only the holes has a plain step that holds a matrix per cell.
    shape = system.given.x.shape
    numbers = shape[0] * shape[1] * (min(shape) if iteration.may_cycle or iteration.per_row else 1)
    task = functools.partial(_open_series, iteration, transpose)
    return stackwise(lambda stack: run_pool(task, stack, tuning.group_width(numbers), 1))(system)


def _open_series(iteration: Iteration, transpose: bool, system: _System, unused: LaneFlags) -> Task:
    """Sum the Neumann series. Plain, it would converge as fast as the sweeps did."""
    group, outcome, (right_inputs, right) = system
    update, point = _update(iteration, group, outcome)
    if transpose:
        pullback = jax.vjp(update, *point)[1]
        source = right

        def apply(v: Tables) -> Tables:
            return pullback(v)[1]
    else:
        if _has_reverse_rule(group.options):
            push = _jvp_from_vjp(update, point)
        else:
            push = jax.linearize(update, *point)[1]
        source = right + push(right_inputs, jnp.zeros_like(right))

        def apply(v: Tables) -> Tables:
            return push(jax.tree.map(jnp.zeros_like, right_inputs), v)

    table = loop.finite_table(group.x, group.observed, group.limits.extent)[0]
    bound = jnp.clip(loop.tolerance(group.limits, table), 32 * epsilon(right), 1e-4)
    converged = outcome.status == Status.CONVERGED
    carried = (right,) if transpose else (right, right_inputs)
    idle = functools.reduce(jnp.logical_and, map(_all_zero, jax.tree.leaves(carried)))

    def add_term(_: Array, sums: tuple[Tables, Tables, Tables]) -> tuple[Tables, Tables, Tables]:
        return *sums[1:], source + apply(sums[2])

    def advance(state: _Series) -> _Series:
        older, old, new = lax.fori_loop(0, _ROUND, add_term, (state.partial_sum + state.ahead,) * 3)
        count, size = state.iterations + _ROUND, fused_max(jnp.abs(new))
        met = (fused_max(jnp.abs(new - old)) <= bound * size) & jnp.isfinite(size)
        spent = count >= jnp.maximum(4 * group.limits.max_iter, 1000)
        ahead = _extrapolation(new - old, old - older, count <= _EXTRAPOLATED_TERMS)
        return _Series(new, ahead, count, met, met | spent | ~jnp.isfinite(size))

    def finish(state: _Series) -> tuple[Inputs, Tables]:
        def guard(a: Array) -> Array:
            return jnp.where(idle, 0, jnp.where(state.met, a, jnp.nan))

        if not transpose:
            return right_inputs, guard(state.partial_sum)
        cotangents = jax.tree.map(guard, pullback(state.partial_sum)[0])
        return jax.tree.map(jnp.add, right_inputs, cotangents), guard(state.partial_sum)

    unmet = jnp.zeros_like(converged)
    count = jnp.zeros_like(outcome.iterations)
    first = _Series(source, jnp.zeros_like(source), count, unmet, idle | unused | ~converged)
    return Task(first, lambda state, repeat: repeat(advance, state), finish)


def _extrapolation(term: Tables, last: Tables, wanted: LaneFlags) -> Tables:
    """The rest of the series if it were geometric, by least squares (Anderson 1965)."""
    fall = last - term
    share = fused_sum(term * fall, 0).sum(0) / fused_sum(jnp.square(fall), 0).sum(0)
    share = jnp.where(wanted & jnp.isfinite(share), share, 0)
    return jnp.clip(share, -_LONGEST_JUMP, _LONGEST_JUMP) * term


def _all_zero(a: Array) -> LaneFlags:
    return (a == 0).all(tuple(range(a.ndim - 1)))
