"""`Problem`: a table with all that is known of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.arrays.numerics import numerics
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.padding import grown
from jaxge.arrays.products import stack
from jaxge.arrays.shapes import Flag, Mask, MaskLike, Matrix, Number, PerEnvironment, TableLike
from jaxge.core import checks
from jaxge.core.extent import Extent, Sizes
from jaxge.core.table import masked_mean
from jaxge.errors import ArgumentError
from jaxge.mixed.kinship import MOST_GENOTYPES, checked_kernel

Bounds: TypeAlias = tuple[Number | None, Number | None]
Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
UNBOUNDED = (-np.inf, np.inf)
# The fields of a `Problem` in which the traits of one trial differ.
OF_A_TRAIT = ("x", "observed", "weights", "bounds", "limits", "trust")
# The limit on `kernel_work`. A fit takes some thousand such products, and so many minutes at this
# size.
_MOST_WORK = 5 * 10**9


class Problem(NamedTuple):
    """What every stage of the default method reads. Its arrays may be NumPy's or JAX's.

    Attributes:
        x: Genotypes by environments.
        observed: True where observed.
        weights: Replicate counts or inverse variances; only their ratios matter.
        bounds: The least and greatest value that any cell can have.
        limits: Those of each censored hole. A cell whose limits are both infinite has none.
        kinship: A covariance between the genotypes.
        environment_kernel: Covariances between the environments.
        sizes: If the arrays are padded, the rows and columns that are the table.
        years: Of each environment.
        trust: How much each observed cell counts, from 1 down to nearly 0 for a wild one.
    """

    x: Matrix
    observed: Mask
    weights: Matrix | None = None
    bounds: tuple[Any, ...] = UNBOUNDED
    limits: tuple[Matrix, Matrix] | None = None
    kinship: Float[Array, "n n"] | None = None
    environment_kernel: Float[Array, "kernels p p"] | None = None
    sizes: Float[Array, " 2"] | None = None
    years: PerEnvironment | None = None
    trust: Matrix | None = None

    @staticmethod
    def stacked(problems: Sequence["Problem"]) -> "Problem":
        """Several traits', with a first axis on the fields `OF_A_TRAIT`; the first has the rest."""
        x = problems[0].x

        def field(parts: Sequence[Any], blank: Any) -> Any:
            if all(part is None for part in parts):
                return None
            whole = (blank if part is None else part for part in parts)
            return jax.tree.map(lambda *a: _stacked(a, x.dtype), *whole)

        fields = zip(*(problem[:5] for problem in problems), strict=True)
        tables, observed, *known = map(field, fields, (None, None, 1.0, None, UNBOUNDED))
        return problems[0]._replace(
            x=tables, observed=observed, weights=known[0], bounds=known[1], limits=known[2]
        )

    @property
    def extent(self) -> Extent:
        """The part of the arrays that is the table."""
        return Extent.of(self.x, self.sizes)

    @property
    def holes(self) -> Mask:
        """True in the cells to fill."""
        return self.extent.only(~self.observed)

    @property
    def has_bounds(self) -> bool:
        """Whether any bound is finite, or is traced and so may be."""
        return any(not checks.known(side) or np.isfinite(side).any() for side in self.bounds)

    @property
    def has_kernels(self) -> bool:
        """Whether any relationship is known."""
        return self.kinship is not None or self.environment_kernel is not None

    def relative_weights(self) -> tuple[Matrix, Flag]:
        """Weights with a geometric mean of 1, times the trust; and whether they were valid."""
        xp = namespace(self.x, self.observed, self.weights)
        trust = 1 if self.trust is None else self.trust
        if self.weights is None:
            return trust * self.observed.astype(self.x.dtype), xp.array(True)
        weights = xp.where(self.observed, self.weights.astype(self.x.dtype), 0)
        valid = xp.isfinite(weights) & (weights >= 0)
        used = valid & (weights > 0)
        logs = xp.log(xp.where(used, weights, 1))
        relative = trust * xp.exp(logs - masked_mean(logs, used, (0, 1)))
        return xp.where(used, relative, 0), valid.all()

    def of_cells(self, function: Callable[[Any], Any]) -> "Problem":
        """The table, the mask, the weights and the trust alone, each through this function."""
        x, observed, weights, trust = jax.tree.map(function, (*self[:3], self.trust))
        return Problem(x, observed, weights, trust=trust)

    def subset(self, rows: Any, columns: Any) -> "Problem":
        """These genotypes and environments, by flags or by number. Bounds are numbers or tables."""
        *cells, trust = jax.tree.map(
            lambda a: a[rows][:, columns] if np.ndim(a) else a, (*self[:5], self.trust)
        )
        kinship = jax.tree.map(lambda a: a[rows][:, rows], self.kinship)
        kernels = jax.tree.map(lambda a: a[:, columns][:, :, columns], self.environment_kernel)
        years = jax.tree.map(lambda a: a[columns], self.years)
        return Problem(*cells, kinship, kernels, None, years, trust)  # type: ignore[call-arg]

    def padded(self, shape: tuple[int, int] | None) -> "Problem":
        """In the corner of arrays of this shape, if there is one. It must have no kernels."""
        if shape is None:
            return self
        blanks = np.nan, False, 0.0, UNBOUNDED, self.limits and UNBOUNDED
        cells = jax.tree.map(
            lambda blank, a: grown(a, shape, blank) if np.ndim(a) else a, blanks, self[:5]
        )
        sizes: Any = np.array(self.x.shape, float)
        years = jax.tree.map(lambda a: np.pad(a, (0, shape[1] - len(a))), self.years)
        return Problem(*cells)._replace(sizes=sizes, years=years)

    def options(self) -> dict[str, Any]:
        """What is known, as the arguments of `impute`."""
        given = {
            "bounds": self.bounds if self.has_bounds else None,
            "censored": self.limits,
            "kinship": self.kinship,
            "environment_kernel": self.environment_kernel,
            "years": self.years,
        }
        return {"weights": self.weights} | {k: v for k, v in given.items() if v is not None}


