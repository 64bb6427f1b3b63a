"""`Plan`: what will run on a problem, and how its cells are held."""

from typing import NamedTuple

import jax
import numpy as np

from jaxge.arrays.padding import table_shape
from jaxge.core import checks
from jaxge.core.extent import PaddingError
from jaxge.default.problem import Problem, check_kernel_work
from jaxge.default.stack.members import same_for_smaller
from jaxge.kernels.cells import list_length
from jaxge.methods.catalogue import DEFAULT, STACK

# True while a stored study of format 1 resumes, in which `impute` was the stack. This is a context
# and no argument, because the call may lie deep inside a user's function.
as_in_format_1 = jax.make_user_context(default_value=False)


class Plan(NamedTuple):
    """The static side of a run, which so keys its compiled program.

    Attributes:
        method: `impute`, the network or the stack, by name.
        censored: Whether holes with limits are fitted first.
        related: Whether a prediction from kernels is mixed in.
        listed: The length of a list that holds the cells that are used; None for dense products.
        padded_to: The shape at which it runs, if the table is only a corner of that.
    """

    method: str
    censored: bool
    related: bool
    listed: int | None
    padded_to: tuple[int, int] | None = None

    @classmethod
    def of(cls, problem: Problem, method: str, *, draws: bool = False, pad: bool = False) -> "Plan":
        """Choose the plan for the method of this name.

        With `pad`, the table is to be padded if that leaves its result the same. A problem that
        is padded already is refused unless every table within its shape gets its own result.
        """
        n, p = problem.x.shape
        if problem.has_kernels:
            check_kernel_work(n, p, problem.kinship is not None)
        method = STACK if method == DEFAULT and as_in_format_1.value else method
        listed = None if method == STACK else _list_length(problem)
        plan = cls(method, problem.limits is not None, problem.has_kernels, listed)
        if problem.sizes is None:
            shape = table_shape(n, p) if pad else None
            return plan._replace(padded_to=shape) if shape and plan._pads(shape, draws) else plan
        if not plan._pads((n, p), draws):
            raise PaddingError(
                f"this padding could change the result of {method.replace('-', '_')}"
            )
        return plan._replace(padded_to=(n, p))

    def _pads(self, shape: tuple[int, int], draws: bool) -> bool:
        """Whether padding to this shape leaves the result the same.

        It does not with kernels, which deal their folds by position, or with the stack's own
        replicas.
        """
        if self.method == STACK:
            return not draws and same_for_smaller(*shape)
        return not self.related


def _list_length(problem: Problem) -> int | None:
    """For the observed and the censored cells, unless they are traced."""
    parts = problem.observed, problem.sizes, *(problem.limits or ())
    if not all(map(checks.known, jax.tree.leaves(parts))):
        return None
    observed, sizes, *limits = jax.device_get(parts)
    n, p = observed.shape if sizes is None else map(int, sizes)
    return list_length(np.any([observed, *map(np.isfinite, limits)], 0)[:n, :p])
