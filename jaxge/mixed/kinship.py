"""Relationship matrices: from markers, their scale, and checks of those that users bring."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float
from scipy import linalg

from jaxge.arrays.numerics import compiled, epsilon, safe_divide
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Number
from jaxge.core import checks
from jaxge.errors import ArgumentError

# A limit on memory: one float64 kernel of this side takes 800 MB, and a fit holds several.
MOST_GENOTYPES = 10_000
# Added to a kernel's diagonal, as a share of its mean, before it is factorised. A kinship from
# centred markers is singular; the price of this cure is slightly weaker relationships.
JITTER = 0.02
# Entries in steps of more than this share of the largest are so by design, and not by rounding.
_COARSEST = 0.02


def kinship(
    dosages: Float[ArrayLike, "n markers"], *, ploidy: Number | None = None
) -> Float[Array, "n n"]:
    """VanRaden's (2008) first genomic relationship matrix, ZZ' / (ploidy sum p(1 - p)).

    Z holds the dosages less their marker's mean, which a missing call is taken to equal.
    A genotype with no call at all is unrelated to the rest, with the mean diagonal.

    Args:
        dosages: Copies of one allele, from 0 to the ploidy; NaN where a call is missing.
            Markers coded -1, 0, 1 are recognised.
        ploidy: By default the largest dosage, or 2 if that is less. It changes only the scale.

    References:
        VanRaden (2008), Journal of Dairy Science 91, 4414-4423.
        https://doi.org/10.3168/jds.2007-0980

    Examples:
        >>> import jaxge
        >>> jaxge.kinship([[0, 2], [2, 0]]).tolist()
        [[2.0, -2.0], [-2.0, 2.0]]
    """
    calls = checks.real_numbers(dosages, "dosages")
    if calls.ndim != 2 or len(calls) < 2 or not calls.shape[1]:
        raise ArgumentError(f"dosages must be genotypes by markers, not shape {calls.shape}")
    if len(calls) > 2 * MOST_GENOTYPES:
        raise ArgumentError(
            f"dosages has {len(calls):,} genotypes; the limit is {2 * MOST_GENOTYPES:,}"
        )
    if ploidy is not None:
        checks.number("ploidy", ploidy, 1)
    if checks.known(calls) and checks.known(ploidy):
        copies = np.asarray(calls)
        low, high = np.fmin.reduce(copies, None), np.fmax.reduce(copies, None)
        if not (np.fmax.reduce(copies, 0) > np.fmin.reduce(copies, 0)).any():
            raise ArgumentError("dosages has no marker that differs between genotypes")
        if low < -1 or (low < 0 and high > 1) or high > (ploidy or 16):
            raise ArgumentError(
                f"dosages must be from 0 to the ploidy, with NaN for a missing call; "
                f"they run from {low:g} to {high:g}"
            )
    return _van_raden(checks.as_floats(calls), ploidy)


@compiled()
def _van_raden(calls: Array, ploidy: Number | None) -> Array:
    called = ~jnp.isnan(calls)
    calls = jnp.where(called, calls, 0)
    calls = called * (calls + (calls.min() < 0))
    copies = jnp.maximum(jnp.ceil(calls.max()), 2) if ploidy is None else ploidy
    means = safe_divide(calls.sum(0), called.sum(0, dtype=calls.dtype))
    centred = called * (calls - means)
    matrix = safe_divide(centred @ centred.T, (means * (1 - means / copies)).sum())
    typed = called.any(1)
    return matrix + jnp.diag(~typed * safe_divide(jnp.trace(matrix), typed.sum(dtype=calls.dtype)))


def scaled_kinship(matrix: Float[Array, "n n"], tested: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The covariance of deviations from the tested genotypes' mean, whose variances average 1.

    Environments have their own means, so what all genotypes share is no part of their variance.
    """
    shares = tested.astype(matrix.dtype) / namespace(tested).maximum(
        tested.sum(dtype=matrix.dtype), 1
    )
    means = (matrix := (matrix + matrix.T) / 2) @ shares
    centred = matrix - means[:, None] - means + shares @ means
    size = shares @ centred.diagonal()
    # Genotypes that are all alike leave only rounding error.
    differ = size > 100 * epsilon(size) * (shares @ matrix.diagonal())
    return centred * safe_divide(1, differ * size)


def checked_kernel(
    name: str, kernel: ArrayLike, size: int, side: str, labels: Sequence[str] = ()
) -> Float[Array, "m m"]:
    """A covariance matrix. If rounding has made it slightly indefinite, its diagonal is raised."""
    if np.shape(kernel) != (size, size):
        square = np.ndim(kernel) == 2 and len(set(np.shape(kernel))) == 1
        raise ArgumentError(
            f"{name} must be square, with a row for each of the {size} {side}; it is "
            f"{'' if square else 'not square, but '}of shape {np.shape(kernel)}"
        )
    given = checks.real_numbers(kernel, name)
    matrix = checks.as_floats(given)
    if not checks.known(given):
        return jnp.where(_like_a_covariance(matrix), matrix, jnp.nan)
    entries = np.asarray(given, float)
    if not np.isfinite(entries).all():
        raise ArgumentError(f"{name} must be finite, with no missing entry")
    scale, unit = np.diagonal(entries).mean(), _last_digit(entries[:50])
    gaps = np.abs(entries - entries.T)
    if gaps.max() > max(1e-3 * abs(scale), 1.01 * unit):
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        a, b = (repr(labels[k]) if labels else k for k in (i, j))
        raise ArgumentError(
            f"{name} is not symmetric: [{a}, {b}] is {entries[i, j]:g}, "
            f"but [{b}, {a}] is {entries[j, i]:g}"
        )
    # Rounding errors of this size move the least eigenvalue by up to about 0.6 unit sqrt(size).
    for lift in (0, 0.7 * unit * size**0.5) if scale > 0 else ():
        np.copyto(gaps, entries)
        gaps[np.diag_indices(size)] += lift + JITTER / 2 * scale
        if not linalg.lapack.dpotrf(gaps.T, overwrite_a=True, clean=False)[1]:
            return matrix + lift * np.eye(size, dtype=matrix.dtype) if lift else matrix
    raise ArgumentError(
        f"{name} is not positive semi-definite, so it is no covariance; "
        "is it a matrix of distances?"
    )


def _like_a_covariance(matrix: Float[Array, "m m"]) -> Array:
    """Symmetric, with no correlation beyond 1, to the coarsest rounding that is allowed for."""
    variances, slack = jnp.diagonal(matrix), _COARSEST * jnp.abs(matrix).max()
    sds = jnp.sqrt(jnp.maximum(lax.stop_gradient(variances), 0) + slack)
    symmetric = (jnp.abs(matrix - matrix.T) <= slack).all()
    return symmetric & (jnp.abs(matrix) <= sds[:, None] * sds + slack).all()


def _last_digit(values: np.ndarray) -> float:
    """The unit that these were rounded to, if that is fine enough to be rounding and not design."""
    size = np.abs(values).max()
    units = (
        unit
        for unit in 10.0 ** -np.arange(7)
        if np.abs(values / unit - (values / unit).round()).max() < 1e-3
    )
    unit = next(units, 0.0)
    return float(unit) if unit <= _COARSEST * size else 0.0
