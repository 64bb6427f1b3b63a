"""One block of a deletion study, on the device: masks, imputations, metrics."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxge.core import batch, checks
from jaxge.core.batch import Bound
from jaxge.core.numerics import compiled
from jaxge.core.result import as_result
from jaxge.core.shapes import Key, Mask, Matrix, Scalar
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


def _run_one(design: Design, shared: tuple, item: tuple[Mask, Array]) -> tuple[Array, ...]:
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
def score_block(
    method: Bound,
    key: Key,
    x: Matrix,
    observed: Mask,
    rates: Array,
    first: Array,
    design: Design,
    mesh: Mesh | None,
) -> tuple[Array, Array, Array]:
    """One method's scores (metrics, rates, masks), and each run's status and sweeps.

    The masks are rounded up to a multiple of the devices, which so never wait for each other.
    """
    devices = 1 if mesh is None else mesh.size
    numbers = first + jnp.arange(-(-design.block // devices) * devices, dtype=jnp.uint32)
    score = functools.partial(_score_masks, design)
    if mesh is not None:
        axis = mesh.axis_names
        out = (jax.P(None, None, axis), jax.P(None, axis), jax.P(None, axis))
        score = jax.shard_map(
            score, mesh=mesh, in_specs=(jax.P(), jax.P(axis)), out_specs=out, check_vma=False
        )
    return score((method, key, x, observed, rates), numbers)


def _score_masks(design: Design, shared: tuple, numbers: Array) -> tuple[Array, Array, Array]:
    bound, key, x, observed, rates = shared
    shape = (len(rates), len(numbers), -1)
    rates, numbers = jnp.repeat(rates, len(numbers)), jnp.tile(numbers, len(rates))

    def mask(_: None, item: tuple[Array, Array]) -> Mask:
        return masks.numbered(key, x, observed, item[0], design.scheme, design.estimable, item[1])

    kept = batch.map_batch(mask, None, (rates, numbers), batch.fitting(x.size), None)
    run = functools.partial(_run_one, design)
    found = batch.map_batch(
        run, (bound, key, x, observed), (kept, numbers), bound.chunk(x.size), None
    )
    scores, status, iterations = (jnp.moveaxis(part.reshape(shape), -1, 0) for part in found)
    return scores, status[0], iterations[0]
