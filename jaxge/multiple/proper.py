"""Proper multiple imputation from the shrinkage methods."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import Count, Draws, Flag, Key, MaskLike, Matrix, TableLike
from jaxge.batching import chunks
from jaxge.core import checks
from jaxge.core.extent import Extent, PaddingError, Sizes, padding
from jaxge.errors import ArgumentError
from jaxge.methods.default import impute, network_share, pads
from jaxge.methods.informed.knowledge import Knowledge, Limits, checked_knowledge
from jaxge.methods.informed.prediction import Informed, Table, predict
from jaxge.methods.learned import method as learned
from jaxge.methods.learned.method import learned_shrinkage
from jaxge.methods.learned.network import Params
from jaxge.methods.shrinkage import Bounds, StackedResult, checked
from jaxge.methods.stacked.method import stacked_shrinkage
from jaxge.multiple import replicas


class MultipleImputation(NamedTuple):
    """The result of `impute`, and completed tables drawn round it."""

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    draws: Draws


def multiple_impute(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    draws: int = 20,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    method: Callable[..., StackedResult] = impute,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
) -> MultipleImputation:
    """Draw completed tables that carry the uncertainty of the holes and of the model's fit.

    For each draw a new trial is simulated from a fitted model, given the same holes,
    and imputed afresh. Its errors, in units of its own standard errors, are added to the
    real imputation in units of the real ones. So the holes of one genotype move together,
    as do those of one environment, and the draws suit Rubin's rules (`pool`).

    Args:
        key: A random key. Draw k depends only on the key and k.
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        draws: The number of tables, at least 2. Each costs one `impute`.
        weights: As in `learned_shrinkage`.
        bounds: As in `learned_shrinkage`.
        method: `impute`, `learned_shrinkage` or `stacked_shrinkage`.
        params: The network's, as in `learned_shrinkage`.
        sizes: Of a padded table, where the network serves.
        censored: As in `impute`. The draws keep within the limits.
        kinship: As in `impute`.
        environment_kernel: As in `impute`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> jaxge.multiple_impute(jax.random.key(1), x, draws=4).draws.shape
        (4, 12, 5)
    """
    given = checked(x, observed, weights, bounds)
    count = checks.size("draws", draws, 2)
    if isinstance(method, functools.partial) and set(method.keywords) == {"params"}:
        params = method.keywords["params"] if params is None else params
        method = method.func
    if not any(method is known for known in (impute, learned_shrinkage, stacked_shrinkage)):
        raise ArgumentError(
            f"method must be jaxge.impute, learned_shrinkage or stacked_shrinkage, not {method!r}"
        )
    if method is stacked_shrinkage and params is not None:
        raise ArgumentError("params is for the network; stacked_shrinkage has none")
    table = Table(*given[:3])
    knowledge = checked_knowledge(
        table.x, table.observed, given[3], censored, kinship, environment_kernel
    )
    share = float(method is learned_shrinkage)
    if method is impute:
        share = network_share(table.x.shape, params, kinship)
    elif knowledge:
        raise ArgumentError("censored, kinship and environment_kernel need method=jaxge.impute")
    if sizes is not None and not (share and pads(table.x.shape, share, knowledge)):
        raise PaddingError("only the network's draws can leave padding out")
    extent = padding(table.x, sizes)
    return _draw(key, share, learned.chosen(params), table, given[3], knowledge, extent, count)


@compiled_sooner("share", "count")
def _draw(
    key: Key,
    share: float,
    params: Params,
    table: Table,
    bounds: Bounds,
    knowledge: Knowledge | None,
    padded: Extent | None,
    count: int,
) -> MultipleImputation:
    x, extent = table.x, padded or Extent.of(table.x)
    holes, table = (
        extent.only(~table.observed),
        table._replace(observed=extent.only(table.observed)),
    )
    error: Callable[[Key], Matrix] | None = None
    if share == 0 and knowledge is None:
        prediction, error = replicas.of_stack(*table)
        found = Informed(prediction, table, None, lambda _, drawn: drawn)
    else:
        found = predict(share, params, table, bounds, knowledge, extent, (key, count))
        if found.errors is None:
            error = replicas.of_network(params, found.prediction, *found.table)
    result = found.prediction.result(x, holes, bounds)

    def one(_: None, number: Count) -> Matrix:
        own = jax.random.fold_in(key, number)
        errors = error(own) if error else found.errors[:, number]  # type: ignore[index]
        drawn = found.with_censored(own, found.prediction.fit + result.std_error * errors)
        filled = jnp.where(jnp.isnan(result.completed), jnp.nan, jnp.clip(drawn, *bounds))
        return jnp.where(holes, filled.astype(x.dtype), x)

    program = jax.make_jaxpr(one)(None, jnp.zeros((), int)).jaxpr
    chunk = min(chunks.fitting(x.size, program), chunks.fitting(64 * x.size))
    draws = chunks.map_batch(one, None, jnp.arange(count), chunk, None)
    return MultipleImputation(*result[:5], draws)
