"""The network as a stage: standard units in, the trait's units out."""

import jax
import jax.numpy as jnp

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Flag, Mask, Matrix
from jaxge.core.loop import finite_table
from jaxge.core.table import covered, linked
from jaxge.default.network.features import describe
from jaxge.default.network.layers import Params, forward, size_of
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem


def predict(params: Params, problem: Problem) -> Prediction:
    """The additive fit plus the network's correction, with its standard errors."""
    fit, std_error, finite, joined, used = _one_pass(params, problem.of_cells(lambda a: a))
    estimable = joined & covered(used, problem.extent)
    return Prediction(fit, std_error, finite, estimable, size_of(params)[0])


# Jitted by itself, so that its many callers trace it once.
@compiled()
def _one_pass(params: Params, problem: Problem) -> tuple[Matrix, Matrix, Flag, Flag, Mask]:
    x, (weights, valid) = problem.x, problem.relative_weights()
    used = weights > 0
    table, finite = finite_table(x, used)
    joined = linked(used)
    features, base = describe(table.values, weights, joined)
    correction, log_error = forward(jax.tree.map(lambda a: a.astype(x.dtype), params), features)
    return (
        table.offset + table.scale * (base.fit + base.correction_unit * correction),
        table.scale * base.error_unit * jnp.exp(log_error),
        finite & valid & (jnp.isfinite(x) | ~problem.observed).all(),
        joined,
        used,
    )
