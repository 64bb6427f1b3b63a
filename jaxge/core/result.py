"""What a method returns."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxge.core.shapes import Count, Flag, Matrix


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


def worst_status(statuses: Int[Array, " runs"]) -> Count:
    """The most serious of several codes."""
    worst = jnp.int32(Status.CONVERGED)
    for status in (
        Status.RANK_LOWERED,
        Status.CYCLING,
        Status.ITERATION_LIMIT,
        Status.NOT_ESTIMABLE,
        Status.NON_FINITE,
    ):
        worst = jnp.where((statuses == int(status)).any(), int(status), worst)
    return worst
