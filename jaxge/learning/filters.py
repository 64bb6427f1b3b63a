"""Penalties and spectral filters learned by gradient descent, with any optax optimiser."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import (
    Count,
    Key,
    Mask,
    MaskLike,
    Matrix,
    Number,
    PyTree,
    Scalar,
    TableLike,
)
from jaxge.batching import binding, chunks, devices
from jaxge.batching.binding import Bound, Method
from jaxge.core import checks, filters
from jaxge.core.filters import Filter
from jaxge.core.filters import ridge as ridge_filter
from jaxge.core.iterate import is_pooled, pooled
from jaxge.core.result import Result, Status, as_result
from jaxge.errors import ArgumentError
from jaxge.kernels.descent import descend
from jaxge.learning.loss import trusted
from jaxge.learning.trainable import floats_of, is_float
from jaxge.learning.warnings import warn_of_no_gain, warn_of_skipped
from jaxge.methods.gabriel import gabriel
from jaxge.study import masks
from jaxge.study.cross_validation import cross_validate_bound

Optimiser: TypeAlias = optax.GradientTransformation


class _Skipping(tuple):
    """Adds `skipped` to a named tuple without adding a field, so that it unpacks as it did."""

    skipped: Count | int = 0

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda result: ((*result, result.skipped), None),
            lambda _, leaves: cls(*leaves[:-1]).after_skipping(leaves[-1]),
        )

    def after_skipping(self, count: Any) -> Self:
        self.skipped = count
        return self


class _PenaltyFields(NamedTuple):
    penalty: Scalar
    loss: Scalar
    history: Float[Array, "starts steps"]


class LearnedPenalty(_PenaltyFields, _Skipping):
    """The best `penalty` met, its leave-one-out RMSE `loss`, and the `history` of each start.

    `skipped` counts the steps whose loss or gradient was not finite.
    """


class _FilterFields(NamedTuple):
    params: PyTree
    history: Float[Array, " steps"]
    unconverged: Int[Array, " trials"]


class LearnedFilter(_FilterFields, _Skipping):
    """The best `params` met, the `history` of the loss, and each trial's `unconverged` masks.

    `skipped` counts the steps whose loss or gradient was not finite.
    """


@functools.cache
def _adam(rate: float, steps: int) -> Optimiser:
    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.1))


@functools.cache
def _by_signs(steps: int) -> Optimiser:
    """Steps of a set length, which shrinks. They suit one smooth valley whose slope is slight."""
    return optax.sign_sgd(optax.cosine_decay_schedule(0.9, steps, alpha=0.03))


@devices.driver
def learn_penalty(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    optimiser: Optimiser | None = None,
    starts: int = 25,
    steps: int = 12,
    max_penalty: Number = 3.0,
    folds: int | None = None,
    key: Key | None = None,
    **options: Any,
) -> LearnedPenalty:
    """Learn Gabriel's penalty by gradient descent on the cross-validated RMSE.

    The loss jumps where a rank changes, so descents run side by side from `starts`
    points spread over [0, `max_penalty`], and the best point that any meets is returned.
    With `rule="max"` and `filter="ridge"` it is smooth, and one start is enough.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        optimiser: By default Adam, with a rate that decays from 0.02. For that smooth loss,
            whose best penalty may be in the hundreds, it takes steps in `log(1 + penalty)`.
        starts: The number of descents.
        steps: Steps in each.
        max_penalty: The last start. A descent may go beyond it, but not below 0.
        folds: Random folds instead of leave-one-out, for large tables.
        key: Needed with `folds`.
        **options: Passed to `gabriel`, such as `filter="ridge"`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 8, 4).table
        >>> jaxge.learn_penalty(x, starts=3, steps=5).history.shape
        (3, 5)
    """
    x, observed = checks.masked_table(x, observed)
    checks.number("max_penalty", max_penalty)
    starts, steps = checks.size("starts", starts), checks.size("steps", steps)
    folds = checks.folds(folds, key)
    if folds is None and checks.known(observed):
        # Rounded up, so that tables with similar holes share a compilation.
        options.setdefault("max_holes", 1 << int((~jax.device_get(observed)).sum()).bit_length())
    bound = binding.bind(gabriel, options, x, penalty=np.zeros((), x.dtype))
    first = jnp.linspace(0, max_penalty, starts, dtype=x.dtype)
    ridge = options.get("filter") in ("ridge", ridge_filter) and options.get("rule") == "max"
    in_logs, mesh = ridge and optimiser is None, devices.default_mesh(None, bound, x)
    optimiser = optimiser or (_by_signs(steps) if in_logs else _adam(0.02, steps))
    learned = _learn_penalty(bound, x, observed, first, key, folds, optimiser, steps, in_logs, mesh)
    if checks.known(learned.skipped):
        warn_of_skipped(int(learned.skipped), starts * steps)
    return learned


@compiled("folds", "optimiser", "steps", "in_logs", "mesh")
def _learn_penalty(
    bound: Bound,
    x: Matrix,
    observed: Mask,
    starts: Array,
    key: Key | None,
    folds: int | None,
    optimiser: Optimiser,
    steps: int,
    in_logs: bool,
    mesh: Mesh | None,
) -> LearnedPenalty:
    penalty_at = jnp.expm1 if in_logs else jnp.asarray

    def from_start(shared: tuple, start: Scalar) -> tuple[Array, ...]:
        bound, x, observed, key = shared

        def loss(point: Scalar) -> Scalar:
            validated = cross_validate_bound(
                bound.given(penalty=penalty_at(point)), x, observed, key, folds=folds
            )
            converged = (validated.status == Status.CONVERGED) | (
                validated.status == Status.RANK_LOWERED
            )
            errors = jnp.where(
                jnp.isnan(validated.repeats[0]), 0, trusted(converged, validated.predicted) - x
            )
            return jnp.sqrt(jnp.square(errors).sum() / validated.count)

        first = jnp.log1p(start) if in_logs else start
        descent = descend(loss, first, optimiser, steps, optax.projections.projection_non_negative)
        return penalty_at(descent.best), descent.losses, descent.skipped

    chunk = max(1, bound.chunk(x.size) // (folds or x.size))
    best, history, skipped = chunks.map_batch(
        from_start, (bound, x, observed, key), starts, chunk, mesh
    )
    lowest = jnp.nanmin(history, 1)
    return LearnedPenalty(best[jnp.nanargmin(lowest)], jnp.nanmin(lowest), history).after_skipping(
        skipped.sum()
    )


@devices.driver
def train_filter(
    key: Key,
    tables: Sequence[TableLike],
    filter: str | Filter = "flexible",
    filter_params: PyTree = None,
    *,
    method: Method = gabriel,
    rate: Number = 0.2,
    count: int = 16,
    optimiser: Optimiser | None = None,
    steps: int = 40,
    **options: Any,
) -> LearnedFilter:
    """Train a spectral filter to predict hidden cells, over masks and over several trials.

    The loss is the mean over trials of log RMSE, so no trial's unit matters to the
    gradient. Runs that do not converge count in the loss but not in its gradient. A step
    at which a run overflows has a NaN loss, and is taken back. Such steps, and those whose
    gradient is not finite, are counted and warned of, as is a training that gains nothing.

    Args:
        key: Draws the masks, which stay fixed during training.
        tables: Trials of any shapes; NaN marks a hole.
        filter: A function `(d, params) -> gains`, or the name of one.
        filter_params: Where its parameters start: any pytree, whose floats are trained. Without
            them, a filter that is a module is itself trained.
        method: One that takes `filter` and `filter_params`, such as `gabriel` or `em_sreg`.
        rate: The share of cells hidden.
        count: Masks for each trial.
        optimiser: By default Adam, with a rate that decays from 0.15.
        steps: The number of steps.
        **options: Passed to the method; `rule="max"` or `rank=None` lets the filter alone
            decide which terms to keep.
    """
    if not len(tables):
        raise ArgumentError("tables must hold at least one table")
    trials = [checks.masked_table(table, None) for table in tables]
    own_params = filter_params is None and any(map(is_float, jax.tree.leaves(filter)))
    filter, start = filters.resolve(filter, filter if own_params else filter_params, 0.0)
    kept = [
        masks.draw(jax.random.fold_in(key, k), *trial, rate=rate, count=count, estimable=True)
        for k, trial in enumerate(trials)
    ]
    dtype = trials[0][0].dtype
    # In a plain container, even a whole number is there to be trained.
    plain = jax.tree.map(
        lambda a: float(a) if type(a) is int else a, start, is_leaf=filters.is_module
    )
    floats, params_of = floats_of(filters.floats_as(plain, dtype), dtype)
    floats = [leaf.astype(dtype) for leaf in floats]
    if not floats:
        raise ArgumentError("filter_params holds no floats to train")

    def filtered(x: Matrix, observed: Mask, floats: list[Array]) -> Result:
        params = params_of(floats)
        chosen = {"filter": params} if own_params else {"filter": filter, "filter_params": params}
        return as_result(method(x, observed, **options, **chosen))

    if is_pooled(binding.unwrapped(method)[0]):
        pooled(filtered)
    bound = [binding.bind(filtered, {}, x, floats=floats) for x, _ in trials]
    steps, mesh = checks.size("steps", steps), devices.default_mesh(None, bound, trials)
    learned = _train_filter(
        bound, trials, kept, floats, optimiser or _adam(0.15, steps), steps, mesh
    )
    if checks.known(learned.skipped):
        warn_of_skipped(int(learned.skipped), steps)
        if all(map(np.array_equal, learned.params, floats)):
            warn_of_no_gain("no step did better than the parameters that it started from")
    return learned._replace(params=params_of(learned.params)).after_skipping(learned.skipped)


@compiled("optimiser", "steps", "mesh")
def _train_filter(
    bound: list[Bound],
    trials: list[tuple[Matrix, Mask]],
    kept: list[Array],
    start: PyTree,
    optimiser: Optimiser,
    steps: int,
    mesh: Mesh | None,
) -> LearnedFilter:
    def one_mask(shared: tuple, mask: Mask) -> tuple[Scalar, Array]:
        bound, x, observed = shared
        run = bound(x, mask)
        errors = jnp.where(observed & ~mask, trusted(run.converged, run.completed) - x, 0)
        return jnp.square(errors).sum(), ~run.converged

    def evaluate(params: PyTree) -> tuple[Scalar, Array]:
        losses, unconverged = [], []
        for method, (x, observed), stack in zip(bound, trials, kept, strict=True):
            shared = (method.given(floats=params), x, observed)
            squares, failed = chunks.map_batch(one_mask, shared, stack, method.chunk(x.size), mesh)
            losses.append(jnp.log(squares.sum() / (observed & ~stack).sum()) / 2)
            unconverged.append(failed.sum())
        return jnp.stack(losses).mean(), jnp.stack(unconverged)

    descent = descend(lambda params: evaluate(params)[0], start, optimiser, steps)
    learned = LearnedFilter(descent.best, descent.losses, evaluate(descent.best)[1])
    return learned.after_skipping(descent.skipped.sum())
