"""`Plan`: what will run on a problem, and how its cells are held."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxge.arrays.padding import table_shape
from jaxge.core import checks
from jaxge.core.extent import PaddingError
from jaxge.default.problem import Problem, check_kernel_work
from jaxge.kernels.cells import list_length


class Plan(NamedTuple):
    """The static side of a run, which so keys its compiled program.

    Attributes:
        censored: Whether holes with limits are fitted first.
        related: Whether a prediction from kernels is mixed in.
        listed: The length of a list that holds the cells that are used; None for dense products.
        bounded: Whether the predictions are cut off at bounds.
        padded_to: The shape at which it runs, if the table is only a corner of that.
    """

    censored: bool
    related: bool
    listed: int | None
    bounded: bool = False
    padded_to: tuple[int, int] | None = None

    @classmethod
    def of(cls, problem: Problem, *, pad: bool = False) -> "Plan":
        """Choose the plan. With `pad`, the table is to be padded if that keeps its result.

        With kernels it does not, because their folds are dealt by position.
        """
        n, p = problem.x.shape
        censored, listed = problem.limits is not None, _list_length(problem)
        plan = cls(censored, problem.has_kernels, listed, problem.has_bounds)
        if not problem.has_kernels:
            return plan._replace(padded_to=table_shape(n, p) if pad else None)
        check_kernel_work(n, p, problem.kinship is not None)
        if problem.sizes is not None:
            raise PaddingError("this padding could change the result of impute")
        return plan

    @classmethod
    def of_traits(cls, problems: Sequence[Problem], *, pad: bool = False) -> "Plan":
        """One plan that serves each of these. The first has any kernels."""
        plans = [cls.of(problem, pad=pad) for problem in problems]
        lengths: Any = [plan.listed for plan in plans]
        return plans[0]._replace(
            censored=any(plan.censored for plan in plans),
            listed=max(lengths) if all(lengths) else None,
            bounded=any(plan.bounded for plan in plans),
        )


def _list_length(problem: Problem) -> int | None:
    """For the observed and the censored cells, unless they are traced."""
    parts = problem.observed, problem.sizes, *(problem.limits or ())
    if not all(map(checks.known, jax.tree.leaves(parts))):
        return None
    observed, sizes, *limits = jax.device_get(parts)
    n, p = observed.shape if sizes is None else map(int, sizes)
    return list_length(np.any([observed, *map(np.isfinite, limits)], 0)[:n, :p])
