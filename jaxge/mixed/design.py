"""A mixed model's terms, arranged so that solving follows their structure.

The effects are eliminated in three stages. The term with the most levels goes first, and
costs one division a level. Terms that lie within one grouping factor, such as those of a
genotype, come next, with one small matrix a group. Only the rest need a dense matrix.

What the first stage leaves of the equations is held in one array, the front. It has a row for each
later effect, with a column for each place in that effect's group and one for each dense effect.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int, Shaped

from jaxge.arrays.padding import rounded_up
from jaxge.errors import ArgumentError

# Limits on memory: the side of the dense matrix, and the numbers in the front or in the list of
# pairs. In float64 one copy of each takes 200 MB and 800 MB.
MOST_DENSE, MOST_NUMBERS = 5000, 10**8
# Up to this many places, groups of all sizes share one stack of matrices.
_ONE_STACK = 2000

Codes = Int[np.ndarray, "designs plots"]


class Term(NamedTuple):
    """A factor: its name, its number of levels, and whether it is random."""

    name: str
    levels: int
    random: bool


class Sizes(NamedTuple):
    """The effects of the first stage; the number and the size of groups, in stacks; the rest."""

    first: int
    stacks: tuple[tuple[int, int], ...]
    dense: int

    @property
    def nested(self) -> int:
        """The effects of the second stage."""
        return sum(count * each for count, each in self.stacks)

    @property
    def front(self) -> tuple[int, int]:
        """Its shape."""
        return self.nested + self.dense, max((a for _, a in self.stacks), default=0) + self.dense

    @property
    def effects(self) -> int:
        """Of all stages."""
        return self.first + self.nested + self.dense


class Links(NamedTuple):
    """A link is a level of the first stage and a later effect that share plots. The last is idle.

    Attributes:
        level: Of each link.
        effect: Its row of the front.
        of_plots: Each plot's link in each later term; none, if no term is in the first stage.
        pairs: Every two links of one level.
        entries: The place of each pair's two effects in the front.
    """

    level: Int[np.ndarray, "*batch links"]
    effect: Int[np.ndarray, "*batch links"]
    of_plots: Int[np.ndarray, "*batch later plots"]
    pairs: Int[np.ndarray, "*batch 2 pairs"]
    entries: Int[np.ndarray, "*batch pairs"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """A model's terms, from `mixed_design`. One vector holds all effects, stage by stage.

    Attributes:
        slots: The place in that vector of each plot's effect in each term.
        places: For each term, the place of each of its levels; past the end if it is unused.
        term_of: Each effect's term; past the end for a place that holds none.
        entries: The place in the front of each plot's effects in every two later terms.
        links: Of the first stage.
        residual: Each plot's group, of those that have a residual variance of their own.
        terms: In the order of elimination.
        first_terms: How many of them are in the first stage: 1 or 0.
        order: The names of the random terms, as they were given.
        residuals: The number of those groups; None if all plots share one variance.
        sizes: Of the stages.
    """

    slots: Int[np.ndarray, "*batch terms plots"]
    places: tuple[Int[np.ndarray, "*batch levels"], ...]
    term_of: Int[np.ndarray, "*batch effects"]
    entries: Int[np.ndarray, "*batch pairs_of_terms plots"]
    links: Links
    residual: Int[np.ndarray, "*batch plots"]
    terms: tuple[Term, ...] = field(metadata={"static": True})
    first_terms: int = field(metadata={"static": True})
    order: tuple[str, ...] = field(metadata={"static": True})
    residuals: int | None = field(metadata={"static": True})
    sizes: Sizes = field(metadata={"static": True})

    def number(self, name: str) -> int:
        """A term's place in the order of elimination."""
        return [term.name for term in self.terms].index(name)


def mixed_design(
    fixed: Mapping[str, Shaped[ArrayLike, "*batch plots"]],
    random: Mapping[str, Shaped[ArrayLike, "*batch plots"]],
    *,
    residual: Shaped[ArrayLike, "*batch plots"] | None = None,
    padded: bool = False,
) -> Design:
    """Arrange the terms of a model for `reml`. This runs outside `jit`, once for a layout.

    Args:
        fixed: Factors by name, with a label or number for each plot. With none, there is a
            mean. Leading axes make a stack of designs, over which `reml` can be mapped.
        random: Factors in the same form; each gets a variance. Effects come back in the order of
            the sorted labels or, for whole numbers from 0 up, indexed by those.
        residual: A factor whose levels each get a residual variance of their own, in that order.
        padded: Round all sizes up, so that similar designs share a compiled program.
    """
    return arranged(fixed, random, residual, padded)


