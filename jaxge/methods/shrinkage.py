"""What the two shrinkage methods share: their arguments, and a result with standard errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxge.arrays.shapes import Count, Flag, Mask, MaskLike, Matrix, Number, TableLike
from jaxge.core import checks
from jaxge.core.result import Status, checked_status
from jaxge.core.table import masked_mean
from jaxge.errors import ArgumentError

Bounds = tuple[Number | None, Number | None]


class StackedResult(NamedTuple):
    """A `Result` with standard errors.

    Attributes:
        completed: The table with its holes filled.
        iterations: The network's layers, or the stack's sweeps; they are part of the method.
        converged: True unless the status is `NON_FINITE` or `NOT_ESTIMABLE`.
        status: A `Status` code.
        std_error: For the value that would have been observed; 0 in observed cells.
        member_weights: The weight of each of the stack's predictors, in the order of its
            page. They sum to the stack's share: 0 where the network served alone.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    member_weights: Float[Array, " members"]


def checked(
    x: TableLike, observed: MaskLike | None, weights: TableLike | None, bounds: Bounds | None
) -> tuple[Matrix, Mask, Matrix | None, Bounds]:
    """The arguments, checked."""
    values, mask = checks.masked_table(x, observed)
    if weights is not None:
        weights = checks.real_numbers(weights, "weights")
        checks.same_shape("weights", weights, values)
        if checks.known(weights) and checks.known(mask):
            used = np.asarray(weights)[np.asarray(mask)]
            if not (np.isfinite(used) & (used >= 0)).all():
                raise ArgumentError(
                    "weights must be finite and not negative in every observed cell"
                )
        weights = checks.as_floats(weights)
    if bounds is not None and (not hasattr(bounds, "__len__") or len(bounds) != 2):
        raise ArgumentError(f"bounds must be a pair (lower, upper), not {bounds!r}")
    lower, upper = (None, None) if bounds is None else bounds
    limits: Any = (
        -np.inf if lower is None else checks.real_numbers(lower, "bounds"),
        np.inf if upper is None else checks.real_numbers(upper, "bounds"),
    )
    n, p = values.shape
    for shape in set(map(np.shape, limits)) - {(), (p,), (1, p), (n, 1), (n, p)}:
        raise ArgumentError(
            "each of bounds must be a number, one for each environment, or a table like x; "
            f"x has shape {values.shape} and the bound {shape}"
        )
    if all(map(checks.known, limits)) and not np.all(np.less(*limits)):
        raise ArgumentError(f"bounds must have lower below upper, not {bounds!r}")
    # A number is then of one type however it was given, and so shares one program.
    limits = tuple(a.item() if isinstance(a, np.ndarray) and not a.ndim else a for a in limits)
    return values, mask, weights, limits


def relative_weights(observed: Mask, weights: Matrix) -> tuple[Matrix, Flag]:
    """Weights with a geometric mean of 1 and 0 in the holes, and whether they were valid."""
    weights = jnp.where(observed, weights, 0)
    valid = jnp.isfinite(weights) & (weights >= 0)
    used = valid & (weights > 0)
    logs = jnp.log(jnp.where(used, weights, 1))
    return jnp.where(used, jnp.exp(logs - masked_mean(logs, used, (0, 1))), 0), valid.all()


class Prediction(NamedTuple):
    """Every cell's prediction in the trait's units, and what the status depends on."""

    fit: Matrix
    std_error: Matrix
    finite: Flag
    estimable: Flag
    iterations: int
    member_weights: Float[Array, " members"]

    def result(self, x: Matrix, holes: Mask, bounds: Bounds) -> StackedResult:
        """The table with these in its holes."""
        observed = ~holes
        sound = self.finite & (jnp.isfinite(self.fit) | observed).all() & jnp.less(*bounds).all()
        status = checked_status(sound, self.estimable)
        filled = jnp.where(sound, jnp.clip(self.fit, *bounds).astype(x.dtype), jnp.nan)
        return StackedResult(
            jnp.where(observed, x, filled),
            jnp.where(observed.all(), 0, self.iterations).astype(jnp.int32),
            status == Status.CONVERGED,
            status,
            jnp.where(observed, 0, jnp.where(sound, self.std_error, jnp.nan)),
            self.member_weights,
        )
