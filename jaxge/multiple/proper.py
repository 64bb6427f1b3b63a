"""Proper multiple imputation from the shrinkage methods."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Draws, Flag, Key, Mask, MaskLike, Matrix, TableLike
from jaxge.batching import chunks
from jaxge.core import checks
from jaxge.methods.default import impute, network_serves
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

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> jaxge.multiple_impute(jax.random.key(1), x, draws=4).draws.shape
        (4, 12, 5)
    """
    given = checked(x, observed, weights, bounds)
    count = checks.size("draws", draws, 2)
    if isinstance(method, functools.partial) and set(method.keywords) == {"params"}:
        method, params = method.func, method.keywords["params"] if params is None else params
    if method is learned_shrinkage or (
        method is impute and network_serves(*given[0].shape, params)
    ):
        return _draw(key, *given, learned.chosen(params), count)
    if method is not impute and method is not stacked_shrinkage:
        raise ValueError(
            f"method must be jaxge.impute, learned_shrinkage or stacked_shrinkage, not {method!r}"
        )
    if params is not None:
        raise ValueError("params is for the network; stacked_shrinkage has none")
    return _draw(key, *given, None, count)


@compiled("count")
def _draw(
    key: Key,
    x: Matrix,
    observed: Mask,
    weights: Matrix | None,
    bounds: Bounds,
    params: Params | None,
    count: int,
) -> MultipleImputation:
    prediction, error = (
        replicas.of_stack(x, observed, weights)
        if params is None
        else replicas.of_network(params, x, observed, weights)
    )
    result = prediction.result(x, ~observed, bounds)

    def one(_: None, number: Count) -> Matrix:
        drawn = prediction.fit + result.std_error * error(jax.random.fold_in(key, number))
        return jnp.where(observed, x, jnp.clip(drawn, *bounds).astype(x.dtype))

    draws = chunks.map_batch(one, None, jnp.arange(count), chunks.fitting(64 * x.size), None)
    return MultipleImputation(*result[:5], draws)