def arranged(
    fixed: Mapping[str, Any],
    random: Mapping[str, Any],
    residual: Any = None,
    padded: bool = False,
    within: str | None = None,
) -> Design:
    """`mixed_design`. With `within`, that term makes the groups, and the front may be any size."""
    if both := set(fixed) & set(random):
        raise ArgumentError(f"{sorted(both)} cannot be both fixed and random")
    codes = {name: _codes(name, labels) for name, labels in {**fixed, **random}.items()}
    groups = None if residual is None else _codes("residual", residual)
    shapes = {a.shape for a in (*codes.values(), groups) if a is not None}
    if len(shapes) != 1 or not min(shapes) or 0 in min(shapes):
        raise ArgumentError(
            f"the factors must have one label for each plot; their shapes are {shapes}"
        )
    (shape,) = shapes
    if not fixed:
        codes["mean" if "mean" not in codes else "grand mean"] = np.zeros(shape, int)
    codes = {name: numbers.reshape(-1, shape[-1]) for name, numbers in codes.items()}
    size: Any = rounded_up if padded else int
    levels = {name: size(numbers.max() + 1) for name, numbers in codes.items()}
    first, nested = _stages(codes, list(random), within)
    rest = sorted((name for name in codes if name not in first + nested), key=random.__contains__)

    stacks, local = _grouped(codes, levels, nested, padded)
    # A stage without a term gets one idle effect.
    leading, dense = (max(sum(map(levels.__getitem__, names)), 1) for names in (first, rest))
    sizes = Sizes(leading, stacks, dense)
    _check_limit(dense, MOST_DENSE, "effects in a dense matrix")
    _check_limit(0 if within else np.prod(sizes.front), MOST_NUMBERS, "numbers in its equations")
    count, start = len(next(iter(codes.values()))), leading + sizes.nested
    places = {name: np.tile(np.arange(levels[name]), (count, 1)) for name in first}
    places |= {name: np.where(at < 0, sizes.effects, leading + at) for name, at in local.items()}
    for name in rest:
        places[name] = np.tile(start + np.arange(levels[name]), (count, 1))
        start += levels[name]
    slots = np.stack([np.take_along_axis(places[name], codes[name], 1) for name in places], 1)
    term_of = np.full((count, sizes.effects + 1), len(places))
    for number, at in enumerate(places.values()):
        np.put_along_axis(term_of, at, number, 1)

    later = slots[:, len(first) :] - leading
    above, below = np.triu_indices(later.shape[1], 1)
    links = [
        _links(level, rows, sizes)
        for level, rows in zip(slots[:, : len(first)], later, strict=True)
    ]
    arrays: Any = (
        slots,
        tuple(places.values()),
        term_of[:, :-1],
        _entries(later[:, above], later[:, below], sizes),
        _stacked(links, size),
        np.zeros((count, shape[-1]), int) if groups is None else groups.reshape(count, -1),
    )
    terms = tuple(Term(name, levels[name], name in random) for name in places)
    residuals = None if groups is None else int(groups.max()) + 1
    static: Any = terms, len(first), tuple(random), residuals, sizes
    return Design(*jax.tree.map(lambda a: a.reshape(shape[:-1] + a.shape[1:]), arrays), *static)


def _check_limit(count: Any, most: int, what: str) -> None:
    if count > most:
        raise ArgumentError(f"this design needs {count:,} {what}, past the limit of {most:,}")


def _codes(name: str, labels: ArrayLike) -> np.ndarray:
    """A level number for each plot. Small whole numbers are kept; other labels are ranked."""
    if isinstance(labels, jax.core.Tracer):
        raise ArgumentError(f"{name} is traced; make the design outside jit, and pass it in")
    tags = np.asarray(labels)
    whole = tags.dtype.kind in "iu" and tags.size
    if whole and tags.min() >= 0 and tags.max() < 2 * tags.size + 100:
        return tags.astype(np.intp)
    if (tags != tags).any():
        raise ArgumentError(f"{name} lacks a label for some plots")
    return np.unique(tags, return_inverse=True)[1].reshape(tags.shape)


def _owners(codes: Codes, groups: Codes, levels: int) -> Int[np.ndarray, "designs levels"]:
    """A group in which each level has plots; -1 if it has none."""
    owners = np.full((len(codes), levels), -1)
    np.put_along_axis(owners, codes, groups, 1)
    return owners


