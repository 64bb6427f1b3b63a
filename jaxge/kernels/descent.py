"""The one optax step behind everything that is learned by gradient, and a compiled loop of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxge.arrays.lanes import select
from jaxge.arrays.shapes import Flag, PyTree, Scalar


class Update(NamedTuple):
    """What a step gives. `finite` tells whether the loss before it and its gradient were."""

    params: PyTree
    state: optax.OptState
    loss: Scalar
    finite: Flag


def update(
    loss: Callable[[PyTree], Scalar],
    params: PyTree,
    state: optax.OptState,
    optimiser: optax.GradientTransformation,
) -> Update:
    """One step. What is not finite in the gradient counts as zero."""
    value, gradient = jax.value_and_grad(loss)(params)
    finite = jnp.isfinite(value + optax.tree.sum(gradient))
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
    # The extra arguments are for line searches, such as that of optax.lbfgs.
    updates, moved = optax.with_extra_args_support(optimiser).update(
        gradient, state, params, value=value, grad=gradient, value_fn=loss
    )
    moved = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), moved, state)
    return Update(optax.apply_updates(params, updates), moved, value, finite)


class Descent(NamedTuple):
    """The last parameters, the best that were evaluated, and the loss before each step.

    `skipped` flags the steps whose loss or gradient was not finite.
    """

    last: PyTree
    best: PyTree
    losses: Float[Array, " steps"]
    skipped: Bool[Array, " steps"]


def descend(
    loss: Callable[[PyTree], Scalar],
    start: PyTree,
    optimiser: optax.GradientTransformation,
    steps: int,
    project: Callable[[PyTree], PyTree] = lambda params: params,
) -> Descent:
    """Take `steps` steps. A gradient that is not finite counts as zero.

    Where the loss is not finite, the step goes back to the best point and drops its momentum.
    """

    def step(carry: tuple, _: None) -> tuple[tuple, tuple]:
        params, state, best, lowest = carry
        moved = update(loss, params, state, optimiser)
        best, lowest = select(moved.loss < lowest, (params, moved.loss), (best, lowest))
        ahead = project(moved.params), moved.state
        params, state = select(jnp.isfinite(moved.loss), ahead, (best, optimiser.init(best)))
        return (params, state, best, lowest), (moved.loss, ~moved.finite)

    never = jnp.array(jnp.inf, jax.tree.leaves(start)[0].dtype)
    (last, _, best, _), record = lax.scan(
        step, (start, optimiser.init(start), start, never), length=steps
    )
    return Descent(last, best, *record)
