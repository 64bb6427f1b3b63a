"""What the learned imputer minimises, and one step of its training."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Flag, Scalar
from jaxge.default.network.features import describe
from jaxge.default.network.layers import Params, forward
from jaxge.learning.examples import Example

# Errors are taken as Student's t, whose 95% limits are then 1.96 standard errors.
_DF, _T_LIMIT, _LIKELIHOOD_WEIGHT = 6, 2.447, 0.15


class Scores(NamedTuple):
    """Of each example: the loss, the mean squared errors of the network and of the additive fit."""

    loss: Float[Array, "*examples"]
    error: Float[Array, "*examples"]
    additive_error: Float[Array, "*examples"]


def _score(params: Params, example: Example) -> Scores:
    table, signal, weights, hidden = map(jnp.asarray, example)
    features, base = describe(jnp.where(weights > 0, table, 0), weights, jnp.array(True))
    correction, log_error = forward(params, features)
    fit, count = base.fit + base.correction_unit * correction, jnp.maximum(hidden.sum(), 1)

    def mean_square(fit: Array) -> Scalar:
        # The signal and the noise apart give the same mean, with a less noisy gradient.
        return (hidden * (jnp.square(fit - signal) + jnp.square(table - signal))).sum() / count

    error, additive = mean_square(fit) + 1e-9, mean_square(base.fit) + 1e-9
    scale = base.error_unit * jnp.exp(log_error) * (1.96 / _T_LIMIT) + 1e-3 * jnp.sqrt(additive)
    t = (table - lax.stop_gradient(fit)) / scale
    surprise = jnp.log(scale * lax.rsqrt(additive)) + (_DF + 1) / 2 * jnp.log1p(t * t / _DF)
    # The log weighs all trials alike; the constant keeps the easiest from taking over.
    accuracy = jnp.log(0.9 * error / additive + 0.1) / 1.8
    return Scores(
        accuracy + _LIKELIHOOD_WEIGHT * (hidden * surprise).sum() / count, error, additive
    )


@compiled()
def scores(params: Params, batch: Example) -> Scores:
    """Score each example of a batch."""
    return jax.vmap(_score, (None, 0))(params, batch)


class Training(NamedTuple):
    """The parameters, and the optimiser's state."""

    params: Params
    state: optax.OptState


@compiled("optimiser")
def step(
    training: Training, batch: Example, optimiser: optax.GradientTransformationExtraArgs
) -> tuple[Training, Scalar, Flag]:
    """One step, the loss before it, and whether it was taken: one that is not finite is not."""

    def loss(params: Params) -> Scalar:
        return scores(params, batch).loss.mean()

    value, gradient = jax.value_and_grad(loss)(training.params)
    # The extra arguments are for line searches, such as that of optax.lbfgs.
    updates, state = optimiser.update(
        gradient, training.state, training.params, value=value, grad=gradient, value_fn=loss
    )
    ahead = Training(optax.apply_updates(training.params, updates), state)
    ahead = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), ahead, training)
    sound = jnp.isfinite(value + optax.tree.sum(gradient) + optax.tree.sum(ahead.params))
    return select(sound, ahead, training), value, sound
