"""Train a model through an imputation.

A merit score is a weighted sum of a genotype's values over environments, some of them
missing. The weights and the imputation's penalty are learned together.
"""

import jax
import jax.numpy as jnp
import optax

import jaxge

table = jaxge.synthetic_trial(jax.random.key(0), 60, 6, rank=2, noise=0.2, interaction_sd=1.5).table
table -= table.mean(0)
merit = table @ jnp.array([0.5, 0.3, 0.2, 0.0, 0.0, 0.0])
observed = jaxge.masks.draw(jax.random.key(1), table, rate=0.25, estimable=True)[0]
training = jnp.arange(60) < 40


def squared_errors(params):
    completed = jaxge.soft_impute(table, observed, penalty=jnp.exp(params["log_penalty"])).completed
    return jnp.square(completed @ params["weights"] - merit)


optimiser = optax.adam(0.05)


@jax.jit
def step(params, state):
    gradient = jax.grad(lambda p: squared_errors(p).mean(where=training))(params)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(params, updates), state


params = {"weights": jnp.full(6, 1 / 6), "log_penalty": jnp.log(jnp.array(6.0))}
state = optimiser.init(params)
for count in range(101):
    if count % 25 == 0:
        held_out = squared_errors(params).mean(where=~training)
        print(
            f"step {count:3}: penalty "
            f"{jnp.exp(params['log_penalty']):5.2f}, held-out error {held_out:.3f}"
        )
    params, state = step(params, state)
