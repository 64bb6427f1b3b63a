"""The distribution of a new genotype across the environments of a trial."""

import jax.numpy as jnp

from jaxge.arrays.numerics import compiled
from jaxge.arrays.products import diagonal
from jaxge.arrays.shapes import Mask, Matrix, PerEnvironment
from jaxge.default.problem import Problem
from jaxge.default.stack.members import factor_models
from jaxge.default.stack.stage import prepare
from jaxge.kernels.gaussian import Covariance


@compiled()
def population(x: Matrix, observed: Mask) -> tuple[PerEnvironment, Covariance]:
    """The mean and covariance under the five-factor model.

    With L the factors' loadings, the covariance is L'L + diag(noise + the loadings' posterior
    variances).
    """
    y, precision, levels, centre, scale, _, extent = prepare(Problem(x, observed))
    model = factor_models(y, precision, levels, extent)[1]
    loadings, moments = model.loadings[0], model.loading_moments[0]
    shared = loadings[1:].T @ loadings[1:]
    specific = model.noise[0] + (diagonal(moments) - jnp.square(loadings)).sum(0)
    return centre + scale * loadings[0], jnp.square(scale) * (shared + jnp.diag(specific))
