"""Weights for the members, and the size of their errors, from held-out cells."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxge.arrays import lapack, tuning
from jaxge.arrays.numerics import safe_divide
from jaxge.arrays.shapes import Mask, Matrix, PerEnvironment
from jaxge.core.extent import Extent
from jaxge.default.stack.factors import Factors
from jaxge.default.stack.members import PRIOR_WEIGHTS, fit_members, present

# Each fold costs one more fit of every member, and fewer would train on less of the table.
_FOLDS = 5
# The pull toward the prior weights, against the held-out errors. Tuned as docs/model.md says.
_PRIOR_STRENGTH = 2.5


class Stack(NamedTuple):
    """The stacked prediction, its variance, every member's weight, and a model to simulate."""

    fit: Matrix
    variance: Matrix
    weights: Float[Array, " members"]
    model: Factors


def fit_stack(y: Matrix, precision: Matrix, levels: PerEnvironment, extent: Extent) -> Stack:
    """Fit the members to all cells and to each fold, and combine them.

    With e_m the errors of member m on the N held-out cells, E_ml = sum of precision e_m e_l, and q
    the prior weights, the weights are positive, sum to 1, and minimise

        N w'E w / (2 q'E q) + strength sum_m w_m log(w_m / q_m)

    The fit is the weighted sum of the members' fits to all cells. Its variance is the factor
    models' v, times (4 + sum of precision (w.e)^2 / v) / (N + 2) over the held-out cells.

    References:
        Breiman (1996), Machine Learning 24, 49-64. https://doi.org/10.1007/BF00117832
    """
    held = _held_out(lax.stop_gradient(y), precision > 0, extent)
    training = jnp.where(jnp.concatenate([jnp.zeros_like(held[:1]), held]), 0, precision)
    fit = functools.partial(fit_members, y, levels=levels, extent=extent)
    # The kernels hold a square matrix for each row or column.
    if training.size * max(y.shape) <= tuning.current().chunk_cells:
        members = jax.vmap(fit)(training)
    else:
        members = lax.map(fit, training)

    scored = jnp.where(held.any(0), precision, 0)
    count = held.sum(dtype=y.dtype)
    errors = jnp.where(held[:, None], members.fits[1:] - y, 0).sum(0)
    included = np.flatnonzero(present(*y.shape))
    prior = jnp.array(list(PRIOR_WEIGHTS.values()), y.dtype)
    weights = _weights(jnp.einsum("aij,ij,bij->ab", errors, scored, errors), count, prior[included])

    # The model's variances set the pattern; the held-out errors set the size.
    expected = jnp.where(held, members.variance[1:], 0).sum(0)
    ratios = safe_divide(scored * jnp.square(jnp.tensordot(weights, errors, 1)), expected)
    calibration = (ratios.sum() + 4) / (count + 2)
    return Stack(
        jnp.tensordot(weights, members.fits[0], 1),
        calibration * members.variance[0],
        jnp.zeros_like(prior).at[included].set(weights),
        jax.tree.map(lambda a: a[0], members.model),
    )


def _held_out(y: Matrix, observed: Mask, extent: Extent) -> Bool[Array, "folds n p"]:
    """A Latin pattern on rows and columns sorted by their data, so their order is irrelevant."""
    signature = jnp.where(observed, jnp.tanh(y + 0.3), 0)
    inside = extent.inside(y)
    rows, columns = (
        jnp.argsort(jnp.argsort(jnp.where(inside.any(axis), signature.sum(axis), jnp.inf)))
        for axis in (1, 0)
    )
    fold = ((rows + rows // _FOLDS)[:, None] + 2 * columns) % _FOLDS
    # A large table has enough held-out cells in two folds.
    held = observed & (fold == jnp.arange(_FOLDS if y.size <= 200_000 else 2)[:, None, None])
    return held & (observed & ~held).any(1, keepdims=True)


def _weights(
    products: Float[Array, "m m"], count: Array, prior: Float[Array, " m"]
) -> Float[Array, " m"]:
    """Minimise held-out squared error / (2 variance) + strength * KL(weights, prior).

    Newton steps in the logits; the weights stay positive and smooth in the data.
    """
    prior /= prior.sum()
    loss = products * count / (prior @ products @ prior + 1e-9) / _PRIOR_STRENGTH

    def step(_: Array, logits: Array) -> Array:
        w = jax.nn.softmax(logits + jnp.log(prior))
        slope = jnp.eye(len(w), dtype=w.dtype) + loss @ (jnp.diag(w) - jnp.outer(w, w))
        move = lapack.solve_square(slope, logits + loss @ w - w @ loss @ w)
        centred = move - w @ move
        # Damped by how far a weight may rise, or a large one fall.
        damping = jnp.maximum(1, jnp.maximum(-centred / 2, centred * jnp.sqrt(w)).max())
        return logits - move / damping

    return jax.nn.softmax(lax.fori_loop(0, 30, step, jnp.zeros_like(prior)) + jnp.log(prior))
