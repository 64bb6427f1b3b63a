"""The SVD that the biplots share, with signs that do not flip between runs."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Matrix

GenotypeScores = Float[Array, "n k"]
EnvironmentScores = Float[Array, "p k"]
PerTerm = Float[Array, " k"]
# From this size NumPy takes the eigenvectors of a'a, several times as fast. Terms under 1e-8 of the
# first are then mixed with one another.
_BY_PRODUCTS = 100


def interaction(x: Matrix) -> Matrix:
    """The table less both main effects."""
    centred = x - x.mean(0)
    return centred - centred.mean(1, keepdims=True)


def svd(a: Matrix) -> tuple[Array, Array, Array]:
    """The thin SVD `(u, d, vt)`, by the library that the array belongs to."""
    if namespace(a) is not np or min(a.shape) < _BY_PRODUCTS:
        return lapack.thin_svd(a)
    if len(a) < a.shape[1]:
        return tuple(part.T for part in svd(a.T)[::-1])  # type: ignore[return-value]
    v = np.linalg.eigh(a.T @ a)[1][:, ::-1]
    u = a @ np.ascontiguousarray(v)
    d = np.sqrt(np.einsum("ij,ij->j", u, u))
    return u * safe_divide(1, d), d, v.T  # type: ignore[return-value]


def signed_svd(
    a: Matrix, terms: int, first_by_sum: bool = False
) -> tuple[GenotypeScores, PerTerm, EnvironmentScores]:
    """The leading terms. In each, the environment farthest from zero is positive.

    With `first_by_sum`, the first term's environments have a positive sum instead.
    """
    xp, (u, d, vt) = a.__array_namespace__(), svd(a)
    u, d, v = u[:, :terms], d[:terms], vt[:terms].T
    # Among environments that tie but for rounding, the first decides.
    leader = xp.argmax(abs(v) >= 0.9999 * abs(v).max(0), 0)
    deciding = v[leader, xp.arange(terms)]
    if first_by_sum:
        deciding = xp.where(xp.arange(terms) == 0, v[:, 0].sum(), deciding)
    sign = xp.where(deciding < 0, -1, 1)
    return u * sign, d, v * sign


def shares(d: PerTerm) -> PerTerm:
    """Each term's share of the sum of squares."""
    return safe_divide(d * d, (d * d).sum())


def summed_terms(genotypes: GenotypeScores, environments: EnvironmentScores, rank: int) -> Matrix:
    """The table that the first `rank` terms give; leading batch axes are kept."""
    xp = genotypes.__array_namespace__()
    kept = xp.arange(genotypes.shape[-1]) < rank
    return xp.einsum("...ik,...jk->...ij", xp.where(kept, genotypes, 0), environments)
