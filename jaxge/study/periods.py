"""The years or stages of a table's environments, in the order of time."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxge.core import checks
from jaxge.errors import ArgumentError

# POSIX reads a year of two digits as 1969 to 2068.
_FIRST_SHORT_YEAR = 69


def periods(name: str, given: int | Sequence[Hashable], p: int) -> Int[np.ndarray, " p"]:
    """Each column's year or stage, numbered from 0; given as a count of runs, or as labels."""
    if np.ndim(given) == 0:  # type: ignore[arg-type]
        checks.number(name, count := checks.size(name, given, 2), 2, p)
        return np.arange(p) * count // p
    labels = np.asarray(given)
    if labels.shape != (p,):
        raise ArgumentError(f"{name} has {len(labels)} labels for {p} environments")
    if any(label is None or label != label for label in labels.tolist()):
        raise ArgumentError(f"{name} lacks a label for some environments")
    order = in_order(labels.tolist())
    if len(order) < 2:
        raise ArgumentError(f"{name} must name at least two, not only {order[0]!r}")
    return np.array([order.index(label) for label in labels.tolist()])


def in_order(labels: Sequence[Any]) -> list[Any]:
    """The distinct labels, earliest first.

    Texts that differ only in their numbers go by those, so Y10 follows Y9, and 00/01 follows 99/00.
    Other texts stay as they first appear: the alphabet does not say that AYT follows PYT.
    """
    distinct = list(dict.fromkeys(labels))
    if not any(isinstance(label, str) for label in distinct):
        return sorted(distinct)
    numbers = _numbers(distinct)
    return sorted(distinct, key=numbers.__getitem__) if numbers else distinct


def times(labels: Sequence[str]) -> Float[np.ndarray, " p"] | None:
    """Each label's time, such as 2021 for "2021/22"; None unless their numbers show an order."""
    numbers = _numbers(list(dict.fromkeys(labels)))
    if len(numbers) < 2:
        return None
    order = sorted(numbers, key=numbers.__getitem__)
    firsts = np.array([numbers[label][0] for label in order], float)
    # Dates, and seasons within a year, are not counted in years.
    in_years = 1 <= np.diff(firsts).min() <= 10
    steps = firsts - firsts[0] if in_years else np.arange(len(order), dtype=float)
    return steps[[order.index(label) for label in labels]]


def _numbers(distinct: list[Any]) -> dict[Any, list[int]]:
    """The numbers in each label, if nothing else tells the labels apart."""
    if len({re.sub(r"\d+", "0", str(label)) for label in distinct}) > 1:
        return {}
    numbers = {label: list(map(int, re.findall(r"\d+", str(label)))) for label in distinct}
    firsts = [first for first, *_ in filter(None, numbers.values())] or [0]
    if max(firsts) < 100 and np.diff(sorted(firsts), prepend=min(firsts)).max() > 50:
        for parts in numbers.values():
            parts[0] += 100 * (parts[0] < _FIRST_SHORT_YEAR)
    return numbers
