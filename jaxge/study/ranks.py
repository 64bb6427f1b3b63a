"""Ranks with ties averaged, among the chosen entries of a vector."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float


def average_ranks(values: Float[Array, " m"], among: Bool[Array, " m"]) -> Float[Array, " m"]:
    """Ranks from 1; entries that are not among the chosen get 0."""
    keys = lax.stop_gradient(jnp.where(among, values, jnp.inf))
    ordered = jnp.sort(keys)
    doubled = jnp.searchsorted(ordered, keys, "left") + jnp.searchsorted(ordered, keys, "right")
    ranks = (jnp.asarray(doubled, keys.dtype) + 1) / 2
    return jnp.where(among, jnp.where(jnp.isnan(values), jnp.nan, ranks), 0)
