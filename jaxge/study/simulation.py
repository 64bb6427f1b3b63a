"""Deletion studies: hide cells many times, impute them, and score every method."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.arrays.shapes import Key, MaskLike
from jaxge.batching import chunks, devices
from jaxge.batching.binding import Method
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.study import hosts, scoring
from jaxge.study.job import Job
from jaxge.study.programmes import Programme
from jaxge.study.results import Block, Study
from jaxge.study.resuming import resume
from jaxge.study.scoring import DEFAULT_METRICS, Metric, Scheme
from jaxge.study.storage import Folder, Span, spans
from jaxge.study.streams import Streams
from jaxge.study.synthetic import SyntheticTrial
from jaxge.study.tables import tables_of

TrialLike = Float[ArrayLike, "*tables n p"] | SyntheticTrial | Programme


@devices.driver
def simulate(
    key: Key,
    x: TrialLike | Sequence[TrialLike] | Callable[[Key], TrialLike],
    methods: Method | Sequence[Method] | Mapping[str, Method],
    *,
    rates: float | Sequence[float] = (0.1, 0.2, 0.4),
    count: int = 1000,
    scheme: Scheme = "random",
    observed: MaskLike | None = None,
    estimable: bool = False,
    metrics: Sequence[str] | Mapping[str, Metric] = DEFAULT_METRICS,
    folder: str | os.PathLike[str] | None = None,
    block: int | None = None,
    mesh: Mesh | None = None,
    progress: Callable[[int], object] | None = None,
) -> Study:
    """Run a deletion study. Every method sees the masks of `masks.draw` with this key.

    Under `jax.distributed`, every process makes the same call and they share the blocks.

    Args:
        key: A random key.
        x: The table; it may have holes of its own. Or a stack, whose tables take the masks in
            turn, or a function `key -> table` that makes a fresh trial for each mask. In place of
            a table, a synthetic trial or programme: methods and the scheme see its `.table`, and
            scores are against its `.signal`, but for vb, b and tacc, since draws include noise.
        methods: Functions, or names mapped to them; give options with
            `functools.partial`. One that has a `key` argument gets a key for each mask,
            independent of the scheme's and the table's.
        rates: Deletion rates, each in (0, 1).
        count: Masks for each rate.
        scheme: `"random"`, `"exact"`, `"quantile"` or `"lowest"`; see `masks.draw`. Or a
            function `(key, x, rate) -> observed`, such as the designs in `jaxge.masks`.
        observed: True where observed.
        estimable: Keep all rows and columns connected.
        metrics: Any of msd, pe, nrmse, pearson, spearman, m2, angle, genotype_msd,
            environment_msd, top_recovered, realised_gain, and for methods with draws vb, b,
            tacc. Or names mapped to those, or to functions
            `(truth, completed, hidden) -> number`.
        folder: Save each block here, and resume from the blocks already there. A larger
            `count` extends the study.
        block: Masks per block. The results do not depend on it.
        mesh: This process's devices; by default all of them.
        progress: Called with the number of masks in each block that is done.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5)
        >>> study = jaxge.simulate(jax.random.key(1), x, jaxge.em_svd, rates=[0.1, 0.2], count=50)
        >>> study.metrics["nrmse"].shape, study.scored_against
        ((1, 2, 50), 'signal')
    """
    checks.key(key)
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    tables, table = tables_of(key, x, observed)
    rates = tuple(np.atleast_1d(rates).tolist())
    design = scoring.design(scheme, rates, estimable, key, table)
    checks.number("count", checks.size("count", count), 1, 2**31)
    named, scored = named_methods(methods), scoring.named_metrics(metrics)
    user_metrics = scoring.own_metrics(scored, table)
    mesh = devices.default_mesh(mesh)
    if block is None:
        block = max(1, chunks.fitting(table.size) // len(rates)) * (mesh.size if mesh else 1)
        # Equal blocks, so that the last one wastes little.
        block = -(-count // max(-(-count // block), jax.process_count()))
    size = min(checks.size("block", block), count)

    hosts.agree(folder is None)
    files = None if folder is None else Folder(folder)
    bound = {name: scoring.bound_method(method, key, table) for name, method in named.items()}
    job = Job(design, Streams(key), tables, bound, user_metrics, scored, mesh)
    settings: dict[str, Any] = {
        **job.identity(named, scheme, files is not None),
        "rates": rates,
        "count": int(count),
        "estimable": bool(estimable),
    }
    hosts.agree(settings)
    header, waiting = hosts.from_leader(lambda: _prepare(files, job, settings, size))
    if files:
        files.header = header
    if progress:
        progress(count - sum(masks for _, masks, _ in waiting))

    finished: list[Block] = []
    for blocks in _run(job, waiting):
        if files:
            hosts.from_leader(functools.partial(_save, files, blocks))
        else:
            finished += blocks
        if progress:
            progress(sum(done.status.shape[-1] for done in blocks))

    if files:
        return files.study(int(count))
    read = functools.partial(iter, finished)
    return Study(tuple(named), rates, tuple(scored), count, read, settings["scored_against"])


def _run(job: Job, waiting: list[Span]) -> Iterator[list[Block]]:
    """The blocks, one for each process at a time."""
    for size, alike in itertools.groupby(waiting, key=lambda span: span[2]):
        while turn := list(itertools.islice(alike, jax.process_count())):
            gathered = hosts.gather(job.run(turn[jax.process_index() % len(turn)][0], size))
            yield [
                Block(first, *(a[..., :masks] for a in arrays))
                for (first, masks, _), arrays in zip(turn, gathered, strict=False)
            ]


def named_methods(methods: Method | Sequence[Method] | Mapping[str, Method]) -> dict[str, Method]:
    """The methods by name. Those in a list are named after their functions and options."""
    if isinstance(methods, Mapping):
        named = dict(methods)
    else:
        listed = list(methods) if isinstance(methods, list | tuple) else [methods]
        named = {_label(method): method for method in listed}  # type: ignore[arg-type,misc]
        if len(named) < len(listed):
            raise ArgumentError("methods has two with the same name; pass a dict that names them")
    if not named:
        raise ArgumentError("methods must hold at least one method")
    return named


def _label(method: Method) -> str:
    if isinstance(method, functools.partial):
        options = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in method.keywords.items())
        return f"{_label(method.func)}({options})"
    return getattr(method, "__name__", type(method).__name__)


def _prepare(
    files: Folder | None, job: Job, settings: dict[str, Any], size: int
) -> tuple[dict[str, Any], list[Span]]:
    """Begin or resume. Returns the folder's header, and the blocks that are still to run."""
    count = settings["count"]
    if files is None:
        return {}, list(spans([{"count": count, "block": size}], count))
    files.header = files.read()
    if files.header:
        resume(files, job, settings, size)
    else:
        files.begin(settings, size)
    blocks = spans(files.header["parts"], count)
    return files.header, [span for span in blocks if files.load(*span[:2]) is None]


def _save(files: Folder, blocks: list[Block]) -> None:
    for block in blocks:
        files.save(block)