def _stacked(parts: Sequence[Any], dtype: Any) -> Any:
    xp = namespace(*parts)
    arrays = xp.broadcast_arrays(*map(xp.asarray, parts))
    return stack(arrays).astype(bool if arrays[0].dtype == bool else dtype)


def kernel_work(n: int, p: int, kinship: bool) -> int:
    """The multiplications in one product with the covariance of all cells."""
    return n * p * (2 * n + 3 * p if kinship else p)


def check_kernel_work(n: int, p: int, kinship: bool) -> None:
    """Refuse a table that is too large for kernels."""
    if kernel_work(n, p, kinship) > _MOST_WORK or (kinship and n > MOST_GENOTYPES):
        raise ArgumentError(
            f"{n:,} genotypes in {p:,} environments are past the limit for kernels: a kinship "
            f"takes up to {MOST_GENOTYPES:,} genotypes, and n p (2n + 3p), or n p p without one, "
            f"may be {_MOST_WORK:.0e}"
        )


def crossed(limits: tuple[Any, ...], bounds: tuple[Any, ...]) -> Any:
    """True where no value lies within both the limits and the bounds."""
    (lower, upper), (least, most) = limits, bounds
    beyond = (lower == np.inf) | (upper == -np.inf) | (lower > most) | (upper < least)
    return (lower > upper) | beyond


@numerics
def checked_problem(
    x: TableLike,
    observed: MaskLike | None,
    weights: TableLike | None,
    bounds: Bounds | None,
    sizes: Sizes | None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: Any = None,
    years: ArrayLike | None = None,
) -> Problem:
    """Build a `Problem` from the arguments of `impute`. Traced values are left to the status."""
    x, observed = _table_and_mask(x, observed)
    (n, p), bounds = x.shape, _checked_bounds(bounds, x.shape)
    if weights is not None:
        weights = checks.as_floats(checked_weights(weights, observed))
    if kinship is not None or environment_kernel is not None:
        check_kernel_work(n, p, kinship is not None)
    if kinship is not None:
        kinship = checked_kernel("kinship", kinship, n, "genotypes").astype(x.dtype)
    if environment_kernel is not None:
        several = environment_kernel if np.ndim(environment_kernel) == 3 else [environment_kernel]
        checked = [checked_kernel("environment_kernel", a, p, "environments") for a in several]
        environment_kernel = jnp.stack(checked).astype(x.dtype)
    limits = _checked_limits(censored, x, observed, bounds)
    extent = None if sizes is None else jnp.asarray(Extent.of(x, sizes))
    years = None if years is None else _checked_years(years, observed, sizes).astype(x.dtype)
    return Problem(x, observed, weights, bounds, limits, kinship, environment_kernel, extent, years)  # type: ignore[arg-type]


