"""The SVD that the biplots share, with signs that do not flip between runs."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxge.arrays import lapack
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.shapes import Matrix

GenotypeScores = Float[Array, "n k"]
EnvironmentScores = Float[Array, "p k"]
PerTerm = Float[Array, " k"]


def signed_svd(
    a: Matrix, terms: int, first_by_sum: bool = False
) -> tuple[GenotypeScores, PerTerm, EnvironmentScores]:
    """The leading terms. In each, the environment farthest from zero is positive.

    With `first_by_sum`, the first term's environments have a positive sum instead.
    """
    u, d, vt = lapack.svd(a)
    u, d, v = u[:, :terms], d[:terms], vt[:terms].T
    # Among environments that tie but for rounding, the first decides.
    leader = jnp.argmax(jnp.abs(v) >= 0.9999 * jnp.abs(v).max(0), 0)
    deciding = v[leader, jnp.arange(terms)]
    if first_by_sum:
        deciding = deciding.at[0].set(v[:, 0].sum())
    sign = jnp.where(deciding < 0, -1, 1)
    return u * sign, d, v * sign


def shares(d: PerTerm) -> PerTerm:
    """Each term's share of the sum of squares."""
    return safe_divide(d * d, (d * d).sum())


def summed_terms(genotypes: GenotypeScores, environments: EnvironmentScores, rank: int) -> Matrix:
    """The table that the first `rank` terms give; leading batch axes are kept."""
    kept = jnp.arange(genotypes.shape[-1]) < rank
    return jnp.einsum("...ik,...jk->...ij", jnp.where(kept, genotypes, 0), environments)
