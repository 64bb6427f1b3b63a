"""Matrix products on the first two axes, with any further axes as lanes."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.core import tuning


def transpose(a: Float[Array, "i j *lanes"]) -> Float[Array, "j i *lanes"]:
    """Swap rows and columns."""
    return jnp.swapaxes(a, 0, 1)


def matmul(
    a: Float[Array, "i k *lanes"], b: Float[Array, "k j *lanes"]
) -> Float[Array, "i j *lanes"]:
    """The product of each pair of matrices."""
    sides = sorted((*a.shape[:2], b.shape[1]))
    if sides[1] <= tuning.current().fused_size and math.prod(a.shape[2:]) > 1:
        return (a[:, :, None] * b[None]).sum(1)
    return jnp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)


def gram(a: Float[Array, "n p *lanes"]) -> Float[Array, "p p *lanes"]:
    """A'A."""
    return matmul(transpose(a), a)