def _stages(
    codes: dict[str, Codes], random: list[str], within: str | None
) -> tuple[list[str], list[str]]:
    """The first stage's term, if any; and those of the second, with their grouping factor first."""
    plots = {name: np.bincount(numbers[0]) for name, numbers in codes.items()}
    used = {name: np.count_nonzero(counts) for name, counts in plots.items()}

    def inside(term: str, group: str) -> bool:
        owners = _owners(codes[term], codes[group], codes[term].max() + 1)
        return bool((np.take_along_axis(owners, codes[term], 1) == codes[group]).all())

    def family(group: str) -> list[str]:
        return [group, *(term for term in random if term != group and inside(term, group))]

    if within:
        _, *own = family(within)
        first = sorted(own, key=used.__getitem__)[-1:]
        return first, [within, *(term for term in own if term not in first)]
    largest = max(codes, key=used.__getitem__)
    families = [
        [term for term in family(group) if term != largest]
        for group in random
        if group != largest and inside(largest, group)
    ]
    if families:
        return [largest], max(families, key=lambda names: sum(map(used.__getitem__, names)))
    # Levels that each meet most of the other effects cost less as rows of the front than as pairs.
    others = sum(used.values()) - used[largest]
    met = np.minimum(plots[largest] * (len(codes) - 1), others)
    return ([], [largest]) if met @ met > 2 * used[largest] * (others + 1) else ([largest], [])


def _grouped(
    codes: dict[str, Codes], levels: dict[str, int], nested: list[str], padded: bool
) -> tuple[tuple[tuple[int, int], ...], dict[str, Int[np.ndarray, "designs levels"]]]:
    """The stacks of groups, and each nested level's place among them; -1 if it is unused.

    A group's own effect is its first. Groups within a factor of two in size share a stack.
    """
    if not nested:
        return (), {}
    groups, count = codes[nested[0]], levels[nested[0]]
    owners = {name: _owners(codes[name], groups, levels[name]) for name in nested}
    owners[nested[0]][:] = np.arange(count)
    joined = np.hstack(list(owners.values()))
    positions, largest = np.zeros_like(joined), np.zeros(count, int)
    for owner, position in zip(joined, positions, strict=True):
        order = np.argsort(owner, stable=True)
        position[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
        largest = np.maximum(largest, np.bincount(owner[owner >= 0]))
    alike = padded or count * largest.max() <= _ONE_STACK
    classes = np.ceil(np.log2(largest)) * (not alike)
    stacks, starts = list[tuple[int, int]](), np.zeros(count, int)
    for members in (classes == k for k in np.unique(classes)):
        each = int(rounded_up(largest.max()) if padded else largest[members].max())
        starts[members] = sum(a * b for a, b in stacks) + each * np.arange(members.sum())
        stacks.append((int(members.sum()), each))
    places = np.where(joined < 0, -1, starts[joined] + positions)
    ends = np.cumsum([levels[name] for name in nested])[:-1]
    return tuple(stacks), dict(zip(nested, np.split(places, ends, 1), strict=True))


def _entries(rows: np.ndarray, others: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The flat place in the front of the coefficient of two later effects, the earlier first."""
    width = sizes.front[1]
    in_groups = [np.tile(np.arange(each), count) for count, each in sizes.stacks]
    return rows * width + np.concatenate([*in_groups, np.arange(width)[-sizes.dense :]])[others]


def _links(
    level: Int[np.ndarray, "first plots"], later: Int[np.ndarray, "later plots"], sizes: Sizes
) -> Links:
    """Of one design, without the idle one."""
    height, keys = sizes.front[0], level * sizes.front[0] + later if len(level) else later[:0]
    found, of_plots = np.unique(keys, return_inverse=True)
    levels, effects = np.divmod(found, height)
    after = np.searchsorted(levels, levels, "right") - np.arange(len(found)) - 1
    _check_limit(after.sum(), MOST_NUMBERS, "pairs of effects")
    first = np.repeat(np.arange(len(found)), after)
    second = first + 1 + np.arange(len(first)) - (np.cumsum(after) - after)[first]
    entries = _entries(effects[first], effects[second], sizes)
    return Links(levels, effects, of_plots.reshape(keys.shape), np.array([first, second]), entries)


def _stacked(designs: list[Links], size: Any) -> Links:
    """Brought to one length with idle links, and pairs of those."""
    links = size(max(len(each.level) for each in designs) + 1)
    pairs = size(max(len(each.entries) for each in designs) + 1)

    def stacked(name: str, length: int, idle: int = 0) -> np.ndarray:
        parts = [getattr(each, name) for each in designs]
        whole = np.full((len(parts), *parts[0].shape[:-1], length), idle)
        for row, part in zip(whole, parts, strict=True):
            row[..., : part.shape[-1]] = part
        return whole

    return Links(
        stacked("level", links),
        stacked("effect", links),
        np.stack([each.of_plots for each in designs]),
        stacked("pairs", pairs, links - 1),
        stacked("entries", pairs),
    )
