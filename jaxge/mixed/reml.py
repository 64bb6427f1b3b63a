"""REML for a linear mixed model with independent random terms, in NumPy or in JAX.

With fixed effects b and random terms u_k, the model is

    y = X b + sum over k of Z_k u_k + e,    u_k ~ N(0, variance_k I)
    var(e_i) = known_i + residual variance of plot i's group / weight_i
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.arrays.jax_internals import LastingJvp
from jaxge.arrays.numerics import compiled, epsilon, numerics, safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import constant, namespace, sums_by
from jaxge.arrays.shapes import Count, Flag, Scalar
from jaxge.core import checks
from jaxge.core.result import Status
from jaxge.errors import ArgumentError
from jaxge.kernels.definite import independent
from jaxge.mixed.design import Design
from jaxge.mixed.effects import effect_errors, not_comparable
from jaxge.mixed.equations import Equations, Prior, estimable_effects, factorised
from jaxge.mixed.search import Likelihood, Region, Variances, maximise, solved

PerPlot = Float[Array, " plots"]
# Each random term's variance at the start, over the residual's.
_START = 0.3


class Reml(NamedTuple):
    """A fitted mixed model.

    Attributes:
        variances: Of each random term. Exactly 0 on the boundary; NaN if it cannot be estimated.
        residual_variance: Of a plot of weight 1, beyond what is known; one for each group, if the
            design has a `residual` factor.
        effects: Of each term's levels. A fixed effect that others account for is 0.
        residuals: Each plot less its fixed and random effects; 0 where it has no value.
        error_variances: Of each effect of the term asked for; see `reml`.
        difference_variance: The mean error variance of a difference between two of its levels.
        df: The plots with values, less the rank of the fixed terms.
        iterations: Evaluations of the likelihood.
        converged: Whether the maximum was reached.
        status: A `Status` code. `NOT_ESTIMABLE` with `converged` means that some term could
            not be separated from those before it, or from the residual, and was left out; or that a
            least-squares mean is NaN, as the fixed terms are not connected.
    """

    variances: dict[str, Scalar]
    residual_variance: Float[Array, "*groups"]
    effects: dict[str, Float[Array, " levels"]]
    residuals: PerPlot
    error_variances: Float[Array, " levels"] | None
    difference_variance: Scalar | None
    df: Count
    iterations: Count
    converged: Flag
    status: Count


def reml(
    y: Float[ArrayLike, " plots"],
    design: Design,
    *,
    weights: Float[ArrayLike, " plots"] | None = None,
    known_variances: Float[ArrayLike, " plots"] | None = None,
    errors_of: str | None = None,
) -> Reml:
    """Fit `y = fixed terms + random terms + residual` by restricted maximum likelihood.

    It takes average-information steps (Gilmour, Thompson and Cullis 1995) on variances that
    may reach 0. A plain call runs in NumPy, and compiles nothing. Under a transformation the same
    code runs in JAX; its derivatives are implicit, and hold a variance of 0 there.

    Args:
        y: One value for each plot; NaN where it has none.
        design: From `mixed_design`.
        weights: Inversely proportional to the plots' residual variances.
        known_variances: Of a further error in each value, such as its squared standard error.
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
    y = checks.real_numbers(y, "y")
    if not isinstance(design, Design):
        raise TypeError("design must come from jaxge.mixed_design")
    if design.slots.shape[1:] != y.shape or y.ndim != 1:
        raise ArgumentError(
            f"y has shape {y.shape}, but the design has {design.slots.shape[-1]} plots; "
            "map over a stack of designs with jax.vmap"
        )
    relative = _per_plot("weights", weights, y)
    known = _per_plot("known_variances", known_variances, y)
    if errors_of is not None:
        checks.choice("errors_of", errors_of, [term.name for term in design.terms])
    if not all(map(checks.known, jax.tree.leaves((y, design, relative, known)))):
        return _compiled(checks.as_floats(y), design, relative, known, errors_of)
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(y.dtype, jnp.float32))
    y, design, relative, known = jax.device_get((y, design, relative, known))
    fit = fit_reml(y, design, relative, known, errors_of)
    sizes, held = np.append(fit.residual_variance, list(fit.variances.values())), np.finfo(dtype)
    if np.any((sizes > held.max) | ((sizes > 0) & (sizes < held.tiny))):
        raise ArgumentError(
            f"the variances do not fit {dtype}; rescale y, or turn on jax_enable_x64"
        )
    return jax.device_put(
        jax.tree.map(lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else a.dtype), fit)
    )


def _per_plot(name: str, values: Any, y: Any) -> Any:
    if values is not None:
        values = checks.real_numbers(values, name)
        if values.shape != y.shape:
            raise ArgumentError(f"{name} has shape {values.shape}, but y has shape {y.shape}")
    return values


