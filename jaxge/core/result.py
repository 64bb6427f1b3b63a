"""What a method returns."""

import enum
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Count, Flag, Matrix
from jaxge.errors import ArgumentError


class Status(enum.IntEnum):
    """How an imputation ended. `result.status` holds one of these codes.

    Attributes:
        CONVERGED: The stop rule was met.
        ITERATION_LIMIT: Still moving at the last sweep; that sweep is returned.
        RANK_LOWERED: Converged, at a lower rank than was asked for.
        NON_FINITE: An observed cell is inf or NaN, or the sweeps overflowed. The
            holes are NaN.
        NOT_ESTIMABLE: A row or column is empty, or the observed cells fall into groups
            that share no row or column. The data do not determine the values returned.
        CYCLING: The sweeps repeat for ever, as a choice of rank flips. The sweep that
            closed the cycle is returned.
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    RANK_LOWERED = 2
    NON_FINITE = 3
    NOT_ESTIMABLE = 4
    CYCLING = 5


class Result(NamedTuple):
    """A completed table and how it was reached.

    Attributes:
        completed: The table with its holes filled; observed cells are untouched.
        iterations: The number of sweeps.
        converged: True when `status` is `CONVERGED` or `RANK_LOWERED`.
        status: A `Status` code.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count


def as_result(result: Any, shape: tuple[int, ...] = ()) -> Result:
    """The common fields of whatever a method returned. A user's may give only a table."""
    completed = getattr(result, "completed", result)
    if shape and getattr(completed, "shape", ()) * 2 == shape:
        warnings.warn(
            f"the method returns {shape[0]} values for a square table, and they are taken as one "
            "for each environment. If they are the genotypes', return a column (keepdims=True)",
            stacklevel=2,
        )
    converged = jnp.asarray(getattr(result, "converged", True))
    status = jnp.where(converged, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
    status = getattr(
        result, "status", jnp.where(jnp.isfinite(completed).all(), status, int(Status.NON_FINITE))
    )
    return Result(
        completed, jnp.asarray(getattr(result, "iterations", 0)), converged, jnp.asarray(status)
    )


def completed_table(result: Any, shape: tuple[int, ...], method: str = "method") -> Any:
    """The table that a user's method returned, which must be of this shape."""
    completed = getattr(result, "completed", result)
    if getattr(completed, "shape", None) != shape:
        raise ArgumentError(
            f"{method} must return a table of shape {shape}, or something that has one as "
            f".completed; not {getattr(completed, 'shape', type(completed).__name__)}"
        )
    return completed


def checked_status(
    finite: Array, connected: Array, ending: Array | int = Status.CONVERGED
) -> Array:
    """How the sweeps ended, unless the table or its answer was not finite or not connected."""
    xp = namespace(finite, connected, ending)
    status = xp.where(connected, ending, Status.NOT_ESTIMABLE)
    return xp.where(finite, status, Status.NON_FINITE).astype(xp.int32)


def worst_status(statuses: Int[Array, "runs ..."]) -> Int[Array, "..."]:
    """The most serious code along the first axis."""
    worst = jnp.zeros(statuses.shape[1:], jnp.int32)
    for status in (
        Status.RANK_LOWERED,
        Status.CYCLING,
        Status.ITERATION_LIMIT,
        Status.NOT_ESTIMABLE,
        Status.NON_FINITE,
    ):
        worst = jnp.where((statuses == int(status)).any(0), int(status), worst)
    return worst
