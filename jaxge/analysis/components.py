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


def interaction(x: Matrix) -> Matrix:
    """The table less both main effects."""
    centred = x - x.mean(0)
    return centred - centred.mean(1, keepdims=True)


def svd(a: Matrix) -> tuple[Array, Array, Array]:
    """The thin SVD `(u, d, vt)`, by the library that the array belongs to."""
    xp = namespace(a)
    return xp.linalg.svd(a, full_matrices=False) if xp is np else lapack.svd(a)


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
