"""A mixed model's terms, arranged so that solving follows their structure.

The effects are eliminated in three stages. The term with the most levels goes first, and
costs one division a level. Terms that lie within one grouping factor, such as those of a
genotype, come next, with one small matrix a group. Only the rest need a dense matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int, Shaped

from jaxge.arrays.padding import rounded_up
from jaxge.errors import ArgumentError

# Limits on memory: the side of the dense matrix, and the numbers in all the groups' matrices. In
# float64 one copy of each takes 200 MB and 800 MB.
MOST_DENSE, MOST_NESTED = 5000, 10**8


class Term(NamedTuple):
    """A factor: its name, its number of levels, and whether it is random."""

    name: str
    levels: int
    random: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """A model's terms, from `mixed_design`. One vector holds all effects, stage by stage.

    Attributes:
        slots: The place in that vector of each plot's effect in each term.
        places: For each term, the place of each of its levels; past the end if it is unused.
        terms: In the order of elimination.
        order: The names of the random terms, as they were given.
        nested: How many terms the second stage has.
        sizes: The effects in the first stage, the groups, the effects a group, and the rest.
    """

    slots: Int[np.ndarray, "*batch terms plots"]
    places: tuple[Int[np.ndarray, "*batch levels"], ...]
    terms: tuple[Term, ...] = field(metadata={"static": True})
    order: tuple[str, ...] = field(metadata={"static": True})
    nested: int = field(metadata={"static": True})
    sizes: tuple[int, int, int, int] = field(metadata={"static": True})

    @property
    def effects(self) -> int:
        """The length of the vector of effects."""
        first, groups, each, rest = self.sizes
        return first + groups * each + rest

    def number(self, name: str) -> int:
        """A term's place in the order of elimination."""
        return [term.name for term in self.terms].index(name)


def mixed_design(
    fixed: Mapping[str, Shaped[ArrayLike, "*batch plots"]],
    random: Mapping[str, Shaped[ArrayLike, "*batch plots"]],
    *,
    padded: bool = False,
) -> Design:
    """Arrange the terms of a model for `reml`. This runs outside `jit`, once for a layout.

    Args:
        fixed: Factors by name, with a label or number for each plot. With none, there is a
            mean. Leading axes make a stack of designs, over which `reml` can be mapped.
        random: Factors in the same form; each gets a variance. Effects come back in the order of
            the sorted labels or, for whole numbers from 0 up, indexed by those.
        padded: Round all sizes up, so that similar designs share a compiled program.
    """
    if both := set(fixed) & set(random):
        raise ArgumentError(f"{sorted(both)} cannot be both fixed and random")
    codes = {name: _codes(name, labels) for name, labels in {**fixed, **random}.items()}
    shapes = {numbers.shape for numbers in codes.values()}
    if len(shapes) != 1 or not min(shapes) or 0 in min(shapes):
        raise ArgumentError(
            f"the factors must have one label for each plot; their shapes are {shapes}"
        )
    (shape,) = shapes
    if not fixed:
        codes["mean" if "mean" not in codes else "grand mean"] = np.zeros(shape, int)
    codes = {name: numbers.reshape(-1, shape[-1]) for name, numbers in codes.items()}
    size = rounded_up if padded else int
    levels = {name: size(numbers.max() + 1) for name, numbers in codes.items()}
    first, nested = _stages(codes, list(random))
    rest = [name for name in codes if name != first and name not in nested]

    places = {first: np.broadcast_to(np.arange(levels[first]), (len(codes[first]), levels[first]))}
    groups, each = (levels[nested[0]], 0) if nested else (0, 0)
    local = {}
    for name in nested:
        local[name] = _within(codes[name], codes[nested[0]], levels[name])
        local[name][1] += each
        each = int(local[name][1].max()) + 1
    each = size(each) if nested else 0
    start, dense = levels[first] + groups * each, sum(levels[name] for name in rest)
    if dense > MOST_DENSE or groups * each**2 > MOST_NESTED:
        raise ArgumentError(
            f"this design needs a dense matrix for {max(dense, each):,} effects, which is past the "
            f"limit ({MOST_DENSE:,} in all, or {MOST_NESTED:,} numbers in the groups' matrices)"
        )
    for name, (group, position) in local.items():
        places[name] = np.where(group < 0, start + dense, levels[first] + group * each + position)
    for name in rest:
        places[name] = np.broadcast_to(
            start + np.arange(levels[name]), (len(codes[name]), levels[name])
        )
        start += levels[name]
    slots = np.stack([np.take_along_axis(places[name], codes[name], 1) for name in places], 1)
    return Design(
        slots.reshape(*shape[:-1], len(places), -1).astype(np.int32),
        tuple(numbers.reshape(*shape[:-1], -1).astype(np.int32) for numbers in places.values()),
        tuple(Term(name, levels[name], name in random) for name in places),
        tuple(random),
        len(nested),
        (levels[first], groups, each, dense),
    )


def _codes(name: str, labels: ArrayLike) -> np.ndarray:
    """A level number for each plot. Small whole numbers are kept; other labels are ranked."""
    if isinstance(labels, jax.core.Tracer):
        raise ArgumentError(f"{name} is traced; make the design outside jit, and pass it in")
    tags = np.asarray(labels)
    whole = tags.dtype.kind in "iu" and tags.size
    if whole and tags.min() >= 0 and tags.max() < 2 * tags.size + 100:
        return tags
    if (tags != tags).any():
        raise ArgumentError(f"{name} lacks a label for some plots")
    return np.unique(tags, return_inverse=True)[1].reshape(tags.shape)


def _stages(codes: dict[str, np.ndarray], random: list[str]) -> tuple[str, list[str]]:
    """The first term, and those of the second stage with their grouping factor first."""

    def count(*names: str) -> int:
        joint = np.arange(len(codes[names[0]]))[:, None]
        for name in names:
            joint = joint * (int(codes[name].max()) + 1) + codes[name]
        return len(np.unique(joint))

    counts = {name: count(name) for name in codes}
    first = max(codes, key=counts.__getitem__)
    others = [name for name in random if name != first]
    families = [
        [group, *(term for term in others if term != group and count(term, group) == counts[term])]
        for group in others
        if count(first, group) == counts[first]
    ]
    return first, max(families, key=lambda names: sum(map(counts.__getitem__, names)), default=[])


def _within(
    codes: np.ndarray, groups: np.ndarray, levels: int
) -> Int[np.ndarray, "2 batch levels"]:
    """Each level's group, or -1 if it is unused, and its number within that group."""
    location = np.zeros((2, len(codes), levels), int)
    location[0] = -1
    for k, (level, group) in enumerate(zip(codes, groups, strict=True)):
        owners, used = np.unique([group, level], axis=1)
        location[:, k, used] = owners, np.arange(len(used)) - np.searchsorted(owners, owners)
    return location
