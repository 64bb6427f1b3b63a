"""One block of a deletion study, on the device: masks, imputations, metrics."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, UInt32

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Draws, Key, Mask, Matrix, PyTree, Scalar
from jaxge.batching import chunks
from jaxge.batching.binding import Bound, Method, bind, takes
from jaxge.core import checks
from jaxge.core.closures import Closure, closure
from jaxge.core.iterate import static
from jaxge.core.result import Result, as_result
from jaxge.core.table import standardise
from jaxge.errors import ArgumentError
from jaxge.study import masks, metrics
from jaxge.study.streams import Streams
from jaxge.study.tables import Given, Tables

Metric = str | Callable[[Matrix, Matrix, Mask], Scalar]
Scheme = str | Callable[[Key, Matrix, float], Mask]

_OF_CELLS = {
    "msd": metrics.msd,
    "pe": metrics.pe,
    "nrmse": metrics.nrmse,
    "pearson": metrics.pearson,
    "spearman": metrics.spearman,
}
_OF_TABLES: dict[str, Callable[[Matrix, Matrix], Scalar]] = {
    "m2": metrics.procrustes,
    "angle": lambda a, b: metrics.critical_angle(standardise(a).z, standardise(b).z),
    "genotype_msd": lambda a, b: metrics.effects_msd(a, b).genotypes,
    "top_recovered": metrics.top_recovered,
    "realised_gain": metrics.realised_gain,
    "environment_msd": lambda a, b: metrics.effects_msd(a, b).environments,
}
# The others sort or decompose, which can cost more than the imputation.
DEFAULT_METRICS = ("msd", "pe", "nrmse", "pearson")
METRICS = (*_OF_CELLS, *_OF_TABLES, *metrics.Accuracy._fields)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """How the masks are drawn: by a named scheme, or by a user's, traced at each rate."""

    rates: Float[Array, " rates"]
    at_each_rate: list[Closure]
    scheme: str | None = field(metadata=static())
    estimable: bool = field(metadata=static())


def design(
    scheme: Scheme, rates: tuple[float, ...], estimable: bool, key: Key, table: Any
) -> Design:
    """Check a scheme and its rates, for tables like this one."""
    for rate in rates or [None]:
        masks.check("random" if callable(scheme) else scheme, rate, "rates")  # type: ignore[arg-type]
    if not callable(scheme):
        return Design(np.array(rates), [], scheme, bool(estimable))  # type: ignore[arg-type]

    def kept(rate: float, key: Key, x: Matrix) -> Mask:
        mask = checks.as_mask(scheme(key, x, rate), "what scheme returns")
        checks.same_shape("what scheme returns", mask, x)
        return mask

    at_each_rate = [closure(functools.partial(kept, rate), key, table) for rate in rates]
    return Design(np.array(rates), at_each_rate, None, bool(estimable))  # type: ignore[arg-type]


class Drawn(NamedTuple):
    """A block's masks, True where a cell is kept, and their numbers in the study."""

    kept: Bool[Array, "rates masks n p"]
    numbers: UInt32[Array, "rates masks"]


def named_metrics(wanted: Sequence[str] | Mapping[str, Metric]) -> dict[str, Metric]:
    """The metrics by name, checked."""
    wanted = [wanted] if isinstance(wanted, str) else wanted
    named = dict(wanted) if isinstance(wanted, Mapping) else {name: name for name in wanted}
    if not named:
        raise ArgumentError("metrics must name at least one metric")
    for metric in named.values():
        if not callable(metric):
            checks.choice("metrics", metric, METRICS)
    return named  # type: ignore[return-value]


class _Run(NamedTuple):
    result: Result
    draws: Draws | None


def bound_method(method: Method, key: Key, table: Any) -> Bound:
    """A method, of whose result a study keeps the common fields and any draws."""

    def keep(result: Any) -> _Run:
        return _Run(as_result(result, table.shape[-2:]), getattr(result, "draws", None))

    return bind(method, {}, table, keep, **({"key": key} if takes(method, "key") else {}))


def own_metrics(wanted: Mapping[str, Metric], table: Any) -> dict[str, Closure]:
    """The user's functions among the metrics, traced."""

    def score(name: str, metric: Any, *tables: Array) -> Scalar:
        number = jnp.asarray(metric(*tables))
        if number.ndim:
            raise ArgumentError(
                f"metrics: {name!r} must return one number, not shape {number.shape}"
            )
        return number

    like = table, table, jax.ShapeDtypeStruct(table.shape, bool)
    return {
        name: closure(functools.partial(score, name, metric), *like)
        for name, metric in wanted.items()
        if callable(metric)
    }


