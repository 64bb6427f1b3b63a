"""`Plan`: what will run on a problem, and how it is padded. It follows from the shapes alone."""

from typing import NamedTuple

import jax

from jaxge.arrays.padding import table_shape
from jaxge.core.extent import PaddingError
from jaxge.default.problem import Problem, check_kernel_work
from jaxge.default.stack.members import same_for_smaller
from jaxge.methods.catalogue import DEFAULT, NETWORK, STACK

# While a stored study of an earlier format resumes, that format: `impute` is then what began it.
# This is a context and no argument, because the call may lie deep inside a user's function.
resumed_format = jax.make_user_context(default_value=None)


def network_share(n: int, p: int) -> float:
    """The network's weight in `impute`; the stack has the rest.

    Small tables have too few cells for the stack's folds. Large ones teach it more than the
    network has seen, and in between the average of the two beats both. The two sizes were chosen
    on the held-out series and the three sparse trials of `experiments/which_method.py`.
    """
    return 1.0 if n * p <= 1500 else 0.5 if n * p <= 50_000 else 0.0


class Plan(NamedTuple):
    """The static side of a run, which so keys its compiled program.

    Attributes:
        network_share: The network's weight; the stack has the rest.
        censored: Whether holes with limits are fitted first.
        related: Whether a prediction from kernels is mixed in.
        by_position: Whether that one deals its random numbers as in studies of format 2: in the
            table's own order and precision.
        padded_to: The shape at which it runs, if the table is only a corner of that.
    """

    network_share: float
    censored: bool
    related: bool
    by_position: bool
    padded_to: tuple[int, int] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: str,
        *,
        own_params: bool = False,
        draws: bool = False,
        pad: bool = False,
    ) -> "Plan":
        """Choose the plan for `impute`, or for the network or the stack alone.

        With `pad`, the table is to be padded if that leaves its result the same. A problem that
        is padded already is refused unless every table within its shape gets its own result.
        """
        (n, p), kinship = problem.x.shape, problem.kinship is not None
        if problem.has_kernels:
            check_kernel_work(n, p, kinship)
        if method == NETWORK or own_params or kinship:
            share, for_any_size = 1.0, True
        elif method == STACK or resumed_format.value == 1:
            share, for_any_size = 0.0, True
        else:
            share = network_share(n, p)
            for_any_size = share == 1
        by_position = problem.has_kernels and resumed_format.value is not None
        plan = cls(share, problem.limits is not None, problem.has_kernels, by_position)
        if problem.sizes is None:
            shape = table_shape(n, p) if pad else None
            return plan._replace(padded_to=shape) if shape and plan._pads(shape, draws) else plan
        if not (for_any_size and plan._pads((n, p), draws)):
            raise PaddingError(
                f"{method.replace('-', '_')} chooses what to run by the table's shape, and this "
                "padding could change that"
            )
        return plan._replace(padded_to=(n, p))

    def _pads(self, shape: tuple[int, int], draws: bool) -> bool:
        """Whether padding to this shape leaves the result the same.

        It does not with kernels, which deal their folds by position, or with the stack's own
        replicas.
        """
        if self.related or (draws and self.network_share == 0):
            return False
        return self.network_share == 1 or same_for_smaller(*shape)

    @property
    def method(self) -> str:
        """The name of the method that this comes to."""
        alone = {1.0: NETWORK, 0.0: STACK}.get(self.network_share, DEFAULT)
        return DEFAULT if self.censored or self.related else alone
