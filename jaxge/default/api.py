"""The default method: `fit`, and `impute` as a view of it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import Flag, Key, MaskLike, TableLike
from jaxge.core.extent import Sizes
from jaxge.core.method import built_in
from jaxge.default import storage
from jaxge.default.model import FittedModel, fitted, sampled
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import ImputeResult
from jaxge.default.problem import Bounds, Limits, Problem, checked_problem
from jaxge.kernels import costs

V = TypeVar("V")
# Up to this many cells, optimising takes longer than it would save in twenty runs.
_BRIEF_UP_TO = 10_000


@built_in("jaxge's own", costs.factor_sweeps, stops_early=True, revision=6)
def impute(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
    years: ArrayLike | None = None,
) -> ImputeResult:
    """Complete a table with the recommended method, and give each hole a standard error.

    It fits the means of cohorts, which keep a programme's genetic trend, and then slopes and
    factors with learned priors. The result depends neither on the order of rows and columns nor on
    the unit. An exactly additive table comes back exactly. On a sparse table the work follows the
    observed cells, unless the mask is traced.

    Without a kinship or an environment kernel, the result is continuous in the data. With either,
    rows and columns are sorted into folds, so it jumps a little where two of them change places.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: `(lower, upper)` of the values that are possible; either may be None. Each hole's
            distribution is truncated to them, and gives its value and standard error.
        params: From `train_imputer` or `load_params`; by default the shipped ones. With a
            network's, that network takes the factors' place.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.
        censored: `(lower, upper)`: each hole's true value lies between these. Either may be
            None, a number, one for each environment, or a table. A hole whose limits are both
            infinite or NaN is an ordinary one.
        kinship: A covariance between the genotypes, as from `jaxge.kinship`. Genotypes with
            no values are then predicted too.
        environment_kernel: A covariance between the environments, or a stack of them.
        years: Each environment's, as a number. Genotypes may then gain steadily with the year in
            which they were first grown.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.impute(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    problem = checked_problem(
        x, observed, weights, bounds, sizes, censored, kinship, environment_kernel, years
    )
    return viewed(as_imputed, Plan.of(problem), problem, params)


def fit(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
    years: ArrayLike | None = None,
) -> FittedModel:
    """Fit the default method, and keep the model: its parts, its density, predictions and draws.

    It takes what `impute` takes. The result is a pytree, and it and its methods work under `jit`,
    `vmap` and `grad`.

    Examples:
        >>> import jax, jaxge
        >>> table = jaxge.synthetic_trial(jax.random.key(0), 14, 5).table
        >>> model = jaxge.fit(table[:12])
        >>> model.environment_covariance.shape, model.log_prob(table[12:]).shape
        ((5, 5), (2,))
        >>> model.predict(table[12:].at[:, 0].set(float("nan"))).std_error[0] > 0
        Array([ True, False, False, False, False], dtype=bool)
    """
    problem = checked_problem(
        x, observed, weights, bounds, sizes, censored, kinship, environment_kernel, years
    )
    return viewed(_whole, Plan.of(problem), problem, params)


def _whole(model: FittedModel) -> FittedModel:
    return model


def as_imputed(model: FittedModel) -> ImputeResult:
    """The view that `impute` gives."""
    return ImputeResult(*(getattr(model, name) for name in ImputeResult._fields))


def viewed(
    view: Callable[..., V],
    plan: Plan,
    problem: Problem,
    params: Params | None = None,
    key: Key | None = None,
    count: int = 0,
    drawing: Flag | None = None,
) -> V:
    """`view(model)`, or with a count `view(model, draws)`. Only what it reads is compiled.

    `drawing` is traced. Where it is False the draws are skipped, and are zeros.
    """
    params = storage.chosen(params)
    long = count or plan.related or storage.of_the_network(params)
    run = _optimised if long or problem.x.size > _BRIEF_UP_TO else _without_optimising
    return run(view, plan, problem, params, key, count, drawing)


def _viewed(
    view: Callable[..., V],
    plan: Plan,
    problem: Problem,
    params: Params,
    key: Any,
    count: int,
    drawing: Flag | None,
) -> V:
    model = fitted(plan, problem, params)
    if not count:
        return view(model)
    draw = functools.partial(sampled, model, key, count)
    blank = functools.partial(jnp.zeros_like, model.completed, shape=(count, *problem.x.shape))
    return view(model, draw() if drawing is None else lax.cond(drawing, draw, blank))


_optimised = compiled_sooner("view", "plan", "count")(_viewed)
_without_optimising = compiled_sooner("view", "plan", "count", brief=True)(_viewed)
