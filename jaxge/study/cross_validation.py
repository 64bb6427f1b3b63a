"""Predicting observed cells from the others, with any method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Key, Mask, MaskLike, Matrix, Scalar, TableLike
from jaxge.batching import binding, chunks, devices
from jaxge.batching.binding import Bound, Method
from jaxge.core import checks
from jaxge.core.extent import Extent
from jaxge.core.result import Status, as_result, worst_status
from jaxge.errors import ArgumentError
from jaxge.study.masks import dealt, spanning_tree


class CrossValidation(NamedTuple):
    """The predictions of held-out cells.

    Attributes:
        predicted: Each observed cell's prediction, averaged over repeats; NaN in the
            holes and where no fold held the cell out.
        status: The worst `Status` of the runs that held each cell out.
        rmse: Over every scored prediction, converged or not.
        count: The number of scored predictions.
        unconverged: How many of those come from runs that did not converge.
        skipped: Predictions not scored: not finite, from a training table that is not
            estimable, or under `min_observed`.
        repeats: The scored predictions of each repeat.
    """

    predicted: Matrix
    status: Int[Array, "n p"]
    rmse: Scalar
    count: Count  # type: ignore[assignment]
    unconverged: Count
    skipped: Count
    repeats: Float[Array, "repeats n p"]


class Fold(NamedTuple):
    """The cells that are dealt to a fold, and those of them that the table can do without."""

    dealt: Mask
    held: Mask

    @classmethod
    def of(cls, key: Key, observed: Mask, folds: int, number: Count, width: Count | None) -> "Fold":
        """The fold of this number, counted through the repeats. `width` is as in `dealt`."""
        repeat_key = jax.random.fold_in(key, number // folds)
        fold = dealt(repeat_key, observed, folds, width) == number % folds
        return cls(fold, fold & ~spanning_tree((~fold).astype(jnp.float32), observed))


@devices.driver
def cross_validate(
    method: Method,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    folds: int | None = None,
    repeats: int = 1,
    key: Key | None = None,
    min_observed: int = 0,
    mesh: Mesh | None = None,
    **options: Any,
) -> CrossValidation:
    """Cross-validate a method on a table, which may already have holes.

    Args:
        method: Any function `(x, observed, **options) -> result`.
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        folds: The number of random folds; by default each cell is left out in turn. A fold
            spares the fewest cells that keep the table connected.
        repeats: How many random partitions into `folds`.
        key: Needed with `folds`. Methods given the same key see the same partitions.
        min_observed: Score a cell only if its row and column keep this many cells.
        mesh: The devices to use; by default all local ones.
        **options: Passed to the method. With `sizes`, a padded table gets its own folds.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 8, 4).table
        >>> int(jaxge.cross_validate(jaxge.em_ammi, x, rank=0).count)
        32
    """
    x, observed = checks.masked_table(x, observed)
    checks.whole("min_observed", min_observed)
    repeats = checks.size("repeats", repeats)
    if folds is None and repeats > 1:
        raise ArgumentError("repeats needs folds: leave-one-out has only one partition")
    bound = binding.bind(method, options, x, lambda result: as_result(result, x.shape))
    mesh = devices.default_mesh(mesh, bound, x, observed, key)
    width = None
    if (sizes := options.get("sizes")) is not None:
        observed, width = Extent.of(x, sizes).only(observed), jnp.asarray(sizes, jnp.int32)[1]
    inputs = devices.replicated((bound, x, observed, key, min_observed, width), mesh)
    return cross_validate_bound(*inputs, folds=checks.folds(folds, key), repeats=repeats, mesh=mesh)


def _held_out(
    bound: Bound, x: Matrix, observed: Mask, held: Mask, fewest: Array
) -> tuple[Array, ...]:
    """Predictions and statuses of one fold."""
    # A fold with nothing to predict gets a complete table, which takes no sweeps.
    training = jnp.where(held.any(), observed & ~held, True)
    # The held-out values are wiped, so that no method can read them.
    result = bound(jnp.where(training, x, jnp.nan), training)
    enough = (training.sum(0) >= fewest) & (training.sum(1, keepdims=True) >= fewest)
    status = jnp.where(enough, result.status, int(Status.NOT_ESTIMABLE))
    return jnp.where(enough, result.completed, jnp.nan), status


def cross_validate_bound(
    bound: Bound,
    x: Matrix,
    observed: Mask,
    key: Key | None = None,
    fewest: Array | int = 0,
    width: Count | None = None,
    *,
    folds: int | None = None,
    repeats: int = 1,
    mesh: Mesh | None = None,
    holes_too: bool = False,
) -> CrossValidation:
    """`cross_validate` once checked. With `holes_too`, `predicted` has the holes imputed."""
    padded = _run_folds(bound, x, observed, key, fewest, width, folds, repeats, mesh, holes_too)
    by_fold = chunks.trimmed(padded, repeats * (folds or x.size), mesh, whole=True)
    return _summary(by_fold, x, observed, repeats, holes_too)


@compiled("folds", "repeats", "mesh", "holes_too")
def _run_folds(
    bound: Bound,
    x: Matrix,
    observed: Mask,
    key: Key | None,
    fewest: Array | int,
    width: Count | None,
    folds: int | None,
    repeats: int,
    mesh: Mesh | None,
    holes_too: bool,
) -> tuple[Array, Array]:
    """Predictions and statuses: one for each cell, or a table for each fold, 0 outside it."""
    x = jnp.where(observed, x, 0)
    shared, chunk = (bound, x, observed, fewest, key, width), bound.chunk(x.size)
    if folds is None:

        def one_cell(shared: tuple, cell: Array) -> tuple[Array, ...]:
            bound, x, observed, fewest, *_ = shared
            held = (observed | holes_too) & (jnp.arange(x.size).reshape(x.shape) == cell)
            return tuple(a.ravel()[cell] for a in _held_out(bound, x, observed, held, fewest))

        return chunks.map_padded(one_cell, shared, jnp.arange(x.size), chunk, mesh)

    def one_fold(shared: tuple, number: Array) -> tuple[Array, ...]:
        bound, x, observed, fewest, key, width = shared
        fold, held = Fold.of(key, observed, folds, number, width)
        predicted, status = _held_out(bound, x, observed, held, fewest)
        status = jnp.where(held, status, int(Status.NOT_ESTIMABLE))
        return jnp.where(fold, jnp.where(held, predicted, jnp.nan), 0), fold * status

    return chunks.map_padded(one_fold, shared, jnp.arange(repeats * folds), chunk, mesh)


@compiled("repeats", "holes_too")
def _summary(
    by_fold: tuple[Array, Array], x: Matrix, observed: Mask, repeats: int, holes_too: bool
) -> CrossValidation:
    predicted, status = (a.reshape(repeats, -1, *x.shape).sum(1) for a in by_fold)
    made = (observed | holes_too) & jnp.isfinite(predicted)
    mean = jnp.where(made, predicted, 0).sum(0) / jnp.maximum(made.sum(0), 1)
    scored = observed & made & (status != Status.NOT_ESTIMABLE) & (status != Status.NON_FINITE)
    moving = (status == Status.ITERATION_LIMIT) | (status == Status.CYCLING)
    return CrossValidation(
        predicted=jnp.where(made.any(0), mean, jnp.nan),
        status=jnp.where(observed, worst_status(status), 0),
        rmse=jnp.sqrt(jnp.square(jnp.where(scored, predicted - x, 0)).sum() / scored.sum()),
        count=scored.sum(),
        unconverged=(scored & moving).sum(),
        skipped=(observed & ~scored).sum(),
        repeats=jnp.where(scored, predicted, jnp.nan),
    )
