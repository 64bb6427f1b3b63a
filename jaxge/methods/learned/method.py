"""`learned_shrinkage`, which serves `jaxge.impute` on all but large tables."""

import jax
import jax.numpy as jnp

from jaxge.arrays.numerics import compiled, compiled_sooner
from jaxge.arrays.shapes import Flag, Mask, MaskLike, Matrix, TableLike
from jaxge.core.extent import Extent, Sizes, padding
from jaxge.core.loop import finite_table
from jaxge.core.method import built_in
from jaxge.core.table import covered, linked
from jaxge.kernels import costs
from jaxge.methods.learned import storage
from jaxge.methods.learned.features import describe
from jaxge.methods.learned.network import LAYERS, Params, forward
from jaxge.methods.shrinkage import Bounds, Prediction, StackedResult, checked, relative_weights
from jaxge.methods.stacked.members import PRIOR_WEIGHTS


@built_in(
    "jaxge's own: a network trained on simulated and public trials",
    costs.one_pass,
    stops_early=True,
)
def learned_shrinkage(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    params: Params | None = None,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    sizes: Sizes | None = None,
) -> StackedResult:
    """Complete a table with a small network that has learned how far to shrink.

    It corrects the additive fit in one pass, and gives each hole a standard error. The
    result is smooth in the data and in the parameters, and depends neither on the order of
    rows and columns nor on the unit. An exactly additive table comes back exactly.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        params: From `train_imputer` or `load_params`; by default the shipped ones.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: `(lower, upper)` for the imputed values; either may be None.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.add.outer([1.0, 2, 4, 8], [10, 20, 30])
        >>> x[0, 0] = np.nan
        >>> round(float(jaxge.learned_shrinkage(x).completed[0, 0]), 3)
        11.0
    """
    given = checked(x, observed, weights, bounds)
    return _complete(chosen(params), *given, padding(given[0], sizes))


def chosen(params: Params | None) -> Params:
    """The caller's parameters, checked, or else the shipped ones."""
    return storage.shipped() if params is None else storage.checked(params)


def predict(
    params: Params, x: Matrix, observed: Mask, weights: Matrix | None, extent: Extent | None = None
) -> Prediction:
    """The network's prediction."""
    fit, std_error, finite, joined, used = _pass(params, x, observed, weights)
    unused = jnp.zeros(len(PRIOR_WEIGHTS), x.dtype)
    return Prediction(fit, std_error, finite, joined & covered(used, extent), LAYERS, unused)


# Jitted by itself, so that its many callers trace it once.
@compiled()
def _pass(
    params: Params, x: Matrix, observed: Mask, weights: Matrix | None
) -> tuple[Matrix, Matrix, Flag, Flag, Mask]:
    relative, valid = observed.astype(x.dtype), jnp.array(True)
    if weights is not None:
        relative, valid = relative_weights(observed, weights.astype(x.dtype))
    used = relative > 0
    table, finite = finite_table(x, used)
    joined = linked(used)
    features, base = describe(table.values, relative, joined)
    correction, log_error = forward(jax.tree.map(lambda a: a.astype(x.dtype), params), features)
    return (
        table.offset + table.scale * (base.fit + base.correction_unit * correction),
        table.scale * base.error_unit * jnp.exp(log_error),
        finite & valid & (jnp.isfinite(x) | ~observed).all(),
        joined,
        used,
    )


@compiled_sooner()
def _complete(
    params: Params,
    x: Matrix,
    observed: Mask,
    weights: Matrix | None,
    bounds: Bounds,
    padded: Extent | None,
) -> StackedResult:
    extent = padded or Extent.of(x)
    found = predict(params, x, extent.only(observed), weights, extent)
    return found.result(x, extent.only(~observed), bounds)
