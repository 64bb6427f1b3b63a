"""`impute_traits`: the default method for several traits of one trial."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import compiled_sooner, numerics, safe_divide
from jaxge.arrays.shapes import Key
from jaxge.core import checks
from jaxge.core.extent import Sizes
from jaxge.default import storage
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.problem import Problem, checked_problem
from jaxge.default.traits.joint import TraitsResult, drawn_jointly, fit_jointly
from jaxge.errors import ArgumentError

# The regressions' work grows as the fourth power of the number of traits.
MOST_TRAITS = 40


def impute_traits(
    x: Float[ArrayLike, "traits n p"],
    observed: Bool[ArrayLike, "*traits n p"] | None = None,
    *,
    weights: Float[ArrayLike, "*traits n p"] | None = None,
    bounds: tuple[Any, Any] | None = None,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: tuple[Any, Any] | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
    years: ArrayLike | None = None,
) -> TraitsResult:
    """Complete the tables of several traits together, and give each hole a standard error.

    Each trait is fitted as by `impute`, then regressed on the others' genotype means and on what
    they show in the same cell, and what that leaves is fitted again:

        y_tij = sum over other traits s of (a_tsj mean_si + b_tsj (y_sij - mean_si)) + rest_tij

    The coefficients are shrunk toward one for all environments, and that toward 0. The result
    depends neither on the traits' order nor on their units, and for one trait it is `impute`'s.
    `multiple_impute(..., method=impute_traits)` gives joint draws.

    Args:
        x: Traits by genotypes by environments, for up to 40 traits; NaN marks a hole.
        observed: True where observed; one mask for each trait, or one for all.
        weights: As in `impute`; one table for each trait, or one for all.
        bounds: `(lower, upper)`. Each side is None, a number for all traits, or a sequence
            that holds for each trait what `impute` takes.
        params: As in `impute`.
        sizes: As in `impute`.
        censored: `(lower, upper)` of the holes, with sides like those of `bounds`.
        kinship: As in `impute`.
        environment_kernel: As in `impute`.
        years: As in `impute`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxge
        >>> a, b = (jaxge.synthetic_trial(jax.random.key(k), 30, 6).table for k in (0, 1))
        >>> x = jnp.stack([a, (a + b / 4).at[0, 0].set(jnp.nan)])
        >>> together, alone = jaxge.impute_traits(x, bounds=([0, None], None)), jaxge.impute(x[1])
        >>> bool(together.std_error[1, 0, 0] < alone.std_error[0, 0] / 2)
        True
    """
    problems = checked_problems(
        x, observed, weights, bounds, sizes, censored, kinship, environment_kernel, years
    )
    return jointly(Plan.of_traits(problems), Problem.stacked(problems), params)[0]


@numerics
def checked_problems(
    x: Any, observed: Any, weights: Any, bounds: Any, sizes: Any, censored: Any, *shared: Any
) -> list[Problem]:
    """One for each trait, from the arguments of `impute_traits`. The first has what they share."""
    shape = checks.real_numbers(x).shape
    if len(shape) != 3 or not shape[0] or min(shape[1:]) < 2:
        raise ArgumentError(
            "x must be traits by at least 2 genotypes by at least 2 environments, not shape "
            f"{shape}; use impute for one table, and impute_batch or jax.vmap for a stack"
        )
    check_count(shape[0])
    tables = zip(
        _tables("observed", observed, shape), _tables("weights", weights, shape), strict=True
    )
    pairs = zip(
        _pairs("bounds", bounds, shape[0]), _pairs("censored", censored, shape[0]), strict=True
    )
    return [
        checked_problem(x[t], *own, ends, sizes, limits, *(() if t else shared))
        for t, (own, (ends, limits)) in enumerate(zip(tables, pairs, strict=True))
    ]


def check_count(traits: int) -> None:
    """Refuse more traits than the joint fit takes."""
    if traits > MOST_TRAITS:
        raise ArgumentError(
            f"{traits:,} traits are past the limit of {MOST_TRAITS} for a joint fit; leave some "
            "out, or impute them separately. In an array, the traits are the first axis"
        )


def _tables(name: str, given: Any, shape: tuple[int, ...]) -> Sequence[Any]:
    found = None if given is None else np.shape(checks.gathered(given))
    if found not in (None, shape, shape[1:]):
        raise ArgumentError(f"{name} must have the shape {shape} or {shape[1:]}, not {found}")
    return [given[t] if found == shape else given for t in range(shape[0])]


def _pairs(name: str, pair: Any, traits: int) -> Sequence[Any]:
    """Each trait's `(lower, upper)`. What is no pair is left for `impute`'s own check."""
    if not hasattr(pair, "__len__") or len(pair) != 2:
        return [pair] * traits

    def each(side: Any) -> list[Any]:
        if not isinstance(side, list | tuple) and np.ndim(side) == 0:
            return [side] * traits
        if len(side) != traits:
            raise ArgumentError(
                f"each side of {name} must be None, a number, or have an entry for each of the "
                f"{traits} traits, not {len(side)}"
            )
        return [a.reshape(()) if getattr(a, "size", 0) == 1 else a for a in side]

    return list(zip(*map(each, pair), strict=True))


def jointly(
    plan: Plan,
    problem: Problem,
    params: Params | None = None,
    key: Key | None = None,
    count: int = 0,
) -> tuple[TraitsResult, Any]:
    """The result for a stacked problem; and so many draws, or None."""
    return _jointly(plan, problem, storage.chosen(params), key, count)


@compiled_sooner("plan", "count")
def _jointly(plan: Plan, problem: Problem, params: Params, key: Any, count: int) -> tuple:
    # Squares would overflow or vanish in an extreme unit. Dividing by a power of 2 loses no digit.
    sizes = jnp.abs(jnp.where(problem.observed & jnp.isfinite(problem.x), problem.x, 0))
    largest = lax.stop_gradient(sizes).max((1, 2))
    unit = jnp.where(largest > 0, safe_divide(largest, 2 * jnp.frexp(largest)[0]), 1)
    x, bounds, limits = jax.tree.map(
        lambda a: a / unit.reshape(-1, *[1] * (a.ndim - 1)),
        (problem.x, problem.bounds, problem.limits),
    )
    problem, unit = problem._replace(x=x, bounds=bounds, limits=limits), unit[:, None, None]
    fit = fit_jointly(plan, problem, params)
    tables = {
        name: unit * getattr(fit.result, name) for name in ("completed", "std_error", "differences")
    }
    draws = unit * drawn_jointly(fit, problem, plan.bounded, key, count) if count else None
    return fit.result._replace(**tables), draws
