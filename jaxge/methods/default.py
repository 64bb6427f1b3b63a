"""`impute`: the most accurate method for a table's shape, and for what else is known."""

import jax
from jax.typing import ArrayLike

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import MaskLike, TableLike
from jaxge.core.editions import edition
from jaxge.core.extent import Extent, PaddingError, Sizes, padding
from jaxge.core.method import built_in
from jaxge.kernels import costs
from jaxge.methods.informed.knowledge import Knowledge, Limits, checked_knowledge
from jaxge.methods.informed.prediction import Table, predict
from jaxge.methods.learned.method import chosen, learned_shrinkage
from jaxge.methods.learned.network import Params
from jaxge.methods.shrinkage import Bounds, StackedResult, checked
from jaxge.methods.stacked.method import stacked_shrinkage
from jaxge.methods.stacked.stacking import takes_padding

# In place of the share that goes with the array's shape: that of the table inside its padding.
fixed_share = jax.make_user_context(default_value=None)


def network_share(
    shape: tuple[int, ...], params: Params | None = None, kinship: object = None
) -> float:
    """The network's weight in `impute` on a table of this shape; the stack has the rest."""
    if params is not None or kinship is not None:
        return 1.0
    if edition.value == 1:
        return 0.0
    return costs.network_share(*shape) if fixed_share.value is None else fixed_share.value


def pads(shape: tuple[int, ...], share: float, knowledge: Knowledge | None) -> bool:
    """Whether every table that this shape may hold gets its own result."""
    if knowledge and knowledge.relates:
        return False
    return share == 1 or (
        (fixed_share.value is not None or edition.value == 1) and takes_padding(*shape)
    )


@built_in("jaxge's own", costs.by_shape, stops_early=True, revision=2)
def impute(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
) -> StackedResult:
    """Complete a table with the recommended method, and give each hole a standard error.

    Up to 1,500 cells, or with `params` or `kinship`, that is `learned_shrinkage`. Beyond 50,000
    it is `stacked_shrinkage`, and in between their average. Only what runs is compiled.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        weights: As in `learned_shrinkage`.
        bounds: Likewise. They say what values are possible, and nothing about the holes.
        params: Likewise.
        sizes: Likewise.
        censored: `(lower, upper)`: each hole's true value lies between these. Either may be
            None, a number, one for each environment, or a table. A hole whose limits are both
            infinite or NaN is an ordinary one.
        kinship: A covariance between the genotypes, as from `jaxge.kinship`. Genotypes with
            no values are then predicted too.
        environment_kernel: A covariance between the environments, or a stack of them.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.impute(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    x, observed, checked_weights, limits = checked(x, observed, weights, bounds)
    knowledge = checked_knowledge(x, observed, limits, censored, kinship, environment_kernel)
    share = network_share(x.shape, params, kinship)
    if sizes is not None and not pads(x.shape, share, knowledge):
        raise PaddingError("impute chooses its method by shape, and this padding could change it")
    if knowledge is None and share == 1:
        return learned_shrinkage(
            x, observed, params=params, weights=weights, bounds=bounds, sizes=sizes
        )
    if knowledge is None and share == 0:
        return stacked_shrinkage(x, observed, weights=weights, bounds=bounds, sizes=sizes)
    table = Table(x, observed, checked_weights)
    return _complete(share, chosen(params), table, limits, knowledge, padding(x, sizes))


@compiled_sooner("share")
def _complete(
    share: float,
    params: Params,
    table: Table,
    bounds: Bounds,
    knowledge: Knowledge | None,
    padded: Extent | None,
) -> StackedResult:
    extent = padded or Extent.of(table.x)
    found = predict(
        share,
        params,
        table._replace(observed=extent.only(table.observed)),
        bounds,
        knowledge,
        extent,
    )
    return found.prediction.result(table.x, extent.only(~table.observed), bounds)
