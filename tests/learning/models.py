"""Small models whose best parameters are known, and the settings of the stored training."""

import collections

import jax
import jax.numpy as jnp
import optax

import jaxge

KEY = jax.random.key(0)
Answer = collections.namedtuple("Answer", "completed std_error")


def trial(key):
    """Genotypes and noise of variance 1 round 10, so the best shrinkage is known."""
    return jaxge.synthetic_trial(key, 9, 5, rank=0, noise=1.0, environment_sd=0.0)


def shrunk(x, observed, *, params):
    """The BLUP, whose best `ratio` is 1; its error is `sd * sqrt(1 + 1 / (count + 1))`."""
    sums = jnp.where(observed, x - 10, 0).sum(1, keepdims=True)
    count = observed.sum(1, keepdims=True)
    fit = jnp.where(observed, x, 10 + sums / (count + jnp.exp(params["log_ratio"])))
    return Answer(fit, ~observed * params["sd"] * jnp.sqrt(1 + 1 / (count + 1)))


ADAM = optax.adam(optax.linear_schedule(0.2, 0.01, 40))
START = {"log_ratio": 2.0, "sd": 2.0, "note": "left alone", "count": 3}
SETTINGS = {"method": shrunk, "params": START, "optimiser": ADAM, "steps": 40, "batch": 16}


def train(tables=trial, key=KEY, **changes):
    return jaxge.train_imputer(key, tables, **SETTINGS | {"progress": False} | changes)


def stop_after(steps):
    done = []

    def advance(count):
        done.append(count)
        if sum(done) >= steps:
            raise KeyboardInterrupt

    return advance
