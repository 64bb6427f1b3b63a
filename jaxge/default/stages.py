"""The default method in full: limits first, then the table's own prediction, then relationships."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import Key, Matrix, PerEnvironment
from jaxge.default import related, replicas, storage
from jaxge.default.censored import CensoredCells
from jaxge.default.factors import stage as factors
from jaxge.default.network import stage as network
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import ImputeResult, Prediction
from jaxge.default.problem import Problem

# Up to this many cells, optimising takes longer than it would save in twenty runs.
_BRIEF_UP_TO = 10_000


class Stages(NamedTuple):
    """What the stages found.

    Attributes:
        prediction: Of all of them together.
        problem: That from which the ordinary holes were predicted.
        censored: The cells with limits.
        replicas: Makes a way to draw errors within cohorts, in units of their standard errors;
            None if the prediction holds those.
    """

    prediction: Prediction
    problem: Problem
    censored: CensoredCells | None
    replicas: Callable[[], Callable[[Key], Matrix]] | None


def complete(plan: Plan, problem: Problem, params: Params | None = None) -> ImputeResult:
    """Carry a plan out. Only what it names is compiled."""
    params = storage.chosen(params)
    brief = problem.x.size <= _BRIEF_UP_TO and not (plan.related or storage.of_the_network(params))
    return (_without_optimising if brief else _optimised)(plan, problem, params)


def _complete(plan: Plan, problem: Problem, params: Params) -> ImputeResult:
    return predict(plan, problem, params).prediction.result(problem, plan.bounded)


_optimised = compiled_sooner("plan")(_complete)
_without_optimising = compiled_sooner("plan", brief=True)(_complete)


def predict(
    plan: Plan, problem: Problem, params: Params, draws: tuple[Key, int] | None = None
) -> Stages:
    """Run the stages that the plan names."""
    problem = problem._replace(observed=problem.extent.only(problem.observed))
    censored = CensoredCells(problem, plan.listed) if plan.censored else None
    problem = censored.as_observed if censored else problem
    from_table, replicas = functools.partial(_from_the_table, plan, params), None
    if plan.related:
        prediction = related.predict(problem, lambda part: from_table(part)[0], draws)
    else:
        prediction, replicas = from_table(problem)
    return Stages(
        censored.into(prediction) if censored else prediction, problem, censored, replicas
    )


@compiled_sooner("plan", brief=True)
def population(plan: Plan, problem: Problem, params: Params) -> tuple[PerEnvironment, Array]:
    """The mean and the covariance of the values of a new genotype, whose relatives are unknown."""
    problem = CensoredCells(problem, plan.listed).as_observed if plan.censored else problem
    return factors.population(params, problem, plan.listed)


def _from_the_table(
    plan: Plan, params: Params, problem: Problem
) -> tuple[Prediction, Callable[[], Callable[[Key], Matrix]]]:
    """By the model whose parameters these are."""
    if not storage.of_the_network(params):
        return factors.predict(params, problem, plan.listed)

    def by_network(x: Matrix) -> Prediction:
        return network.predict(params, problem._replace(x=x))

    # A network knows only one population, so it gets what the cohorts' means leave.
    links = factors.links(storage.chosen(None), problem, plan.listed)
    rest = by_network(problem.x - links.means[:, None])
    fit, std_error = rest.fit + links.means[:, None], jnp.hypot(rest.std_error, links.std_error)
    within = problem._replace(x=problem.x - links.means[:, None])
    errors = functools.partial(
        replicas.errors, lambda x: by_network(x)[:2], *rest[:2], within, at_its_level=False
    )
    return rest._replace(fit=fit, std_error=std_error, links=links), errors
