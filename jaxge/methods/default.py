"""`impute`: the most accurate method for a table's shape."""

import jax

from jaxge.arrays.shapes import MaskLike, TableLike
from jaxge.core import checks
from jaxge.core.extent import PaddingError, Sizes
from jaxge.core.method import built_in
from jaxge.kernels import costs
from jaxge.methods.learned.method import learned_shrinkage
from jaxge.methods.learned.network import Params
from jaxge.methods.shrinkage import Bounds, StackedResult
from jaxge.methods.stacked.method import stacked_shrinkage

# While it is True, the stack serves every table, as it did for the studies of format 1.
stack_only = jax.make_user_context(default_value=False)


def network_serves(n: int, p: int, params: Params | None = None) -> bool:
    """Whether `impute` uses the network on a table of this shape."""
    return params is not None or (costs.suits_network(n, p) and not stack_only.value)


@built_in("jaxge's own", costs.by_shape, stops_early=True, revision=2)
def impute(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    params: Params | None = None,
    sizes: Sizes | None = None,
) -> StackedResult:
    """Complete a table with the recommended method, and give each hole a standard error.

    That is `learned_shrinkage`, whose arguments these are. A table of more than 20,000 cells
    gets `stacked_shrinkage` instead, unless `params` is given. Only what runs is compiled.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.impute(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    x, observed = checks.masked_table(x, observed)
    if network_serves(*x.shape, params):
        return learned_shrinkage(
            x, observed, params=params, weights=weights, bounds=bounds, sizes=sizes
        )
    if sizes is not None:
        raise PaddingError("impute chooses its method by shape, and this padding could change it")
    return stacked_shrinkage(x, observed, weights=weights, bounds=bounds)
