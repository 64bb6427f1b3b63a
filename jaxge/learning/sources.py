"""Where training tables come from: given trials and generators, each with a batch shape."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxge.errors import ArgumentError
from jaxge.learning.examples import Shape
from jaxge.study.truth import Truth, jitted_if_possible, new_key

# jaxge's own models learn from parts of larger tables. Each padded shape costs a compilation, so
# there are few; two are merged anyway if that pads the average table by under half (log 1.5).
_LARGEST, _MOST_SHAPES, _CHEAP_GROWTH = (160, 48), 3, 0.4
# The tables that a generator makes to show its shape.
_PROBES = 32


class Source(NamedTuple):
    """One entry of `tables`.

    Attributes:
        name: For messages.
        make: Gives a trial: a fresh one, or always the same.
        shape: Of its batches.
        given: The trial, unless it is generated.
    """

    name: str
    make: Callable[[np.random.Generator], Truth]
    shape: Shape
    given: Truth | None


def sources_of(tables: Any, padded: bool) -> list[Source]:
    """Check the entries. If tables may be `padded` and cut, given ones share a few shapes."""
    entries = _entries(tables)
    names = ["tables"] if callable(tables) else [f"tables[{k}]" for k in range(len(entries))]
    given = {k: Truth.usable(a, names[k]) for k, a in enumerate(entries) if not callable(a)}
    shapes: list[Any] = [trial.table.shape for trial in given.values()]
    shapes = _shared_shapes(list(map(_rounded, shapes))) if padded else shapes
    sources = {
        k: Source(names[k], lambda _, trial=trial: trial, shape, trial)  # type: ignore[misc]
        for (k, trial), shape in zip(given.items(), shapes, strict=True)
    }
    generators = {id(a): k for k, a in enumerate(entries) if callable(a)}
    sources |= {k: _generator(entries[k], names[k], padded) for k in generators.values()}
    return [sources[generators.get(id(entry), k)] for k, entry in enumerate(entries)]


def _entries(tables: Any) -> list[Any]:
    if callable(tables):
        return [tables]
    if isinstance(tables, tuple) and hasattr(tables, "table"):
        # A synthetic trial, or a stack of them from `vmap`.
        count = len(tables.table) if np.ndim(tables.table) == 3 else 0
        stack = jax.device_get(tables)
        return [jax.tree.map(lambda a, k=k: a[k], stack) for k in range(count)] or [tables]
    if (
        not hasattr(tables, "__iter__")
        or getattr(tables, "ndim", 3) == 2
        or isinstance(tables, dict)
    ):
        raise ArgumentError("tables must be a list of tables, or a function from a key to one")
    return list(tables)


def _generator(function: Callable[..., Any], name: str, padded: bool) -> Source:
    function, what = jitted_if_possible(function), f"what {name} returns"
    rng = np.random.default_rng(0)
    shapes = [Truth.of(function(new_key(rng)), what).table.shape for _ in range(_PROBES)]
    n, p = np.max(shapes, 0).tolist()

    def make(rng: np.random.Generator) -> Truth:
        trial = Truth.of(function(new_key(rng)), what)
        if not padded and trial.table.shape != (n, p):
            raise ArgumentError(
                f"{what} must have one shape, not {(n, p)} and {trial.table.shape}; "
                "give a list with a function for each shape"
            )
        return trial

    return Source(name, make, (n, p), None)


def _rounded(shape: Shape) -> Shape:
    """The shape of a table's parts, rounded up to leave few different ones."""
    n, p = map(min, shape, _LARGEST)
    return n + -n % (2 if n < 24 else 8), p + -p % (1 if p < 8 else 4)


def _shared_shapes(shapes: list[Shape]) -> list[Shape]:
    """For each shape one that holds it, by merging the pair that adds least padding."""

    def both(a: Shape, b: Shape) -> Shape:
        return max(a[0], b[0]), max(a[1], b[1])

    def growth(pair: tuple[Shape, Shape]) -> float:
        return sum(counts[one] * math.log(math.prod(both(*pair)) / math.prod(one)) for one in pair)

    while len(counts := {shape: shapes.count(shape) for shape in set(shapes)}) > 1:
        pair = min(itertools.combinations(sorted(counts), 2), key=growth)
        if len(counts) <= _MOST_SHAPES and growth(pair) > _CHEAP_GROWTH * len(shapes):
            break
        shapes = [both(*pair) if shape in pair else shape for shape in shapes]
    return shapes


def set_aside(
    rng: np.random.Generator, sources: list[Source], series: Sequence[Hashable] | None, share: float
) -> list[int]:
    """The places of the given trials to hold out. Generators are checked on fresh tables."""
    series = range(len(sources)) if series is None else series
    if len(series) != len(sources):
        raise ArgumentError(f"series has {len(series)} labels for {len(sources)} tables")
    given = {k: series[k] for k, source in enumerate(sources) if source.given}
    labels, generated = list(dict.fromkeys(given.values())), len(given) < len(sources)
    if sources and (share == 0 or (generated and len(labels) < 2)):
        return []
    if len(labels) < 2:
        raise ArgumentError(
            "tables must hold at least two trials, of two series: one is held out. With "
            "held_out=0, other hidden cells of the same trials serve instead"
        )
    wanted = np.clip(round(share * len(labels)), 1, len(labels) - 1)
    chosen = {labels[k] for k in rng.permutation(len(labels))[:wanted]}
    return [k for k, label in given.items() if label in chosen]
