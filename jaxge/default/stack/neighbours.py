"""Kernel regression: a cell is predicted from the rows that resemble its own."""

import jax.numpy as jnp

from jaxge.arrays import lapack
from jaxge.arrays.shapes import Matrix, Scalar
from jaxge.core.extent import Extent


def predict_by_neighbours(
    profiles: Matrix,
    y: Matrix,
    precision: Matrix,
    reach: Scalar | float,
    noise: Scalar | float,
    focus: Scalar | float,
    extent: Extent,
) -> Matrix:
    """One Gaussian process per column of `y`, on the other columns of `profiles`.

    For column j, the squared distance of rows a and b is the sum over the other columns k of
    `relevance_jk (profile_ak - profile_bk)^2`, scaled to a mean of 1. With K the kernel of those
    distances and o the column's observed rows, its prediction is

        K[:, o] (K[o, o] + noise diag(1 / precision_o))^-1 y_o

    Args:
        profiles: A complete table, by which rows are compared.
        y: What to predict.
        precision: Of each cell of `y`; 0 in the holes.
        reach: The kernel is exp(-distance^1.5 / reach), for a mean squared distance of 1.
        noise: The noise variance, relative to the kernel's.
        focus: A column counts by its squared correlation with the target, to this power.
        extent: Of the table; `profiles` is 0 in the padding.
    """
    n, p = y.shape
    relevance = jnp.exp(focus * jnp.log(jnp.square(profiles.T @ profiles / extent.n) + 1e-4))
    relevance = jnp.where(jnp.eye(p, dtype=bool), 0, relevance)
    squares = jnp.einsum("jk,abk->jab", relevance, jnp.square(profiles[:, None] - profiles))
    typical = extent.mean_across(extent.mean_across(squares, 0), 0)[:, None, None]
    distance = jnp.sqrt(squares / (typical + 1e-9) + 1e-3)
    kernel = jnp.exp(-distance * jnp.sqrt(distance) / reach)
    seen = precision.T > 0
    root = jnp.where(seen, jnp.sqrt(jnp.where(seen, precision.T, 1)), 0)[..., None]
    system = root * kernel * jnp.swapaxes(root, 1, 2) + noise * jnp.eye(n, dtype=y.dtype)
    return (kernel @ (root * lapack.solve_definite(system, root * y.T[..., None])))[..., 0].T
