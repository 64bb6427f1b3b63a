"""Proper multiple imputation from the shrinkage methods."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import Count, Draws, Flag, Key, MaskLike, Matrix, TableLike
from jaxge.batching import chunks
from jaxge.core import checks
from jaxge.core.extent import Sizes
from jaxge.default import replicas, stages
from jaxge.default.api import impute, learned_shrinkage, stacked_shrinkage
from jaxge.default.network.layers import Params
from jaxge.default.network.storage import chosen
from jaxge.default.plan import Plan
from jaxge.default.prediction import StackedResult
from jaxge.default.problem import Bounds, Limits, Problem, checked_problem
from jaxge.errors import ArgumentError
from jaxge.methods import catalogue


class MultipleImputation(NamedTuple):
    """The result of `impute`, and completed tables drawn round it."""

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    draws: Draws


def multiple_impute(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    draws: int = 20,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    method: Callable[..., StackedResult] = impute,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
) -> MultipleImputation:
    """Draw completed tables that carry the uncertainty of the holes and of the model's fit.

    For each draw a new trial is simulated from a fitted model, given the same holes,
    and imputed afresh. Its errors, in units of its own standard errors, are added to the
    real imputation in units of the real ones. So the holes of one genotype move together,
    as do those of one environment, and the draws suit Rubin's rules (`pool`).

    Args:
        key: A random key. Draw k depends only on the key and k.
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        draws: The number of tables, at least 2. Each costs one `impute`.
        weights: As in `learned_shrinkage`.
        bounds: As in `learned_shrinkage`.
        method: `impute`, `learned_shrinkage` or `stacked_shrinkage`.
        params: The network's, as in `learned_shrinkage`.
        sizes: Of a padded table, where the network serves.
        censored: As in `impute`. The draws keep within the limits.
        kinship: As in `impute`.
        environment_kernel: As in `impute`.

    References:
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys,
        https://doi.org/10.1002/9780470316696

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> jaxge.multiple_impute(jax.random.key(1), x, draws=4).draws.shape
        (4, 12, 5)
    """
    problem = checked_problem(
        x, observed, weights, bounds, sizes, censored, kinship, environment_kernel
    )
    count = checks.size("draws", draws, 2)
    if isinstance(method, functools.partial) and set(method.keywords) == {"params"}:
        params = method.keywords["params"] if params is None else params
        method = method.func
    if not any(method is known for known in (impute, learned_shrinkage, stacked_shrinkage)):
        raise ArgumentError(
            f"method must be jaxge.impute, learned_shrinkage or stacked_shrinkage, not {method!r}"
        )
    if method is stacked_shrinkage and params is not None:
        raise ArgumentError("params is for the network; stacked_shrinkage has none")
    if method is not impute and (problem.limits or problem.has_kernels):
        raise ArgumentError("censored, kinship and environment_kernel need method=jaxge.impute")
    name = catalogue.canonical(method.__name__)
    plan = Plan.of(problem, name, own_params=params is not None, draws=True)
    return draw(plan, problem, key, count, params)


def draw(
    plan: Plan, problem: Problem, key: Key, count: int, params: Params | None = None
) -> MultipleImputation:
    """Carry a plan out, with draws."""
    return _draw(plan, problem, key, count, chosen(params))


@compiled_sooner("plan", "count")
def _draw(plan: Plan, problem: Problem, key: Key, count: int, params: Params) -> MultipleImputation:
    x, censored = problem.x, None
    if plan.method == catalogue.STACK:
        prediction, replica = replicas.of_stack(problem)
    else:
        prediction, used, censored = stages.predict(plan, problem, params, (key, count))
        if prediction.errors is None:
            replica = replicas.of_network(params, prediction, used)
    result = prediction.result(problem)

    def one(_: None, number: Count) -> Matrix:
        draw_key = jax.random.fold_in(key, number)
        errors = replica(draw_key) if prediction.errors is None else prediction.errors[:, number]
        drawn = prediction.fit + result.std_error * errors
        drawn = censored.drawn_into(draw_key, drawn) if censored else drawn
        filled = jnp.where(jnp.isnan(result.completed), jnp.nan, jnp.clip(drawn, *problem.bounds))
        return jnp.where(problem.holes, filled.astype(x.dtype), x)

    program = jax.make_jaxpr(one)(None, jnp.zeros((), int)).jaxpr
    chunk = min(chunks.fitting(x.size, program), chunks.fitting(64 * x.size))
    draws = chunks.map_batch(one, None, jnp.arange(count), chunk, None)
    return MultipleImputation(*result[:5], draws)
