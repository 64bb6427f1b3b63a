"""The joint fit of several traits: each alone, and then what the others leave of it."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxge.arrays.numerics import safe_divide, safe_sqrt
from jaxge.arrays.products import fused_sum
from jaxge.arrays.shapes import Key, Matrix, PyTree
from jaxge.default import stages
from jaxge.default.model import each_draw, filled
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import Prediction
from jaxge.default.problem import OF_A_TRAIT, Problem
from jaxge.default.traits.regression import Explained, Standard, error_correlations, regressed
from jaxge.kernels.definite import inverted, roots

Tables = Float[Array, "traits n p"]
# Folded into a draw's key, beyond those of `Prediction`.
_UNTESTED, _TRAITS = 10, 11


class TraitsResult(NamedTuple):
    """What `impute` gives, for each trait along the first axis.

    Attributes:
        completed: The tables with their holes filled. Where a trait was not measured in an
            environment, though another was, nothing shows its mean there, and the column is NaN.
        iterations: The sweeps of one fit.
        converged: True unless the status is `NON_FINITE` or `NOT_ESTIMABLE`.
        status: A `Status` code. A genotype or an environment needs a value in only one trait.
        std_error: For the value that would have been observed; 0 in observed cells. In a column
            of NaN it is that of `differences`.
        differences: Each cell less its environment's mean over the genotypes, in every column.
    """

    completed: Tables
    iterations: Int[Array, " traits"]
    converged: Bool[Array, " traits"]
    status: Int[Array, " traits"]
    std_error: Tables
    differences: Tables


class JointFit(NamedTuple):
    """The traits' results and predictions, relative weights, and the correlations of errors."""

    result: TraitsResult
    predictions: Prediction
    weights: Tables
    correlations: Float[Array, "traits traits"]


def each_trait(function: Callable[..., PyTree], problem: Problem, *more: PyTree) -> PyTree:
    """`function(one trait's problem, *its part of more)`, stacked."""

    def one(parts: tuple) -> PyTree:
        return function(problem._replace(**parts[0]), *parts[1:])

    return lax.map(one, ({name: getattr(problem, name) for name in OF_A_TRAIT}, *more))


def fit_jointly(plan: Plan, problem: Problem, params: Params) -> JointFit:
    """Of a problem from `Problem.stacked`. Limits and the screen are dealt with once, first."""
    screened, way_back = each_trait(lambda one: _prepared(plan, one), problem)
    screened = problem._replace(**screened)
    weights = each_trait(lambda one: one.relative_weights()[0], screened)
    if several := len(problem.x) > 1:
        predictions, correlations = _in_two_passes(plan, screened, weights, params)
    else:
        predictions = each_trait(lambda one: stages.of_prepared(plan, params, one), screened)
        correlations = jnp.ones((1, 1), problem.x.dtype)
    anywhere = (weights > 0).any(0)

    def finished(one: Problem, found: Prediction, way_back: Any, counts: Array) -> tuple:
        extent, found, used, cells = one.extent, way_back(found), counts > 0, counts.sum()
        if several:
            assert found.parts
            rows = (anywhere.any(1).sum() == extent.n) | (one.kinship is not None)
            estimable = (
                found.parts.tested.any() & (cells > 1) & rows & (anywhere.any(0).sum() == extent.p)
            )
            found = found._replace(estimable=estimable)
        # Bounds cannot cut a value whose level is unknown.
        result, unknown = found.result(one, plan.bounded), one.holes & ~used & anywhere.any(0)
        values = jnp.where(~used & anywhere.any(0), found.fit, result.completed)
        values = jnp.where(extent.inside(values), values, 0)
        differences = extent.only(values - values.sum(0) / extent.n)
        sound = jnp.isfinite(result.std_error) & used.any()
        elsewhere = _on_an_unknown_scale(found.std_error, differences, used)
        std_error = jnp.where(unknown, jnp.where(sound, elsewhere, jnp.nan), result.std_error)
        completed = jnp.where(unknown, jnp.nan, result.completed)
        differences = jnp.where(jnp.isnan(std_error), jnp.nan, differences)
        ending = result.iterations, result.converged, result.status
        return TraitsResult(completed, *ending, std_error, differences), found

    result, predictions = each_trait(finished, problem, predictions, way_back, (weights > 0).sum(1))
    return JointFit(result, predictions, weights, correlations)


def _on_an_unknown_scale(std_error: Matrix, differences: Matrix, measured: Array) -> Matrix:
    """For an environment whose sd may differ from the usual as those of the measured ones do."""
    m, sds = measured.sum(dtype=std_error.dtype), safe_sqrt(jnp.square(differences).sum(0))
    gaps = measured * (safe_divide(m * sds, (measured * sds).sum()) - 1)
    variance = (gaps @ gaps + 0.1) / jnp.maximum(m, 1)
    return safe_sqrt((1 + variance) * jnp.square(std_error) + variance * jnp.square(differences))


def _prepared(plan: Plan, problem: Problem) -> tuple[dict[str, Any], Any]:
    problem, way_back = stages.prepared(plan, problem)
    return {name: getattr(problem, name) for name in OF_A_TRAIT}, way_back


