"""Deletion studies: hide cells many times, impute them, and score every method."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from jaxge.arrays.shapes import Key, MaskLike, TableLike
from jaxge.batching import binding, chunks, devices
from jaxge.batching.binding import Method
from jaxge.core import checks
from jaxge.study import hosts, masks, scoring
from jaxge.study.results import Block, Study
from jaxge.study.scoring import DEFAULT_METRICS, Design, Metric
from jaxge.study.storage import Folder, describe, open_study


def simulate(
    key: Key,
    x: TableLike,
    methods: Method | Sequence[Method] | Mapping[str, Method],
    *,
    rates: float | Sequence[float] = (0.1, 0.2, 0.4),
    count: int = 1000,
    scheme: str = "random",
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
        x: The table; it may have holes of its own.
        methods: Functions, or names mapped to them; give options with
            `functools.partial`. One that has a `key` argument gets a key for each mask.
        rates: Deletion rates, each in (0, 1).
        count: Masks for each rate.
        scheme: `"random"`, `"exact"`, `"quantile"` or `"lowest"`; see `masks.draw`.
        observed: True where observed.
        estimable: Keep all rows and columns connected.
        metrics: Any of msd, pe, nrmse, pearson, spearman, m2, angle, genotype_msd,
            environment_msd, and for methods with draws vb, b, tacc. Or names mapped to
            those, or to functions `(truth, completed, hidden) -> number`.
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
    x, observed = checks.masked_table(x, observed)
    rates = tuple(np.atleast_1d(rates).tolist())
    for rate in rates or [None]:
        masks.check(scheme, rate, "rates")  # type: ignore[arg-type]
    checks.number("count", checks.size("count", count), 1, 2**31)
    named, scored = _named(methods), scoring.named_metrics(metrics)
    bound = tuple(binding.bind(method, {}) for method in named.values())
    mesh = devices.default_mesh(mesh)
    if block is None:
        block = max(1, chunks.fitting(x.size) // len(rates)) * (mesh.size if mesh else 1)
        # Equal blocks, so that the last one wastes little.
        block = -(-count // max(-(-count // block), jax.process_count()))
    size = min(checks.size("block", block), count)

    settings = {
        "table": describe(np.where(jax.device_get(observed), jax.device_get(x), np.nan)),
        "key": describe(key),
        "methods": describe(list(named.items())),
        "metrics": describe(list(scored.items())),
        "rates": rates,
        "count": int(count),
        "scheme": scheme,
        "estimable": bool(estimable),
    }
    hosts.agree([settings, folder is None])
    files = None if folder is None else Folder(folder)
    size, waiting = hosts.from_leader(lambda: _plan(files, settings, size))
    if progress:
        progress(count - sum(min(size, count - first) for first in waiting))

    design = Design(scheme, bool(estimable), tuple(scored.values()), size)
    bound, key, x, observed, shares = devices.replicated(
        (bound, key, x, observed, np.array(rates)), mesh
    )
    finished: list[Block] = []
    for start in range(0, len(waiting), jax.process_count()):
        firsts = waiting[start : start + jax.process_count()]
        mine = devices.replicated(np.uint32(firsts[jax.process_index() % len(firsts)]), mesh)
        drawn = scoring.draw_block(key, x, observed, shares, mine, design, mesh)
        # A program for each method, so that one runs while the next is being compiled.
        own = [scoring.score_block(one, key, x, observed, drawn, design, mesh) for one in bound]
        parts = zip(*jax.device_get(own), strict=True)
        found = hosts.gather(tuple(np.stack(part, -3) for part in parts))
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
