"""The default method in full: limits first, then the table's own prediction, then relationships."""

import functools

from jaxge.arrays.numerics import compiled, compiled_sooner
from jaxge.arrays.shapes import Key
from jaxge.default import related
from jaxge.default.censored import CensoredCells
from jaxge.default.network import stage as network
from jaxge.default.network.layers import Params
from jaxge.default.network.storage import chosen
from jaxge.default.plan import Plan
from jaxge.default.prediction import Prediction, StackedResult
from jaxge.default.problem import Problem
from jaxge.default.stack import stage as stack
from jaxge.methods.catalogue import STACK


def complete(plan: Plan, problem: Problem, params: Params | None = None) -> StackedResult:
    """Carry a plan out. Only what it names is compiled."""
    if plan.method == STACK:
        return _with_usual_emitters(plan, problem, {})
    return _with_older_emitters(plan, problem, chosen(params))


def _complete(plan: Plan, problem: Problem, params: Params) -> StackedResult:
    return predict(plan, problem, params)[0].result(problem)


_with_usual_emitters = compiled("plan")(_complete)
_with_older_emitters = compiled_sooner("plan")(_complete)


def predict(
    plan: Plan, problem: Problem, params: Params, draws: tuple[Key, int] | None = None
) -> tuple[Prediction, Problem, CensoredCells | None]:
    """The prediction; the problem that its ordinary holes came from; and the censored cells."""
    problem = problem._replace(observed=problem.extent.only(problem.observed))
    censored = CensoredCells(problem) if plan.censored else None
    problem = censored.as_observed if censored else problem
    from_table = functools.partial(_from_the_table, plan.network_share, params)
    if plan.related:
        prediction = related.predict(problem, from_table, plan.by_position, draws)
    else:
        prediction = from_table(problem)
    return censored.into(prediction) if censored else prediction, problem, censored


def _from_the_table(share: float, params: Params, problem: Problem) -> Prediction:
    """The network's prediction, the stack's, or their weighted mean."""
    if share == 1:
        return network.predict(params, problem)
    stacked = stack.predict(problem)
    if share == 0:
        return stacked
    learned = network.predict(params, problem)
    means = {
        name: share * getattr(learned, name) + (1 - share) * getattr(stacked, name)
        for name in ("fit", "std_error", "member_weights")
    }
    return stacked._replace(**means, finite=stacked.finite & learned.finite)
