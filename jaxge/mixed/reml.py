"""REML for a linear mixed model with independent random terms.

The model, with fixed effects b, random terms u_k and plot weights W, is

    y = X b + sum over k of Z_k u_k + e,    u_k ~ N(0, s2 ratio_k I),    e ~ N(0, s2 W^-1)

With V_k = Z_k Z_k', H = W^-1 + sum of ratio_k V_k, and P the matrix that takes y to its weighted
residuals, the residual variance is s2 = y'Py / df, and the ratios minimise

    deviance = log|H| + log|X' H^-1 X| + df log(y'Py)

Each step is Newton's, with the average information as its curvature. For V_0 = H and q_kl = y'P V_k
P V_l P y, that is df (q_kl - q_0k q_0l / q_00) / q_00. A ratio that would go below 0 is held there,
and a step that raises the deviance is tried again at a third of its length.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import compiled, epsilon, numerics, safe_divide
from jaxge.arrays.shapes import Count, Flag, Scalar
from jaxge.core import checks
from jaxge.core.result import Status
from jaxge.errors import ArgumentError
from jaxge.kernels.definite import independent, inverse_and_logdet
from jaxge.mixed.design import Design
from jaxge.mixed.equations import Equations, estimable_effects, factorised, in_blocks

Ratios = Float[Array, " random"]
# Evaluations of the likelihood before the status is `ITERATION_LIMIT`. It only guards against a
# search that never settles.
_MOST_STEPS = 200


class Reml(NamedTuple):
    """A fitted mixed model.

    Attributes:
        variances: Of each random term. Exactly 0 on the boundary; NaN if it cannot be estimated.
        residual_variance: Of a plot of weight 1.
        effects: Of each term's levels. A fixed effect that others account for is 0.
        residuals: Each plot less its fixed and random effects; 0 where it has no value.
        error_variances: Of each effect of the term asked for; see `reml`.
        difference_variance: The mean error variance of a difference between two of its levels.
        df: The plots with values, less the rank of the fixed terms.
        iterations: Evaluations of the likelihood.
        converged: Whether the maximum was reached.
        status: A `Status` code. `NOT_ESTIMABLE` with `converged` means that some term could
            not be told from those before it, or from the residual, and was left out.
    """

    variances: dict[str, Scalar]
    residual_variance: Scalar
    effects: dict[str, Float[Array, " levels"]]
    residuals: Float[Array, " plots"]
    error_variances: Float[Array, " levels"] | None
    difference_variance: Scalar | None
    df: Count
    iterations: Count
    converged: Flag
    status: Count


class _Problem(NamedTuple):
    """The data of one fit. `y` is in standard units, and 0 in the plots of weight 0."""

    y: Float[Array, " plots"]
    weights: Float[Array, " plots"]
    design: Design
    kept: Bool[Array, " effects"]
    df: Scalar


def reml(
    y: Float[ArrayLike, " plots"],
    design: Design,
    *,
    weights: Float[ArrayLike, " plots"] | None = None,
    errors_of: str | None = None,
) -> Reml:
    """Fit `y = fixed terms + random terms + residual` by restricted maximum likelihood.

    It takes average-information steps (Gilmour, Thompson and Cullis 1995) on variances that
    may reach 0. Derivatives in `y` and `weights` are implicit, and hold such variances there.

    Args:
        y: One value for each plot; NaN where it has none.
        design: From `mixed_design`.
        weights: Inversely proportional to the plots' residual variances.
        errors_of: A term whose error variances are wanted. A random term gets those of its
            predictions. A fixed one gets least-squares means as its `effects`, in which the
            levels of each other fixed term count equally, and the variances of those.

    References:
        Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450.
        https://doi.org/10.2307/2533274

    Examples:
        >>> import jaxge
        >>> design = jaxge.mixed_design({}, {"line": [0, 0, 1, 1, 2, 2]})
        >>> fit = jaxge.reml([1.0, 3, 4, 6, 10, 12], design)
        >>> round(float(fit.variances["line"]), 2), round(float(fit.residual_variance), 2)
        (20.0, 2.0)
    """
    y = checks.as_floats(y, "y")
    if not isinstance(design, Design):
        raise TypeError("design must come from jaxge.mixed_design")
    if design.slots.shape[1:] != y.shape or y.ndim != 1:
        raise ArgumentError(
            f"y has shape {y.shape}, but the design has {design.slots.shape[-1]} plots; "
            "map over a stack of designs with jax.vmap"
        )
    if weights is not None:
        weights = checks.as_floats(weights, "weights")
        checks.same_shape("weights", weights, y)
    if errors_of is not None:
        checks.choice("errors_of", errors_of, [term.name for term in design.terms])
    return _reml(y, design, weights, errors_of)


@compiled("errors_of")
def _reml(y: Array, design: Design, weights: Array | None, errors_of: str | None) -> Reml:
    weights = jnp.where(jnp.isnan(y), 0, 1 if weights is None else weights).astype(y.dtype)
    valid = (jnp.isfinite(weights) & (weights >= 0) & ~jnp.isinf(y)).all()
    seen = (weights > 0) & valid
    count = seen.sum(dtype=y.dtype)
    y, weights = jnp.where(seen, y, 0), jnp.where(seen, weights, 0)
    offset, unit = lax.stop_gradient(
        (safe_divide(y.sum(), count), safe_divide(weights.sum(), count))
    )
    scale = lax.stop_gradient(jnp.abs(seen * (y - offset)).max())
    scale = jnp.where(scale > 0, scale, 1)
    y, weights = seen * (y - offset) / scale, safe_divide(weights, unit)

    kept = estimable_effects(design, weights)
    problem = _Problem(y, weights, design, kept, count - kept.sum(dtype=y.dtype))
    ratios, (estimable, steps, converged) = _maximum(problem)
    equations = factorised(design, weights, ratios, kept)
    effects = equations.effects(y[:, None])[:, 0]
    residuals = seen * (y - effects[design.slots].sum(0))
    squares = jnp.maximum((weights * residuals) @ y, 0)
    variance = scale**2 * jnp.where(problem.df > 0, safe_divide(squares, problem.df), jnp.nan)

    by_name = {
        term.name: scale * effects.at[places].get(mode="fill", fill_value=0)
        for term, places in zip(design.terms, design.places, strict=True)
    }
    # Every level of the first fixed term is estimated, so it carries the mean.
    level = next(term.name for term in design.terms if not term.random)
    by_name[level] += offset * kept[design.places[design.number(level)]]
    errors = differences = None
    if errors_of is not None:
        shares, errors, differences = _errors(equations, errors_of)
        errors, differences = variance * errors, variance * differences
        if errors_of not in design.order:
            estimates = effects[design.places[design.number(errors_of)]]
            by_name[errors_of] = jnp.where(
                jnp.isnan(errors) & (problem.df > 0),
                jnp.nan,
                offset + scale * (estimates + shares @ effects),
            )
    converged &= valid & (problem.df > 0)
    status = jnp.select(
        [~valid, (problem.df <= 0) | (converged & ~estimable.all()), ~converged],
        [Status.NON_FINITE, Status.NOT_ESTIMABLE, Status.ITERATION_LIMIT],
        Status.CONVERGED,
    )
    return Reml(
        dict(zip(design.order, jnp.where(estimable, variance * ratios, jnp.nan), strict=True)),
        variance * unit,
        by_name,
        scale * residuals,
        errors,
        differences,
        problem.df.astype(jnp.int32),
        steps,
        converged,
        status.astype(jnp.int32),
    )


def _deviance(ratios: Ratios, problem: _Problem) -> tuple[Scalar, Equations]:
    """Minus twice the restricted log-likelihood, at the best residual variance."""
    equations = factorised(problem.design, problem.weights, ratios, problem.kept)
    squares = equations.project(problem.y[:, None])[:, 0] @ problem.y
    return equations.logdet + problem.df * jnp.log(squares + _floor(problem)), equations


def _floor(problem: _Problem) -> Scalar:
    """The sum of squares below which all is rounding error."""
    y = problem.y
    return epsilon(y) ** 0.75 * (y @ y) + jnp.finfo(y.dtype).tiny ** 0.25


def _information(equations: Equations, y: Float[Array, " plots"]) -> tuple[Array, Array]:
    """y'P V_k P V_l P y for the residual and each random term, and each one's size before P."""
    design = equations.design
    py = equations.project(y[:, None])[:, 0]
    sums = jnp.zeros(design.effects, y.dtype).at[design.slots].add(py)
    working = jnp.stack([y, *(sums[design.slots[design.number(name)]] for name in design.order)], 1)
    return working.T @ equations.project(working), equations.weights @ jnp.square(working)


class _Search(NamedTuple):
    ratios: Ratios
    deviance: Scalar
    direction: Ratios
    length: Scalar
    estimable: Bool[Array, " random"]
    steps: Count
    done: Flag


@LastingJvp
def _maximum(problem: _Problem) -> tuple[Ratios, tuple[Bool[Array, " random"], Count, Flag]]:
    """The variance ratios, which of them can be estimated, the steps, and whether it settled."""
    count, eps = len(problem.design.order), epsilon(problem.y)
    zeros = jnp.zeros(count, problem.y.dtype)
    if not count:
        return zeros, (zeros > 0, jnp.int32(0), jnp.array(True))
    # The last digits cost a third of the time, which only a small design can spare.
    tolerance = max(3 * eps**0.5, 1e-5 * (len(problem.y) > 5000))
    # Whether terms can be told apart depends on the design alone, so any values will show it.
    probe = np.random.default_rng(0).normal(size=len(problem.y)).astype(problem.y.dtype)

    def step(state: _Search) -> _Search:
        probing = state.steps == 0
        tried = jnp.maximum(state.ratios + state.length * state.direction, 0)
        (deviance, equations), slope = jax.value_and_grad(_deviance, has_aux=True)(tried, problem)
        gram, sizes = _information(equations, jnp.where(probing, probe, problem.y))
        # Rounding alone would otherwise give a term that the fixed ones absorb a size.
        distinct = independent(gram, sizes + 1e-3 * sizes[0])[1:]
        squares = gram[0, 0] + _floor(problem)
        curvature = (gram[1:, 1:] - jnp.outer(gram[0, 1:], gram[0, 1:]) / squares) * (
            problem.df / squares
        )
        free = state.estimable & ((tried > 0) | (slope < 0))
        direction = -_solve(curvature, slope, free, damping=eps**0.5)
        # Far from the maximum, a flat likelihood gives wild steps.
        direction /= jnp.maximum(1, (jnp.abs(direction) / (10 * tried + 1)).max())
        moves = jnp.abs(jnp.maximum(tried + direction, 0) - tried) / (tried + 1e-3)
        settled = (
            (moves.max() < tolerance)
            | (-slope @ direction < 10 * eps)
            | (gram[0, 0] < 30 * _floor(problem))
        )
        better = deviance <= state.deviance + 30 * eps * (jnp.abs(deviance) + problem.df)
        steps = state.steps + 1
        return jax.tree.map(
            lambda *ways: jnp.select([probing, better], ways[:2], ways[2]),
            state._replace(
                ratios=state.ratios * distinct,
                estimable=distinct,
                steps=steps,
                done=~distinct.any(),
            ),
            _Search(
                tried, deviance, direction, jnp.ones_like(deviance), state.estimable, steps, settled
            ),
            state._replace(length=state.length / 3, steps=steps, done=state.length < 1e-6),
        )

    one = jnp.ones((), zeros.dtype)
    first = _Search(
        zeros + 0.3, one * jnp.inf, zeros, one, zeros == 0, jnp.int32(0), jnp.array(False)
    )
    last = lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), step, first)
    return last.ratios, (last.estimable, last.steps, last.done)


@_maximum.defjvp
@numerics
def _maximum_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> tuple[tuple, tuple]:
    (problem,), (moved,) = primals, tangents
    ratios, report = _maximum(problem)
    no_tangent = jax.tree.map(lambda a: np.zeros(a.shape, jax.dtypes.float0), report)
    if not len(ratios):
        return (ratios, report), (ratios, no_tangent)

    def slope(ratios: Ratios, y: Array, weights: Array) -> Ratios:
        return jax.grad(_deviance, has_aux=True)(ratios, problem._replace(y=y, weights=weights))[0]

    given = problem.y, problem.weights
    pushed = jax.jvp(functools.partial(slope, ratios), given, (moved.y, moved.weights))[1]
    tangent = -_solve(jax.jacfwd(slope)(ratios, *given), pushed, ratios > 0, damping=0)
    return (ratios, report), (tangent * jnp.where(report[2], 1, jnp.nan), no_tangent)


def _solve(curvature: Array, slope: Ratios, free: Array, damping: float) -> Ratios:
    """A Newton step in the free ratios."""
    diagonal = jnp.where(free, damping * (jnp.abs(jnp.diagonal(curvature)) + damping), 1)
    inverse, _ = inverse_and_logdet(
        jnp.where(jnp.outer(free, free), curvature, 0) + jnp.diag(diagonal)
    )
    return inverse @ jnp.where(free, slope, 0)


def _errors(equations: Equations, name: str) -> tuple[Float[Array, " effects"], Array, Scalar]:
    """The other effects' share in a mean, each level's error variance, and that of a difference."""
    design, dtype = equations.design, equations.weights.dtype
    places = design.places[design.number(name)]
    counts = jnp.zeros(design.effects, dtype).at[design.slots].add(equations.weights)
    present = (counts > 0).astype(dtype)
    shares = jnp.zeros_like(present)
    for term, other in zip(design.terms, design.places, strict=True):
        if name not in design.order and not term.random and term.name != name:
            shares = shares.at[other].set(safe_divide(present[other], present[other].sum()))

    def variances(numbers: Array) -> Array:
        is_level = jnp.arange(design.effects)[:, None] == jnp.asarray(places).at[numbers].get(
            mode="clip"
        )
        contrasts = is_level + shares[:, None]
        solved = equations.solve(contrasts)
        used = present.at[places].get(mode="fill", fill_value=0)
        return jnp.stack(
            [
                (contrasts * solved).sum(0),
                used @ solved.at[places].get(mode="fill", fill_value=0)
                + used.sum() * (shares @ solved),
            ]
        )

    diagonal, row_sums = in_blocks(variances, len(places), len(equations.weights) + design.effects)
    used = present.at[places].get(mode="fill", fill_value=0)
    levels = used.sum()
    centred_trace = used @ diagonal - safe_divide(used @ row_sums, levels)
    differences = 2 * safe_divide(centred_trace, levels - 1)
    return shares, jnp.where(used > 0, diagonal, jnp.nan), differences