def _score(metric: str | Closure, trial: Given, run: _Run, hidden: Mask) -> Scalar:
    (x, observed, signal), completed = trial, run.result.completed
    truth, known = (x, observed) if signal is None else (signal, ~jnp.isnan(signal))
    if isinstance(metric, Closure):
        return metric(truth, completed, hidden)
    if metric in _OF_CELLS:
        return _OF_CELLS[metric](truth, completed, hidden)
    if metric in _OF_TABLES:
        # Cells whose truth is not known count as no error.
        return _OF_TABLES[metric](jnp.where(known, truth, completed), completed)
    if run.draws is None:
        raise ArgumentError(f"metrics: {metric!r} needs methods whose results have .draws")
    # Draws include the noise, so their truth is the value that would have been observed.
    return getattr(metrics.accuracy(x, run.draws, hidden), metric)


def _run_one(names: tuple[str | None, ...], shared: tuple, item: Drawn) -> tuple[Array, ...]:
    (bound, user_metrics, streams, tables), (kept, number) = shared, item
    x, observed, _ = trial = tables(streams, number)
    if "key" in bound.free:
        bound = bound.given(key=streams.method(number))
    # The hidden values are wiped, so that no method can read them.
    run, user_metrics = bound(jnp.where(kept, x, jnp.nan), kept), iter(user_metrics)
    scores = [_score(name or next(user_metrics), trial, run, observed & ~kept) for name in names]
    return (
        jnp.stack(scores).astype(x.dtype),
        run.result.status.astype(jnp.int8),
        run.result.iterations.astype(jnp.int32),
    )


def _mask(shared: tuple[Design, Streams, Tables], item: tuple[Array, Array]) -> Mask:
    design, streams, tables = shared
    (place, number), (x, observed, _) = item, tables(streams, item[1])
    if design.scheme:
        return masks.numbered(
            streams.key, x, observed, design.rates[place], design.scheme, design.estimable, number
        )
    key, x = streams.scheme(number), jnp.where(observed, x, jnp.nan)
    kept = observed & jnp.stack([scheme(key, x) for scheme in design.at_each_rate])[place]
    if design.estimable:
        ties = jax.random.uniform(jax.random.fold_in(key, 3), x.shape, jnp.float32)
        kept |= observed & masks.spanning_tree(kept + ties, observed)
    return kept


@compiled("block", "mesh")
def draw_block(
    design: Design, streams: Streams, tables: Tables, first: Array, block: int, mesh: Mesh | None
) -> Drawn:
    """The masks from number `first` on, which all methods share.

    They are rounded up to a multiple of the devices, which so never wait for each other.
    """

    def draw(shared: tuple, numbers: Array) -> Drawn:
        numbers, places = jnp.meshgrid(numbers[0], jnp.arange(len(design.rates)))
        chunk = chunks.fitting(jax.eval_shape(tables.__call__, streams, first).x.size)
        kept = _map_grid(_mask, shared, (places, numbers), chunk)
        return Drawn(kept, numbers)

    devices = 1 if mesh is None else mesh.size
    numbers = first + jnp.arange(-(-block // devices) * devices, dtype=jnp.uint32)
    return _split_by_mask(draw, mesh)((design, streams, tables), numbers[None])


@compiled("names", "mesh")
def score_block(
    method: Bound,
    user_metrics: list[Closure],
    streams: Streams,
    tables: Tables,
    drawn: Drawn,
    names: tuple[str | None, ...],
    mesh: Mesh | None,
) -> tuple[Array, Array, Array]:
    """One method's scores (metrics, rates, masks), and each run's status and sweeps.

    `names` are those of the metrics, with None for each of the user's `own`.
    """
    run, chunk = functools.partial(_run_one, names), method.chunk(math.prod(drawn.kept.shape[2:]))
    score = functools.partial(_map_grid, run, chunk=chunk)
    scores, status, iterations = _split_by_mask(score, mesh)(
        (method, user_metrics, streams, tables), drawn
    )
    return jnp.moveaxis(scores, -1, 0), status, iterations


def _map_grid(function: Callable, shared: PyTree, items: PyTree, chunk: int) -> PyTree:
    """`map_batch` on one device, over the two leading axes: rates and masks."""
    grid = jax.tree.leaves(items)[0].shape[:2]
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), items)
    results = chunks.map_batch(function, shared, flat, chunk, None)
    return jax.tree.map(lambda a: a.reshape(*grid, *a.shape[1:]), results)


def _split_by_mask(function: Callable, mesh: Mesh | None) -> Callable:
    """`function(shared, items)`, with the second axis of the items and results over devices."""
    if mesh is None:
        return function
    split = jax.P(None, mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(jax.P(), split), out_specs=split, check_vma=False
    )
