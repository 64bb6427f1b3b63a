"""The default method's stages in order: limits, the screen, the table alone, and relationships."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial

from jaxge.arrays.shapes import Key, Matrix
from jaxge.default import related, replicas, storage
from jaxge.default.censored import CensoredCells
from jaxge.default.factors import stage as factors
from jaxge.default.network import stage as network
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem
from jaxge.default.screen import Scales, screened


def predict(plan: Plan, problem: Problem, params: Params) -> tuple[Prediction, Matrix]:
    """Run the stages that the plan names. Also give the relative weights that the cells had."""
    problem, way_back = prepared(plan, problem)
    return way_back(of_prepared(plan, params, problem)), problem.relative_weights()[0]


def prepared(plan: Plan, problem: Problem) -> tuple[Problem, Partial]:
    """The problem after its limits and the screen; and the way back, for its prediction."""
    problem = problem._replace(observed=problem.extent.only(problem.observed))
    censored = CensoredCells(problem, plan.listed) if plan.censored else None
    problem, scales = screened(censored.as_observed if censored else problem, plan.listed)
    return problem, Partial(_restored, scales, censored and censored.overlay())


def _restored(scales: Scales, overlay: Partial | None, found: Prediction) -> Prediction:
    return overlay(scales.restored(found)) if overlay else scales.restored(found)


def of_prepared(plan: Plan, params: Params, problem: Problem) -> Prediction:
    """From the table, and from any relationships."""
    from_table = functools.partial(_from_the_table, plan, params)
    return related.predict(problem, from_table) if plan.related else from_table(problem)


def _from_the_table(plan: Plan, params: Params, problem: Problem) -> Prediction:
    """By the model whose parameters these are."""
    if not storage.of_the_network(params):
        return factors.predict(params, problem, plan.listed)

    # A network knows only one population, so it gets what the cohorts' means leave. It has no
    # parts to show either.
    by_factors = factors.predict(storage.chosen(None), problem, plan.listed)
    links = by_factors.links
    assert links
    problem = problem._replace(x=jnp.where(problem.observed, problem.x - links.means[:, None], 0))
    rest = network.predict(params, problem)
    within = Problem(problem.x, problem.observed, problem.relative_weights()[0])
    return rest._replace(
        fit=rest.fit + links.means[:, None],
        std_error=jnp.hypot(rest.std_error, links.std_error),
        errors=Partial(_errors_of_network, params, within, *rest[:2]),
        links=links,
        parts=by_factors.parts,
    )


def _errors_of_network(
    params: Params, problem: Problem, fit: Matrix, std_error: Matrix
) -> Callable[[Key], Matrix]:
    def again(x: Matrix) -> tuple[Matrix, ...]:
        return network.predict(params, problem._replace(x=x))[:2]

    return replicas.errors(again, fit, std_error, problem, at_its_level=False)
