"""What `train_imputer` minimises, for jaxge's own models or any other."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import numerics
from jaxge.arrays.shapes import Matrix, PyTree, Scalar
from jaxge.batching.binding import Method, unwrapped
from jaxge.core.result import as_result, completed_table
from jaxge.default.factors.additive import Design
from jaxge.default.factors.posterior import Posterior
from jaxge.default.network.features import describe
from jaxge.default.network.layers import Params, forward
from jaxge.errors import ArgumentError
from jaxge.kernels.cells import AllCells
from jaxge.learning.examples import Example
from jaxge.methods.additive import additive

Loss: TypeAlias = Callable[..., Scalar]
# Errors are taken as Student's t, with these degrees of freedom and this scale in standard errors.
# Real trials have long tails, so for most models 1.96 standard errors are its 97.5% quantile. The
# default method's draws need the standard error to be the errors' sd, which shorter tails give.
_FOR_INTERVALS, _FOR_DRAWS = (6, 1.96 / 2.447), (30, (28 / 30) ** 0.5)
# Small, so that accuracy comes first.
_LIKELIHOOD_WEIGHT = 0.15


class Guess(NamedTuple):
    """A model's prediction of an example's cells, beside the additive fit's."""

    fit: Matrix
    std_error: Matrix | None
    additive: Matrix
    tails: tuple[float, float] = _FOR_INTERVALS


class Scores(NamedTuple):
    """Of each example: the loss, and the mean squared errors of the model and the additive fit."""

    loss: Float[Array, "*examples"]
    error: Float[Array, "*examples"]
    additive_error: Float[Array, "*examples"]


def trusted(converged: Array, predicted: Array) -> Array:
    """All runs count in a loss, but only the converged ones in its gradient."""
    return jnp.where(converged, predicted, lax.stop_gradient(predicted))


@numerics
def by_the_network(params: Params, example: Example) -> Guess:
    """An example's empty rows and columns are padding, which the network ignores."""
    seen = jnp.where(example.weights > 0, example.table, 0)
    features, base = describe(seen, jnp.asarray(example.weights), jnp.array(True))
    correction, log_error = forward(params, features)
    fit = base.fit + base.correction_unit * correction
    return Guess(fit, base.error_unit * jnp.exp(log_error), base.fit)


@numerics
def by_the_default(params: Params, example: Example) -> Guess:
    """Likewise for the default method."""
    design = Design.of(AllCells(example.table.shape), jnp.asarray(example.weights))
    posterior = Posterior.of(params, design, jnp.where(example.weights > 0, example.table, 0))
    fit, variance = posterior.predicted(params)
    std_error = jnp.sqrt(variance + posterior.cohorts.link_variance)
    return Guess(fit, std_error, posterior.additive.fit, _FOR_DRAWS)


def by_a_method(method: Method, params: PyTree, example: Example) -> Guess:
    """The hidden values are wiped, so that no method can read them."""
    observed = jnp.asarray(example.weights > 0)
    x = jnp.where(observed, example.table, jnp.nan)
    named = inspect.signature(unwrapped(method)[0]).parameters
    as_options = "params" not in named and isinstance(params, dict)
    result: Any = method(x, observed, **(params if as_options else {"params": params}))
    fit, std_error = completed_table(result, x.shape), getattr(result, "std_error", None)
    fit = trusted(as_result(result).converged, jnp.asarray(fit))
    return Guess(fit, std_error, additive(x, observed).completed)


def takes_std_error(loss: Loss) -> bool:
    """Whether a user's loss asks for the method's standard errors."""
    return "std_error" in inspect.signature(loss).parameters


def scored(guess: Guess, example: Example, loss: Loss | None) -> Scores:
    """One example's scores. With E the mean squared error in the hidden cells, the usual loss is

        log(0.9 E / E_additive + 0.1) / 1.8  +  0.15 mean(-log t((y - fit) / scale) / scale)

    The log makes all trials count alike, and the 0.1 keeps the easiest from taking over. The second
    term is there if the model gives standard errors, and trains only those.
    """
    hidden, known = example.hidden > 0, (example.hidden > 0) | (example.weights > 0)
    error, additive_error = (_mean_square(a, example) for a in (guess.fit, guess.additive))
    if loss is None:
        value = jnp.log(0.9 * error / additive_error + 0.1) / 1.8
        if guess.std_error is not None:
            value += _LIKELIHOOD_WEIGHT * _surprise(guess, example, additive_error)
        return Scores(value, error, additive_error)

    completed = jnp.where(hidden, guess.fit, example.table)
    more: dict[str, Any] = {}
    if takes_std_error(loss):
        if guess.std_error is None:
            raise ArgumentError("loss takes std_error, but the method's result has none")
        # 1 elsewhere, so that a log or a division there does not spoil the gradient.
        more["std_error"] = jnp.where(hidden, guess.std_error, 1)
    value = jnp.asarray(loss(jnp.where(known, example.signal, 0), completed, hidden, **more))
    if value.ndim:
        raise ArgumentError(f"loss must return one number, not shape {value.shape}")
    return Scores(value, error, additive_error)


@numerics
def _mean_square(fit: Matrix, example: Example) -> Scalar:
    table, signal, weights, hidden = map(jnp.asarray, example)
    # The signal and the noise apart give the same mean, with a less noisy gradient.
    squares = jnp.square(jnp.where(hidden > 0, fit - signal, 0)) + jnp.square(table - signal)
    # For an exactly additive table, whose errors are all rounding.
    floor = 1e-9 * table.var(where=weights > 0) + 1e-30
    return squares.mean(where=hidden > 0) + floor


@numerics
def _surprise(guess: Guess, example: Example, additive_error: Scalar) -> Scalar:
    hidden, unit, (df, ratio) = example.hidden > 0, jnp.sqrt(additive_error), guess.tails
    scale = jnp.where(hidden, guess.std_error, 1) * ratio + 1e-3 * unit  # type: ignore[arg-type]
    t = jnp.where(hidden, example.table - lax.stop_gradient(guess.fit), 0) / scale
    return (jnp.log(scale / unit) + (df + 1) / 2 * jnp.log1p(t * t / df)).mean(where=hidden)