def fit_reml(
    y: Any,
    design: Design,
    weights: Any = None,
    known: Any = None,
    errors_of: str | None = None,
    enough: float = 0,
) -> Reml:
    """`reml` of NumPy arrays, in float64, with NumPy's for results. `enough` is `maximise`'s."""
    with np.errstate(all="ignore"):
        return _fit(np.asarray(y, float), design, weights, known, errors_of, enough)  # type: ignore[arg-type]


class _Problem(NamedTuple):
    """The data of one fit, in units in which the variances are about 1.

    Attributes:
        y: Less a first estimate of the fixed effects; 0 in a plot without a value.
        spread: What multiplies each plot's residual variance; 0 in such a plot.
        known: The rest of its error's variance.
        design: The terms.
        fixed: The fixed effects that are estimated.
        region: Of the variances: first the random terms', then the residuals'.
    """

    y: PerPlot
    spread: PerPlot
    known: PerPlot
    design: Design
    fixed: Bool[Array, " effects"]
    region: Region

    def equations(self, variances: Variances) -> tuple[Equations, Prior]:
        xp, terms = namespace(self.y), len(self.design.order)
        noise = self.known + self.spread * variances[terms:][self.design.residual]
        # Just above 0, a term's trace can still be read from the inverse.
        prior = Prior.of(self.design, variances[:terms] + epsilon(self.y) ** 2, self.fixed)
        weights = xp.where(self.spread > 0, safe_divide(1, noise), 0)
        return factorised(self.design, weights, prior), prior

    def likelihood(self, variances: Variances) -> Likelihood:
        (equations, prior), design = self.equations(variances), self.design
        xp, weights, terms = namespace(self.y), equations.weights, len(design.order)
        effects = equations.effects(self.y[:, None])[:, 0]
        residuals = self.y - effects[design.slots].sum(0)
        squares = weights @ residuals**2 + effects @ safe_divide(effects, prior.variance)
        deviance = equations.logdet - xp.log(xp.where(weights > 0, weights, 1)).sum() + squares
        # Z_k' P Z_k is G^-1 C^-1 Z'WZ, and a plot's own entry of P is w - w^2 z' C^-1 z.
        covariances = equations.covariances()[1]
        of_terms = (covariances @ weights)[np.array([*map(design.number, design.order)], int)]
        of_plots = self.spread * weights * (1 - weights * covariances.sum(0))
        traces = xp.append(
            of_terms / (variances[:terms] + epsilon(self.y) ** 2),
            sums_by(design.residual, of_plots, len(variances) - terms),
        )
        working = _working(design, self.spread, weights * residuals)
        information = equations.projected_products(working)
        return Likelihood(deviance, traces, weights * residuals @ working, information)


def _working(design: Design, spread: PerPlot, py: PerPlot) -> Float[Array, "plots variances"]:
    """V_k P y for each variance."""
    xp, sums = namespace(py), sums_by(design.slots, py, design.sizes.effects)
    of_terms = [sums[design.slots[design.number(name)]] for name in design.order]
    groups = design.residual[:, None] == np.arange(design.residuals or 1)
    return xp.column_stack([*of_terms, groups * (spread * py)[:, None]])


def _distinct(equations: Equations, spread: PerPlot) -> Bool[Array, " variances"]:
    """The variances that can be separated from the residual's and from those before them.

    That depends on the design alone, so any values will show it.
    """
    xp, design = namespace(spread), equations.design
    probe = xp.asarray(np.random.default_rng(0).normal(size=(len(spread), 1)), spread.dtype)
    py = equations.weights * (probe - equations.fit(equations.effects(probe)))[:, 0]
    groups = design.residuals or 1
    working = xp.roll(_working(design, spread, py), groups, 1)
    sizes = equations.weights @ working**2
    # Rounding alone would otherwise give a term that the fixed ones absorb a size.
    sizes += 1e-3 * (equations.weights @ probe[:, 0] ** 2) / groups
    return xp.roll(independent(equations.projected_products(working), sizes), -groups)


