"""DFMI's decompositions without each row and each column, cold or from the last sweep's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.products import fused_sum, gram, matmul, outer, transpose
from jaxge.arrays.shapes import Squares, Tables
from jaxge.core.extent import Extent
from jaxge.core.solver import Step, Sweep
from jaxge.core.table import StandardTable, standardise
from jaxge.kernels.eigen import eigh_near, first_basis
from jaxge.kernels.minors import without_each_column
from jaxge.kernels.spectral import correlation


class _Near(NamedTuple):
    """The last sweep's vectors, from which the next ones are found sooner."""

    v_bar: Squares | None = None
    v_tilde: Squares | None = None
    v: Squares | None = None


class DeletedSvds(NamedTuple):
    """Term h of the SVD of Z without row i (bar) and without column j (tilde)."""

    z: Tables
    extent: Extent
    squares_bar: Float[Array, "h i lanes"]
    v_bar: Float[Array, "j h i lanes"]
    squares_tilde: Float[Array, "h j lanes"]
    v_tilde: Float[Array, "p h j lanes"]
    signs: Float[Array, "i h j lanes"]
    near: _Near

    def times_z(self, vectors: Float[Array, "p h j lanes"]) -> Float[Array, "i h j lanes"]:
        """Z times each vector."""
        n, p = self.z.shape[:2]
        return matmul(self.z, vectors.reshape(p, (p - 1) * p, -1)).reshape(n, p - 1, p, -1)

    def signed_sum(
        self, left: Float[Array, "i h j lanes"], right: Float[Array, "j h i lanes"]
    ) -> Tables:
        """The sum over h of the products, each with its sign in the whole table's SVD."""
        return fused_sum(self.signs * jnp.abs(left * jnp.swapaxes(right[:, :-1], 0, 2)), 1)


def deleted_svds(
    y: Tables, whole: Tables, extent: Extent, near: _Near | None = None
) -> DeletedSvds:
    """The SVDs of `y` without each row and without each column, each standardised again.

    The terms' signs are taken from the SVD of `whole`.
    """
    n, z, near = extent.n, standardise(y, extent=extent).z, near or _Near()
    products = gram(z)
    scatter = products[:, :, None] - n / (n - 1) * outer(transpose(z))
    squares_bar, v_bar = eigh_near(correlation(scatter) * (n - 2), near.v_bar)
    squares_tilde, v_tilde, near_tilde = without_each_column(products, near.v_tilde)
    whole = lax.stop_gradient(whole)
    v = eigh_near(gram(whole), near.v)[1]
    signs = jnp.sign(matmul(whole, v[:, :-1]))[:, :, None] * jnp.sign(transpose(v)[:-1])[None]
    return DeletedSvds(
        z, extent, squares_bar, v_bar, squares_tilde, v_tilde, signs, _Near(v_bar, near_tilde, v)
    )


def warm_svds(
    blend: Callable[[DeletedSvds, Any], Tables],
) -> Callable[..., tuple[Sweep, _Near]]:
    """The `quick_step` of a method that turns these SVDs into z-scores with `blend`."""

    def quick_step(table: StandardTable, options: Any) -> tuple[Sweep, _Near]:
        n, p, lanes = table.values.shape
        sizes = (p, (n, lanes)), (p - 1, (p, lanes)), (p, (lanes,))
        first = _Near(*(first_basis(size, table.values, *batch) for size, batch in sizes))

        def sweep(y: Tables, near: _Near) -> Step:
            seen = standardise(y, table.observed, table.extent)
            svd = deleted_svds(y, seen.z, table.extent, near)
            return Step(seen.restore(blend(svd, options)), near if near.v is None else svd.near)

        return sweep, first

    return quick_step
