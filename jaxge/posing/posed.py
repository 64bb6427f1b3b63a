"""`Posed`: a labelled trial with the `Problem` that is built from it once."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from jaxge.default.problem import UNBOUNDED, Problem
from jaxge.files.trial_table import TrialTable
from jaxge.methods import catalogue
from jaxge.posing.diagnosis import Usable, usable_part

T = TypeVar("T", bound=TrialTable)


class Posed(NamedTuple, Generic[T]):
    """What the imputation, the draws, the mixed model and the report read.

    Attributes:
        trial: With any genotypes that only their relatives were tested for.
        problem: Its arrays, in NumPy; labels have become positions.
        options: The method's own, such as `rank` or `params`.
        notes: What is used besides the values.
        warnings: What was given or known, but is not used.
    """

    trial: T
    problem: Problem
    options: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def plain(cls, trial: T) -> "Posed[T]":
        """The trial posed with nothing but its own values, weights and limits."""
        arrays: Any = trial.values, trial.observed, trial.cell_weights
        return cls(trial, Problem(*arrays, limits=trial.limits), {})  # type: ignore[arg-type,misc]

    def usable(self, others: Bool[np.ndarray, "n p"] | None = None) -> Usable:
        """The part that can be imputed, with limits, relatives and other traits' cells as links."""
        problem: Any = self.problem
        return usable_part(self.trial, problem.limits, problem.kinship, others)

    def subset(self, rows: Bool[np.ndarray, " n"], columns: Bool[np.ndarray, " p"]) -> "Posed[T]":
        """The flagged genotypes and environments."""
        problem = (
            self.problem if rows.all() and columns.all() else self.problem.subset(rows, columns)
        )
        # Weights that are all alike would only lengthen the program.
        if (
            problem.weights is not None
            and 0 < np.min(used := problem.weights[problem.observed]) == used.max()
        ):
            problem = problem._replace(weights=None)
        return self._replace(trial=self.trial.subset(rows, columns), problem=problem)

    def measured(self) -> "Posed[T]":
        """Without the limits of environments that have no value, whose level is unknown."""
        problem: Any = self.problem
        if problem.limits is None:
            return self
        ends = zip(problem.limits, UNBOUNDED, strict=True)
        limits = tuple(np.where(problem.observed.any(0), side, none) for side, none in ends)
        return self._replace(problem=problem._replace(limits=limits))

    def method(self, name: str) -> Callable[..., Any]:
        """The public function of this name, bound to its options and the knowledge it takes."""
        known = self.problem.options() if name in catalogue.SHRINKAGE else {}
        return functools.partial(catalogue.function(name), **known, **self.options)