def _table_and_mask(x: TableLike, observed: MaskLike | None) -> tuple[Matrix, Any]:
    """Inside `jit` a NumPy mask stays one, so that a plan can still list its cells."""
    table, mask = checks.masked_table(x, observed)
    if checks.known(mask) or np.ma.isMaskedArray(x):
        return table, mask
    if observed is None and type(x) is np.ndarray and x.dtype.kind == "f":
        return table, ~np.isnan(x)
    return table, observed if type(observed) is np.ndarray else mask


def _checked_years(given: ArrayLike, observed: Mask, sizes: Sizes | None) -> PerEnvironment:
    years = checks.real_numbers(given, "years")
    if years.shape != observed.shape[1:]:
        raise ArgumentError(
            f"years must have a number for each of the {observed.shape[1]} environments, "
            f"not the shape {years.shape}"
        )
    if checks.known(years) and all(map(checks.known, jax.tree.leaves(sizes))):
        inside = np.asarray(years)[: None if sizes is None else int(np.asarray(sizes)[1])]
        for j in np.flatnonzero(~np.isfinite(inside))[:1]:
            raise ArgumentError(f"years lacks a number for environment {j}")
    return checks.as_floats(years)


def checked_weights(weights: TableLike, observed: Any) -> Any:
    """The weights as an array of the table's shape, checked in the observed cells."""
    weights = checks.real_numbers(weights, "weights")
    checks.same_shape("weights", weights, observed)
    if checks.known(weights) and checks.known(observed):
        used = np.asarray(weights)[np.asarray(observed)]
        if not (np.isfinite(used) & (used >= 0)).all():
            raise ArgumentError("weights must be finite and not negative in every observed cell")
    return weights


def _sides(name: str, pair: Any, shapes: set[tuple[int, ...]]) -> tuple[Any, ...]:
    """A lower and an upper side, each a number or an array of one of these shapes."""
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ArgumentError(f"{name} must be a pair (lower, upper), of which either may be None")
    lower, upper = (
        none if side is None else checks.real_numbers(side, name)
        for side, none in zip(pair, UNBOUNDED, strict=True)
    )
    for shape in {np.shape(lower), np.shape(upper)} - {(), *shapes}:
        raise ArgumentError(
            f"each side of {name} must be a number, one for each environment, or a table like x; "
            f"x has shape {max(shapes, key=np.prod)} and the side {shape}"
        )
    return lower, upper


def _checked_bounds(bounds: Bounds | None, shape: tuple[int, ...]) -> tuple[Any, ...]:
    n, p = shape
    sides = UNBOUNDED if bounds is None else _sides("bounds", bounds, {(p,), (1, p), (n, 1), shape})
    if all(map(checks.known, sides)) and not np.all(np.less(*sides)):
        raise ArgumentError(f"bounds must have lower below upper, not {bounds!r}")
    # A number is then of one type however it was given, and so shares one program.
    return tuple(a.item() if isinstance(a, np.ndarray) and not a.ndim else a for a in sides)


def _checked_limits(
    censored: Any, x: Matrix, observed: Mask, bounds: tuple[Any, ...]
) -> tuple[Matrix, Matrix] | None:
    if censored is None:
        return None
    sides = _sides("censored", censored, {x.shape[1:], (1, x.shape[1]), x.shape})
    if all(side is None for side in censored):
        return None
    lower, upper = (
        jnp.where(jnp.isnan(side) | observed, none, checks.as_floats(side).astype(x.dtype))
        for side, none in zip(sides, UNBOUNDED, strict=True)
    )
    if all(map(checks.known, (lower, upper, *bounds))):
        read = (np.asarray(a, x.dtype) for a in jax.device_get((lower, upper, *bounds)))
        low, high, least, most = np.broadcast_arrays(*read)
        for i, j in np.argwhere(crossed((low, high), (least, most)))[:1]:
            raise ArgumentError(
                f"censored must have lower below upper, and reach within any bounds; "
                f"[{i}, {j}] has {low[i, j]:g} and {high[i, j]:g}, "
                f"and bounds of {least[i, j]:g} and {most[i, j]:g}"
            )
    return lower, upper
