"""One block of a deletion study, on the device: masks, imputations, metrics."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, UInt32

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key, Mask, Matrix, PyTree, Scalar
from jaxge.batching import chunks
from jaxge.batching.binding import Bound
from jaxge.core import checks
from jaxge.core.result import as_result
from jaxge.core.table import standardise
from jaxge.study import masks, metrics

Metric = str | Callable[[Matrix, Matrix, Mask], Scalar]

_OF_CELLS = {
    "msd": metrics.msd,
    "pe": metrics.pe,
    "nrmse": metrics.nrmse,
    "pearson": metrics.pearson,
    "spearman": metrics.spearman,
}
_OF_TABLES = {
    "m2": metrics.procrustes,
    "angle": lambda a, b: metrics.critical_angle(standardise(a).z, standardise(b).z),
    "genotype_msd": lambda a, b: metrics.effects_msd(a, b).genotypes,
    "environment_msd": lambda a, b: metrics.effects_msd(a, b).environments,
}
# The others sort or decompose, which can cost more than the imputation.
DEFAULT_METRICS = ("msd", "pe", "nrmse", "pearson")
METRICS = (*_OF_CELLS, *_OF_TABLES, *metrics.Accuracy._fields)


class Design(NamedTuple):
    """What is static in a study."""

    scheme: str
    estimable: bool
    metrics: tuple[Metric, ...]
    block: int


class Drawn(NamedTuple):
    """A block's masks, True where a cell is kept, and their numbers in the study."""

    kept: Bool[Array, "rates masks n p"]
    numbers: UInt32[Array, "rates masks"]


def named_metrics(wanted: Sequence[str] | Mapping[str, Metric]) -> dict[str, Metric]:
    """The metrics by name, checked."""
    wanted = [wanted] if isinstance(wanted, str) else wanted
    named = dict(wanted) if isinstance(wanted, Mapping) else {name: name for name in wanted}
    if not named:
        raise ValueError("metrics must name at least one metric")
    for metric in named.values():
        if not callable(metric):
            checks.choice("metrics", metric, METRICS)
    return named  # type: ignore[return-value]


def _score(metric: Metric, x: Matrix, observed: Mask, result: Any, hidden: Mask) -> Scalar:
    completed = as_result(result).completed
    if callable(metric):
        return metric(x, completed, hidden)
    if metric in _OF_CELLS:
        return _OF_CELLS[metric](x, completed, hidden)
    if metric in _OF_TABLES:
        # The table's own holes have no truth, so they count as no error.
        return _OF_TABLES[metric](jnp.where(observed, x, completed), completed)
    if not hasattr(result, "draws"):
        raise ValueError(f"metrics: {metric!r} needs methods whose results have .draws")
    return getattr(metrics.accuracy(x, result.draws, hidden), metric)


def _run_one(design: Design, shared: tuple, item: Drawn) -> tuple[Array, ...]:
    (bound, key, x, observed), (kept, number) = shared, item
    more = {}
    if "key" in inspect.signature(bound.method).parameters and "key" not in bound.numbers:
        more["key"] = jax.random.fold_in(jax.random.fold_in(key, number), 1)
    # The hidden values are wiped, so that no method can read them.
    result = bound(jnp.where(kept, x, jnp.nan), kept, **more)
    scores = [_score(metric, x, observed, result, observed & ~kept) for metric in design.metrics]
    run = as_result(result)
    return (
        jnp.stack(scores).astype(x.dtype),
        run.status.astype(jnp.int8),
        run.iterations.astype(jnp.int32),
    )


@compiled("design", "mesh")
def draw_block(
    key: Key,
    x: Matrix,
    observed: Mask,
    rates: Array,
    first: Array,
    design: Design,
    mesh: Mesh | None,
) -> Drawn:
    """The masks from number `first` on, which all methods share.

    They are rounded up to a multiple of the devices, which so never wait for each other.
    """

    def draw(shared: tuple, numbers: Array) -> Drawn:
        key, x, observed, rates = shared

        def mask(_: None, item: tuple[Array, Array]) -> Mask:
            rate, number = item
            return masks.numbered(key, x, observed, rate, design.scheme, design.estimable, number)

        numbers, rates = jnp.meshgrid(numbers[0], rates)
        return Drawn(_map_grid(mask, None, (rates, numbers), chunks.fitting(x.size)), numbers)

    devices = 1 if mesh is None else mesh.size
    numbers = first + jnp.arange(-(-design.block // devices) * devices, dtype=jnp.uint32)
    return _split_by_mask(draw, mesh)((key, x, observed, rates), numbers[None])


@compiled("design", "mesh")
def score_block(
    method: Bound,
    key: Key,
    x: Matrix,
    observed: Mask,
    drawn: Drawn,
    design: Design,
    mesh: Mesh | None,
) -> tuple[Array, Array, Array]:
    """One method's scores (metrics, rates, masks), and each run's status and sweeps."""
    run = functools.partial(_run_one, design)
    score = functools.partial(_map_grid, run, chunk=method.chunk(x.size))
    scores, status, iterations = _split_by_mask(score, mesh)((method, key, x, observed), drawn)
    return jnp.moveaxis(scores, -1, 0), status, iterations


def _map_grid(function: Callable, shared: PyTree, items: PyTree, chunk: int) -> PyTree:
    """`map_batch` on one device, over the two leading axes: rates and masks."""
    grid = jax.tree.leaves(items)[0].shape[:2]
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), items)
    found = chunks.map_batch(function, shared, flat, chunk, None)
    return jax.tree.map(lambda a: a.reshape(*grid, *a.shape[1:]), found)


def _split_by_mask(function: Callable, mesh: Mesh | None) -> Callable:
    """`function(shared, items)`, with the second axis of the items and results over devices."""
    if mesh is None:
        return function
    split = jax.P(None, mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(jax.P(), split), out_specs=split, check_vma=False
    )
