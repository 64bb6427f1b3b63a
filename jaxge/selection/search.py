"""Gabriel's penalty and weight, by leave-one-out over a grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Mask, MaskLike, Matrix, Scalar, TableLike
from jaxge.batching import binding, devices
from jaxge.batching.binding import Bound
from jaxge.core import checks
from jaxge.core.table import standardise
from jaxge.methods.gabriel import gabriel
from jaxge.selection import complete_folds
from jaxge.study import metrics
from jaxge.study.cross_validation import cross_validate_bound


class Criteria(NamedTuple):
    """Prediction error, Procrustes M^2 and critical angle."""

    pe: Array
    m2: Array
    angle: Array


class PenaltySearch(NamedTuple):
    """The penalty search's grid and outcome.

    Attributes:
        penalty: The best by prediction error.
        best: The best by each criterion.
        penalties: The whole grid up to `max_penalty`.
        scores: Each criterion on the grid; NaN where the search did not need to go.
        unconverged: The folds that did not converge, at each penalty.
    """

    penalty: Scalar
    best: Criteria
    penalties: Float[Array, " grid"]
    scores: Criteria
    unconverged: Int[Array, " grid"]


class WeightSearch(NamedTuple):
    """The best weight, the fine grid round it, and the RMSE and unconverged folds on it."""

    weight: Scalar
    weights: Float[Array, " 21"]
    rmse: Float[Array, " 21"]
    unconverged: Int[Array, " 21"]


@devices.driver
def search_penalty(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    truth: TableLike | None = None,
    components: int = 2,
    max_penalty: int = 10,
    **options: Any,
) -> PenaltySearch:
    """Choose Gabriel's penalty as Arciniegas-Alarcón et al. (2023) do.

    At each penalty the holes are imputed once and every other cell is predicted by
    leave-one-out. The grid is 0, 0.1, ..., 1, and for each criterion grows by 1 while
    its best lies on the upper edge.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        truth: The complete table, in a deletion study. Without it the holes count for
            nothing.
        components: The number of singular vectors that the angle compares.
        max_penalty: Where the grid stops growing.
        **options: Passed to `gabriel`.

    References:
        Arciniegas-Alarcón, García-Peña, Krzanowski and Rengifo (2023), MethodsX, article 102289.
        https://doi.org/10.1016/j.mex.2023.102289

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 8, 4).table
        >>> bool(jaxge.search_penalty(x).penalty >= 0)
        True
    """
    x, observed = checks.masked_table(x, observed)
    if truth is not None:
        truth = checks.complete_table(truth, "truth")
        checks.same_shape("truth", truth, x)
    sizes = checks.size("components", components), checks.size("max_penalty", max_penalty)
    covered = checks.known(observed) and not complete_folds.NOT_COVERED & set(options)
    complete = bool(covered and jax.device_get(observed).all() and min(x.shape) > 2)
    method = complete_folds.left_out if complete else gabriel
    bound = binding.bind(method, options, x, penalty=np.zeros((), x.dtype))
    mesh = devices.default_mesh(None, bound, x, observed)
    return _search_penalty(bound, x, observed, truth, *sizes, complete, mesh)


@compiled("components", "windows", "complete", "mesh")
def _search_penalty(
    bound: Bound,
    x: Matrix,
    observed: Mask,
    truth: Matrix | None,
    components: int,
    windows: int,
    complete: bool,
    mesh: Mesh | None,
) -> PenaltySearch:
    grid = jnp.arange(10 * windows + 1, dtype=x.dtype) / 10

    def predict(run: Bound) -> tuple[Matrix, Array]:
        if complete:
            return run(x, observed)
        folds = cross_validate_bound(run, x, observed, mesh=mesh, holes_too=True)
        return folds.predicted, folds.unconverged

    def criteria(penalty: Scalar) -> tuple[Array, Array]:
        predicted, unconverged = predict(bound.given(penalty=penalty))
        scored = ~jnp.isnan(predicted) & (observed | (truth is not None))
        known = jnp.where(observed, x, predicted) if truth is None else truth
        table = jnp.where(jnp.isnan(predicted), known, predicted)
        a, b = (standardise(t.T if x.shape[1] > x.shape[0] else t).z for t in (known, table))
        scores = (
            metrics.pe(known, table, scored),
            metrics.procrustes(a, b),
            metrics.critical_angle(a, b, components),
        )
        return jnp.stack(scores), unconverged

    def widen(state: tuple) -> tuple:
        start, scores, unconverged, best, on_edge = state
        new, failed = jax.vmap(criteria)(lax.dynamic_slice_in_dim(grid, start, 11))
        scores = lax.dynamic_update_slice_in_dim(scores, new, start, 0)
        best = jnp.where(on_edge, jnp.nanargmin(scores, 0), best)
        unconverged = lax.dynamic_update_slice_in_dim(unconverged, failed, start, 0)
        return start + 10, scores, unconverged, best, on_edge & (best == start + 10)

    empty = jnp.full((len(grid), 3), jnp.nan, x.dtype)
    start = (jnp.array(0), empty, jnp.zeros(len(grid), int), jnp.zeros(3, int), jnp.ones(3, bool))
    _, scores, unconverged, best, _ = lax.while_loop(
        lambda s: s[4].any() & (s[0] < 10 * windows), widen, start
    )
    chosen = Criteria(*jnp.where(best < 0, jnp.nan, grid[best]))
    return PenaltySearch(chosen.pe, chosen, grid, Criteria(*scores.T), unconverged)


@devices.driver
def search_weight(x: TableLike, observed: MaskLike | None = None, **options: Any) -> WeightSearch:
    """Choose Gabriel's `weight` by leave-one-out: 0.8, 0.9, 1, then the best +-0.1 by 0.01.

    `options` are passed to `gabriel`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 8, 4).table
        >>> bool(0.69 < jaxge.search_weight(x).weight < 1.11)
        True
    """
    x, observed = checks.masked_table(x, observed)
    bound = binding.bind(gabriel, options, x, weight=np.ones((), x.dtype))
    return _search_weight(bound, x, observed, devices.default_mesh(None, bound, x, observed))


@compiled("mesh")
def _search_weight(bound: Bound, x: Matrix, observed: Mask, mesh: Mesh | None) -> WeightSearch:
    def at(weight: Scalar) -> tuple[Array, Array]:
        folds = cross_validate_bound(bound.given(weight=weight), x, observed, mesh=mesh)
        return folds.rmse, folds.unconverged

    coarse = jnp.array([80, 90, 100], x.dtype)
    centre = coarse[jnp.nanargmin(lax.map(at, coarse / 100)[0])]
    weights = (centre + jnp.arange(-10, 11, dtype=x.dtype)) / 100
    rmse, unconverged = lax.map(at, weights)
    return WeightSearch(weights[jnp.nanargmin(rmse)], weights, rmse, unconverged)
