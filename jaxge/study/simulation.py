"""Deletion studies: hide cells many times, impute them, and score every method."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.arrays.shapes import Key, MaskLike, TableLike
from jaxge.batching import chunks, devices
from jaxge.batching.binding import Bound, Method
from jaxge.core import checks
from jaxge.methods.default import fixed_share
from jaxge.study import hosts, scoring
from jaxge.study.job import Job
from jaxge.study.results import Block, Study
from jaxge.study.scoring import DEFAULT_METRICS, Metric, Scheme
from jaxge.study.storage import Folder, StudyWarning, open_study
from jaxge.study.tables import tables_of


def simulate(
    key: Key,
    x: Float[ArrayLike, "*tables n p"] | Callable[[Key], TableLike],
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
            turn, or a function `key -> table` that makes a fresh trial for each mask.
        methods: Functions, or names mapped to them; give options with
            `functools.partial`. One that has a `key` argument gets a key for each mask.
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
        folder: Save each block here, and resume from the blocks already there.
        block: Masks per block. The results do not depend on it.
        mesh: This process's devices; by default all of them.
        progress: Called with the number of masks in each block that is done.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> study = jaxge.simulate(jax.random.key(1), x, jaxge.em_svd, rates=[0.1, 0.2], count=50)
        >>> study.metrics["nrmse"].shape
        (1, 2, 50)
    """
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    tables, table = tables_of(key, x, observed)
    rates = tuple(np.atleast_1d(rates).tolist())
    design = scoring.design(scheme, rates, estimable, key, table)
    checks.number("count", checks.size("count", count), 1, 2**31)
    named, scored = _named(methods), scoring.named_metrics(metrics)
    own = scoring.own_metrics(scored, table)
    mesh = devices.default_mesh(mesh)
    if block is None:
        block = max(1, chunks.fitting(table.size) // len(rates)) * (mesh.size if mesh else 1)
        # Equal blocks, so that the last one wastes little.
        block = -(-count // max(-(-count // block), jax.process_count()))
    size = min(checks.size("block", block), count)

    hosts.agree(folder is None)
    files = None if folder is None else Folder(folder)
    old_format = files is not None and hosts.from_leader(files.version) == 1
    bound = _bound(named, key, table, old_format)
    job = Job(design, key, tables, bound, own, scored, mesh)
    settings = {
        **job.identity(named, stored=files is not None),
        "rates": rates,
        "count": int(count),
        "estimable": bool(estimable),
    }
    hosts.agree(settings)
    if files and old_format:
        settings |= hosts.from_leader(lambda: job.as_in_format_1(files, named))
    size, waiting = hosts.from_leader(lambda: _plan(files, settings, size))
    if files and old_format:
        hosts.from_leader(lambda: job.check_against(files, count, size))
    if progress:
        progress(count - sum(min(size, count - first) for first in waiting))

    finished: list[Block] = []
    for start in range(0, len(waiting), jax.process_count()):
        firsts = waiting[start : start + jax.process_count()]
        found = hosts.gather(job.run(firsts[jax.process_index() % len(firsts)], size))
        blocks = [
            Block(first, *(a[..., : min(size, count - first)] for a in arrays))
            for first, arrays in zip(firsts, found, strict=False)
        ]
        if files:
            hosts.from_leader(functools.partial(_save, files, blocks))
        else:
            finished += blocks
        if progress:
            progress(sum(done.status.shape[-1] for done in blocks))

    if files:
        return open_study(files.path)
    return Study(tuple(named), rates, tuple(scored), count, functools.partial(iter, finished))


def _bound(named: dict[str, Method], key: Key, table: Any, old_format: bool) -> dict[str, Bound]:
    """The methods, traced. In a study of format 1, `impute` is the stack wherever it is called."""
    bound = {name: scoring.bound_method(method, key, table) for name, method in named.items()}
    if not old_format:
        return bound
    with fixed_share(0.0):
        then = {name: scoring.bound_method(method, key, table) for name, method in named.items()}
    digests = {n: {b[n].run.program.fingerprint.digest for b in (bound, then)} for n in named}
    if changed := [repr(name) for name in named if len(digests[name]) > 1]:
        warnings.warn(
            "this study was begun when jaxge.impute was stacked_shrinkage, so that is what "
            f"{', '.join(changed)} goes on with; use another folder for today's default",
            StudyWarning,
            stacklevel=3,
        )
    return then


def _named(methods: Method | Sequence[Method] | Mapping[str, Method]) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = dict(methods)
    else:
        listed = list(methods) if isinstance(methods, list | tuple) else [methods]
        named = {_label(method): method for method in listed}  # type: ignore[arg-type,misc]
        if len(named) < len(listed):
            raise ValueError("methods has two with the same name; pass a dict that names them")
    if not named:
        raise ValueError("methods must hold at least one method")
    return named


def _label(method: Method) -> str:
    if isinstance(method, functools.partial):
        options = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in method.keywords.items())
        return f"{_label(method.func)}({options})"
    return getattr(method, "__name__", type(method).__name__)


def _plan(files: Folder | None, settings: dict, size: int) -> tuple[int, list[int]]:
    """The block size, and the first mask of each block still to run."""
    size = files.begin(settings, size) if files else size
    firsts = range(0, settings["count"], size)
    return size, [first for first in firsts if not files or files.load(first) is None]


def _save(files: Folder, blocks: list[Block]) -> None:
    for block in blocks:
        files.save(block)
