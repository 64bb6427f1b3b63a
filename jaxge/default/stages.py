"""The default method in full: limits first, then the table's own prediction, then relationships."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxge.arrays.numerics import compiled, compiled_sooner
from jaxge.arrays.shapes import Key, Matrix
from jaxge.default import related, replicas, storage
from jaxge.default.censored import CensoredCells
from jaxge.default.factors import stage as factors
from jaxge.default.network import stage as network
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import Prediction, StackedResult
from jaxge.default.problem import Problem
from jaxge.default.stack import stage as stack
from jaxge.methods.catalogue import DEFAULT, NETWORK, STACK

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


def params_for(plan: Plan, given: Params | None) -> Params:
    """The caller's parameters, or those that the plan's method comes with."""
    return {} if plan.method == STACK else storage.chosen(given, network=plan.method == NETWORK)


def complete(plan: Plan, problem: Problem, params: Params | None = None) -> StackedResult:
    """Carry a plan out. Only what it names is compiled."""
    run = _with_usual_emitters if plan.method == STACK else _with_older_emitters
    if plan.method == DEFAULT and not plan.related and problem.x.size <= _BRIEF_UP_TO:
        run = run if params and storage.of_the_network(params) else _without_optimising
    return run(plan, problem, params_for(plan, params))


def _complete(plan: Plan, problem: Problem, params: Params) -> StackedResult:
    return predict(plan, problem, params).prediction.result(problem)


_with_usual_emitters = compiled("plan")(_complete)
_with_older_emitters = compiled_sooner("plan")(_complete)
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


def _from_the_table(
    plan: Plan, params: Params, problem: Problem
) -> tuple[Prediction, Callable[[], Callable[[Key], Matrix]]]:
    """By the model whose parameters these are."""
    if plan.method == STACK:
        return stack.predict(problem), lambda: replicas.of_stack(problem)[1]
    if not storage.of_the_network(params):
        return factors.predict(params, problem, plan.listed)
    by_network = functools.partial(network.predict, params)
    if plan.method == DEFAULT:
        shipped = storage.chosen(None, network=False)
        prediction = factors.within_cohorts(by_network, shipped, problem, plan.listed)
    else:
        prediction = by_network(problem)
    return prediction, functools.partial(replicas.of_network, params, prediction, problem)
