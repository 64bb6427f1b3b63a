"""Sums of squares that count only a completed table's observed cells, in NumPy or in JAX."""

from jax import Array
from jaxtyping import Float

from jaxge.analysis.components import PerTerm, interaction, signed_svd
from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Matrix, Scalar

Tables = Float[Array, "tables n p"]


def observed_squares(
    completed: Matrix, weights: Matrix, most: int
) -> tuple[Scalar, Scalar, PerTerm]:
    """Sequential sums of squares of the cells with a weight: of genotypes, environments and terms.

    Environments come first. A term is that of the completed table, and its sum of squares is what
    it explains in those cells. The one after the `most`-th stands for all the rest.
    """
    xp, centred = namespace(completed, weights), completed - completed.mean()
    count = min(most, min(completed.shape) - 2)
    u, _, v = signed_svd(interaction(centred), min(completed.shape) - 1)
    tables = xp.concatenate([centred[None], u.T[:count, :, None] * v.T[:count, None]])
    left = (xp.sqrt(weights) * less_main_effects(tables, weights)).reshape(count + 1, -1)
    # The last column of R holds what each term in turn explains, and then what is left.
    terms = xp.linalg.qr(xp.roll(left, -1, 0).T, mode="r")[:, -1] ** 2
    counts = weights.sum(0)
    places = safe_divide((weights * centred).sum(0), counts)
    within = (weights * (centred - places) ** 2).sum()
    between = counts @ (places - counts @ places / counts.sum()) ** 2
    return within - terms.sum(), between, xp.pad(terms, (0, min(completed.shape) - 2 - count))


def less_main_effects(tables: Tables, weights: Matrix) -> Tables:
    """Each table's residuals from its additive fit by weighted least squares."""
    if len(weights) < weights.shape[1]:
        return less_main_effects(tables.mT, weights.T).mT
    xp, shares = namespace(tables, weights), safe_divide(weights, weights.sum(1, keepdims=True))
    centred = tables - (shares * tables).sum(2, keepdims=True)
    information = xp.diag(weights.sum(0)) - weights.T @ shares
    inverse = xp.linalg.pinv(information, rtol=epsilon(tables) ** 0.7, hermitian=True)
    effects = (weights * centred).sum(1) @ inverse
    return centred - effects[:, None] + (effects @ shares.T)[..., None]
