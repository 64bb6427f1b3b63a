"""The arguments `censored`, `kinship` and `environment_kernel`, checked."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.arrays.numerics import numerics
from jaxge.arrays.shapes import Mask, Matrix
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.methods.shrinkage import Bounds
from jaxge.mixed.kinship import MOST_GENOTYPES, checked_kernel

Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
# The multiplications in one product with the covariance of all cells.
MOST_WORK = 5 * 10**9


class Knowledge(NamedTuple):
    """What is known besides the table. An infinite limit is none."""

    limits: tuple[Matrix, Matrix] | None
    kinship: Float[Array, "n n"] | None
    environments: Float[Array, "kernels p p"] | None

    @property
    def relates(self) -> bool:
        """Whether there is any kernel."""
        return self.kinship is not None or self.environments is not None


def work(n: int, p: int, kinship: bool) -> int:
    """To be held against `MOST_WORK`."""
    return n * p * (2 * n + 3 * p if kinship else p)


def crossed(limits: tuple[Any, Any], bounds: Bounds) -> Any:
    """True where no value lies within both the limits and the bounds. They may be NumPy's."""
    (lower, upper), (least, most) = limits, bounds
    beyond = (lower == np.inf) | (upper == -np.inf) | (lower > most) | (upper < least)
    return (lower > upper) | beyond


@numerics
def checked_knowledge(
    x: Matrix,
    observed: Mask,
    bounds: Bounds,
    censored: Limits | None,
    kinship: ArrayLike | None,
    environment_kernel: ArrayLike | None,
) -> Knowledge | None:
    """None if nothing is known."""
    (n, p), related = x.shape, kinship is not None
    if (related or environment_kernel is not None) and (
        work(n, p, related) > MOST_WORK or (related and n > MOST_GENOTYPES)
    ):
        raise ArgumentError(
            f"{n:,} genotypes in {p:,} environments are past the limit for kernels: a kinship "
            f"takes up to {MOST_GENOTYPES:,} genotypes, and n p (2n + 3p), or n p p without one, "
            f"may be {MOST_WORK:.0e}"
        )
    environments = None
    if environment_kernel is not None:
        several: Any = (
            environment_kernel if np.ndim(environment_kernel) == 3 else [environment_kernel]
        )
        environments = jnp.stack(
            [checked_kernel("environment_kernel", own, p, "environments") for own in several]
        ).astype(x.dtype)
    found = Knowledge(
        _limits(x, observed, bounds, censored),
        None
        if kinship is None
        else checked_kernel("kinship", kinship, n, "genotypes").astype(x.dtype),
        environments,
    )
    return found if found.limits or found.relates else None


def _limits(
    x: Matrix, observed: Mask, bounds: Bounds, censored: Limits | None
) -> tuple[Matrix, Matrix] | None:
    if censored is None:
        return None
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise ArgumentError("censored must be a pair (lower, upper); either may be None")
    if censored[0] is None and censored[1] is None:
        return None

    def table(limit: ArrayLike | None, none: float) -> Matrix:
        own = checks.as_floats(none if limit is None else limit, "censored").astype(x.dtype)
        if own.shape not in ((), x.shape[1:], (1, x.shape[1]), x.shape):
            raise ArgumentError(
                "each limit in censored must be a number, one for each environment, or a table "
                f"like x; x has shape {x.shape} and the limit {own.shape}"
            )
        return jnp.where(jnp.isnan(own) | observed, none, jnp.broadcast_to(own, x.shape))

    lower, upper = table(censored[0], -np.inf), table(censored[1], np.inf)
    if all(map(checks.known, (lower, upper, *bounds))):
        low, high, least, most = np.broadcast_arrays(*jax.device_get((lower, upper, *bounds)))
        least, most = least.astype(low.dtype), most.astype(low.dtype)
        for i, j in np.argwhere(crossed((low, high), (least, most)))[:1]:
            bounded = bool(np.isfinite([least[i, j], most[i, j]]).any())
            raise ArgumentError(
                f"censored must have lower below upper{', and reach within bounds' * bounded}, but "
                f"[{i}, {j}] has {low[i, j]:g} and {high[i, j]:g}"
                + f", with bounds of {least[i, j]:g} and {most[i, j]:g}"
                * bounded
            )
    return lower, upper