def _in_two_passes(
    plan: Plan, problem: Problem, weights: Tables, params: Params
) -> tuple[Prediction, Array]:
    """Both passes are turns of one loop, so that the fit is compiled once."""

    def fit(one: Problem, explained: Matrix, weights: Matrix) -> Prediction:
        found = stages.of_prepared(plan, params, one._replace(x=one.x - explained))
        return _beyond_its_cells(found, weights > 0, one)

    def regress(alone: Prediction) -> tuple[Explained, Array]:
        traits = lax.map(lambda a: Standard.of(*a), (problem.x, weights, problem.trust, alone))
        correlations = error_correlations(traits)
        return regressed(traits, correlations, plan.listed), correlations

    def turn(state: tuple[Explained, Array], first: Array) -> tuple[tuple, Prediction]:
        found = each_trait(fit, problem, state[0].mean, weights)
        return lax.cond(first, regress, lambda _: state, found), found

    none, count = jnp.zeros_like(problem.x), len(problem.x)
    start = Explained(none, none, none, none[:, 0, 0]), jnp.eye(count, dtype=none.dtype)
    (explained, correlations), found = lax.scan(turn, start, jnp.array([True, False]))
    alone, rest = (jax.tree.map(operator.itemgetter(k), found) for k in (0, 1))
    return jax.vmap(_combined)(alone, rest, explained, weights > 0), correlations


def _beyond_its_cells(found: Prediction, seen: Array, problem: Problem) -> Prediction:
    """With a prediction for the genotypes and the environments in which the trait has no value.

    Such a genotype is one more from the population, unless a kinship says more. Such an environment
    is one more like those that were measured.
    """
    assert found.parts
    population, fit, variance = found.parts.population, found.fit, jnp.square(found.std_error)
    total = jnp.square(population.loadings).sum(1) + population.own_variances
    if problem.kinship is None:
        tested = seen.any(1, keepdims=True)
        fit, variance = jnp.where(tested, fit, population.means), jnp.where(tested, variance, total)
    measured = seen.any(0)
    m = measured.sum(dtype=fit.dtype)
    share = safe_divide(measured, m)
    effects = ((fit - population.means) @ share)[:, None]
    # About a mean of m environments, those scatter by m - 1 and a new one by m + 1.
    scatter = safe_divide(m + 1, m - 1) * jnp.square(fit - population.means - effects)
    # One environment cannot show how much of its variance is the genotypes', so half is.
    elsewhere = jnp.where(m > 1, (variance + scatter) @ share, total @ share)
    effects /= jnp.where(m > 1, 1, 2)
    return found._replace(
        fit=jnp.where(measured, fit, population.means @ share + effects),
        std_error=safe_sqrt(jnp.where(measured, variance, elsewhere[:, None])),
    )


def _combined(alone: Prediction, rest: Prediction, explained: Explained, seen: Array) -> Prediction:
    """The regression and the rest, whose errors already hold some of the other traits' holes.

    Where those traits are holes too, this is only a second guess from the same cells, as when a
    difference of two traits is predicted from their predictions. The two are then averaged.
    """
    own, lent = jnp.square(rest.std_error), jnp.square(explained.from_holes)
    share = safe_divide((seen * own).sum(), (seen * (own + lent)).sum())
    variance = own * share * explained.inflation + lent + jnp.square(explained.from_coefficients)
    first, fit = jnp.square(alone.std_error), rest.fit + explained.mean
    back = safe_divide(lent, variance) * jnp.square(safe_divide(variance, variance + first)) * 2
    back = jnp.minimum(back, 1)
    std_error = safe_sqrt(variance + back * (first - variance))
    return rest._replace(fit=fit + back * (alone.fit - fit), std_error=std_error)


def drawn_jointly(
    fit: JointFit, problem: Problem, bounded: bool, key: Key, count: int
) -> Float[Array, "count traits n p"]:
    """Each trait's own errors, mixed in each cell so that they correlate as its holes should.

    Those are the errors' correlations, given the traits that were observed in the cell.
    """
    cells, traits = fit.weights[0].size, jnp.arange(len(fit.weights))
    keys = jax.vmap(lambda t: jax.random.fold_in(key, t))(traits)
    keys = jax.vmap(lambda k: jax.random.fold_in(k, _TRAITS))(keys)

    def own_errors(one: Problem, found: Prediction, weights: Matrix, key: Key) -> Array:
        assert found.parts
        errors, population = found.error_draws(weights), found.parts.population
        tested = weights.any(1, keepdims=True) | (one.kinship is not None)

        def draw(key: Key) -> Matrix:
            new = population.standard_rows(jax.random.fold_in(key, _UNTESTED), len(weights))
            return jnp.where(tested, safe_divide(errors(key), found.std_error), new)

        return jnp.where(found.finite, each_draw(draw, key, count, cells), 0)

    precision = inverted(fit.correlations)[0][..., None]
    identity = jnp.eye(len(traits), dtype=precision.dtype)[..., None]

    def mixed(column: tuple[Array, Array]) -> Array:
        errors, holes = column
        root = roots(inverted(jnp.where(holes[:, None] & holes, precision, identity))[0])
        root *= lax.rsqrt(fused_sum(root * root, 1, keepdims=True))
        return jnp.einsum("tsi,ski->tki", root, errors)

    errors = each_trait(own_errors, problem, fit.predictions, fit.weights, keys)
    by_column = jnp.moveaxis(errors, -1, 0), jnp.moveaxis(~problem.observed, -1, 0)
    errors = jnp.moveaxis(lax.map(mixed, by_column), 0, -1)

    def tables(
        one: Problem, found: Prediction, errors: Array, completed: Matrix, key: Key
    ) -> Array:
        def draw(errors: Matrix, number: Array) -> Matrix:
            bounds = one.bounds if bounded else None
            values = found.drawn(jax.random.fold_in(key, number), found.std_error * errors, bounds)
            return filled(completed, one.holes, values, one.bounds)

        return jax.vmap(draw)(errors, jnp.arange(count))

    drawn = each_trait(tables, problem, fit.predictions, errors, fit.result.completed, keys)
    return jnp.swapaxes(drawn, 0, 1)
