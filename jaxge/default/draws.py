"""Proper multiple imputation, from any method that gives standard errors."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Draws, Flag, Key, MaskLike, Matrix, PyTree, TableLike
from jaxge.batching.binding import Bound, Method, bind, takes, unwrapped
from jaxge.batching.devices import driver
from jaxge.core import checks
from jaxge.core.extent import Sizes
from jaxge.core.method import about
from jaxge.core.result import Status, as_result
from jaxge.default import replicas
from jaxge.default.api import as_imputed, impute, viewed
from jaxge.default.model import FittedModel, each_draw, filled
from jaxge.default.plan import Plan
from jaxge.default.prediction import ImputeResult
from jaxge.default.problem import Bounds, Limits, Problem, checked_problem
from jaxge.default.traits.api import checked_problems, impute_traits, jointly
from jaxge.errors import ArgumentError
from jaxge.mixed import truncated

_OF_THE_CELLS = ("weights", "bounds", "sizes")


class MultipleImputation(NamedTuple):
    """The result of `impute`, and completed tables drawn round it."""

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    draws: Draws


@driver
def multiple_impute(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    draws: int = 20,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    method: Method = impute,
    params: PyTree = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
    years: ArrayLike | None = None,
) -> MultipleImputation:
    """Draw completed tables that carry the uncertainty of the holes and of the model's fit.

    With the default method these are `fit(...).sample(key, draws)`. For any
    other, a new trial is simulated from a fitted model, given the same holes
    and imputed afresh, and its errors are scaled to the real standard errors. So the holes of one
    genotype move together, as do those of one environment, and the draws suit `pool`.

    Args:
        key: A random key. Draw k depends only on the key and k.
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        draws: The number of tables, at least 2.
        weights: As in `impute`.
        bounds: As in `impute`.
        method: Any JAX function `(x, observed)` whose result has `.completed` and `.std_error`. One
            other than `impute` is passed `params`, `weights` and `sizes`, if they are given.
            With `impute_traits` the arguments are that function's, and the draws are joint.
        params: As in `impute`, or those of your method.
        sizes: As in `impute`.
        censored: As in `impute`. The draws keep within the limits.
        kinship: As in `impute`.
        environment_kernel: As in `impute`.
        years: As in `impute`.

    References:
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys,
        https://doi.org/10.1002/9780470316696

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> jaxge.multiple_impute(jax.random.key(1), x, draws=4).draws.shape
        (4, 12, 5)
    """
    count, (function, options) = checks.size("draws", draws, 2), unwrapped(method)
    given: dict[str, Any] = {"weights": weights, "bounds": bounds, "params": params, "sizes": sizes}
    given |= {"censored": censored, "kinship": kinship, "environment_kernel": environment_kernel}
    given = {name: value for name, value in (given | {"years": years}).items() if value is not None}
    # What the draws must respect too is taken out of a built-in method's `partial`.
    taken = _OF_THE_CELLS if about(function) else ()
    default = function is impute or function is impute_traits
    if preset := {k: v for k, v in options.items() if default or k in taken}:
        rest = functools.partial(function, **{k: options[k] for k in options.keys() - preset})
        return multiple_impute(key, x, observed, draws=draws, method=rest, **preset | given)
    known = x, observed, weights, bounds, sizes, censored, kinship, environment_kernel, years
    if function is impute_traits:
        problems = checked_problems(*known)
        plan, key = Plan.of_traits(problems), checks.key(key)
        result, drawn = jointly(plan, Problem.stacked(problems), params, key, count)
        return MultipleImputation(*result[:5], drawn)
    problem = checked_problem(*known)
    if function is impute:
        return viewed(_with_draws, Plan.of(problem), problem, params, key, count)
    for name in given.keys() - {"params", *_OF_THE_CELLS}:
        raise ArgumentError(f"{name} needs method=jaxge.impute")
    if sizes is not None and not takes(method, "sizes"):
        raise ArgumentError("sizes needs a method that has such an argument")
    given.pop("bounds", None)
    bound = bind(method, given, problem.x, _with_errors)
    return _draw_by(bound, problem, key, count, problem.has_bounds)


def _with_draws(model: FittedModel, draws: Draws) -> MultipleImputation:
    return MultipleImputation(*as_imputed(model), draws)


def _with_errors(result: Any) -> ImputeResult:
    if getattr(result, "std_error", None) is None:
        raise ArgumentError(
            "method must return something with .completed and .std_error, as jaxge.impute does"
        )
    common = as_result(result)
    return ImputeResult(*common, jnp.broadcast_to(result.std_error, common.completed.shape))


@compiled("count", "bounded")
def _draw_by(
    method: Bound, problem: Problem, key: Key, count: int, bounded: bool
) -> MultipleImputation:
    """Draws from any method. A draw whose replica it cannot impute has NaN in its holes."""
    x, observed = problem.x, problem.extent.only(problem.observed)
    problem = problem._replace(observed=observed)
    result = method(jnp.where(observed, x, jnp.nan), observed)

    def again(table: Matrix) -> tuple[Matrix, Matrix]:
        found = method(jnp.where(observed, table, jnp.nan), observed)
        return found.completed, found.std_error

    replica = replicas.errors(again, result.completed, result.std_error, problem, at_its_level=True)

    normal = result.completed, result.std_error

    def into_holes(values: Matrix) -> Matrix:
        return filled(
            jnp.where(problem.holes, result.completed.astype(x.dtype), x),
            problem.holes,
            values,
            problem.bounds,
        )

    def one(key: Key) -> Matrix:
        drawn = result.completed + result.std_error * replica(key)
        return into_holes(
            truncated.moved_within(drawn, *normal, problem.bounds) if bounded else drawn
        )

    mean, std_error = truncated.within(*normal, problem.bounds) if bounded else normal
    draws, std_error = each_draw(one, key, count, x.size), jnp.where(problem.holes, std_error, 0)
    sound = (
        (jnp.isfinite(draws) | ~problem.extent.inside(x)).all()
        & (std_error >= 0).all()
        & jnp.less(*problem.bounds).all()
    )
    return MultipleImputation(
        into_holes(mean),
        result.iterations,
        result.converged & sound,
        jnp.where(sound, result.status, Status.NON_FINITE).astype(jnp.int32),
        std_error.astype(x.dtype),
        draws,
    )