def _fit(
    y: Array,
    design: Design,
    weights: Array | None,
    known: Array | None,
    errors_of: str | None,
    enough: float = 0,
) -> Reml:
    xp, eps, terms = namespace(y), epsilon(y), len(design.order)
    weights = xp.where(xp.isnan(y), 0, 1 if weights is None else weights).astype(y.dtype)
    known = xp.where(weights > 0, 0 if known is None else known, 0).astype(y.dtype)
    valid = (xp.isfinite(weights) & (weights >= 0) & (known >= 0) & ~xp.isinf(y)).all()
    seen = (weights > 0) & (known < np.inf) & valid
    y, weights, known = (xp.where(seen, a, 0) for a in (y, weights, known))
    count = seen.sum(dtype=y.dtype)
    unit, size = constant((safe_divide(weights.sum(), count), abs(y).max()))
    size = xp.where(size > 0, size, 1)
    y, weights, known = y / size, safe_divide(weights, unit), known / size / size

    # A fit at the starting variances gives the level and the scale, which are then taken out.
    fixed, spread = estimable_effects(design, weights), safe_divide(1, weights)
    df = count - fixed.sum(dtype=y.dtype)
    prior = Prior.of(design, xp.full(terms, _START, y.dtype), fixed)
    first = factorised(design, constant(weights), prior)
    level = fixed * first.effects(constant(y)[:, None])[:, 0]
    y = seen * (y - level[design.slots].sum(0))
    exact = (
        sums_by(design.residual, (seen & (known == 0)).astype(y.dtype), design.residuals or 1) > 0
    )
    typical = xp.where(exact.any(), 0, safe_divide(count, safe_divide(1, known).sum()))
    scale = constant(
        safe_sqrt(safe_divide(first.projected_products(y[:, None])[0, 0], df) + typical)
    )
    varies = scale > 30 * eps
    scale = xp.where(varies, scale, 1)

    estimable, none = _distinct(first, constant(spread)), xp.zeros(terms, y.dtype)
    # Below this a residual variance counts as 0, for its slope would be all rounding error.
    least = xp.append(none, xp.full(len(exact), eps**0.45, y.dtype))
    region = Region(least, xp.append(none, exact.astype(y.dtype) / 10), estimable & varies)
    problem = _Problem(y / scale, spread, known / scale**2, design, fixed, region)
    variances, (steps, converged) = _searched(problem, enough) if xp is np else _maximum(problem)

    equations, scale = problem.equations(variances)[0], scale * size
    effects = scale * equations.effects(problem.y[:, None])[:, 0]
    residuals = seen * (size * y - effects[design.slots].sum(0))
    effects = xp.append(effects + size * level, xp.zeros(1, y.dtype))
    by_name = {term.name: effects[at] for term, at in zip(design.terms, design.places, strict=True)}
    square = xp.where(df > 0, varies * scale**2, np.nan)
    errors = differences = None
    comparable = xp.array(True)
    if errors_of is not None:
        shares, errors, differences = effect_errors(equations, errors_of)
        if errors_of not in design.order:
            apart = not_comparable(equations, errors_of, shares) & ~xp.isnan(errors)
            errors, comparable = xp.where(apart, np.nan, errors), ~apart.any()
            differences = xp.where(comparable, differences, np.nan)
            means = by_name[errors_of] + shares @ effects[:-1]
            by_name[errors_of] = xp.where(xp.isnan(errors), np.nan, means)
        errors, differences = square * errors, square * differences
    variances = xp.where(estimable, square * (variances > least) * variances, np.nan)
    converged &= valid & (df > 0)
    status = xp.select(
        [~valid, (df <= 0) | (converged & ~(estimable.all() & comparable)), ~converged],
        [Status.NON_FINITE, Status.NOT_ESTIMABLE, Status.ITERATION_LIMIT],
        Status.CONVERGED,
    )
    return Reml(
        dict(zip(design.order, variances[:terms], strict=True)),
        unit * (variances[terms:] if design.residuals else variances[-1]),
        by_name,
        residuals,
        errors,
        differences,
        df.astype(np.int32),
        steps,
        converged,
        status.astype(np.int32),
    )


_compiled = compiled("errors_of")(_fit)


def _searched(problem: _Problem, enough: float = 0) -> tuple[Variances, tuple[Count, Flag]]:
    xp, free = namespace(problem.y), problem.region.free
    start = xp.where(np.arange(len(free)) < len(problem.design.order), _START * free, 1)
    found = maximise(
        problem.likelihood, start.astype(problem.y.dtype), problem.region, len(problem.y), enough
    )
    return found.variances, (found.steps, found.converged)


_maximum = LastingJvp(lambda problem: _searched(problem))


@_maximum.defjvp
@numerics
def _maximum_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> tuple[tuple, tuple]:
    """At the maximum the slope is 0, whatever the data."""
    (problem,), (moved,) = primals, tangents
    variances, report = _maximum(problem)

    def slope(variances: Variances, data: tuple[Array, ...]) -> Variances:
        found = _Problem(*data, *problem[3:]).likelihood(variances)  # type: ignore[call-arg,arg-type]
        return found.traces - found.squares

    pushed = jax.jvp(lambda data: slope(variances, data), (problem[:3],), (moved[:3],))[1]
    free = problem.region.free & (variances > problem.region.least)
    tangent = -solved(jax.jacfwd(slope)(variances, problem[:3]), pushed, free, damping=0)
    no_tangent = jax.tree.map(lambda a: np.zeros(a.shape, jax.dtypes.float0), report)
    return (variances, report), (tangent * jnp.where(report[1], 1, jnp.nan), no_tangent)
