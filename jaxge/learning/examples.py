"""Training examples: parts of trials with some cells hidden, padded to one shape. In NumPy."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxge.arrays.links import linked_to

Values: TypeAlias = Float[np.ndarray, "n p"]
Flags: TypeAlias = Bool[np.ndarray, "n p"]
Shape: TypeAlias = tuple[int, int]


class Example(NamedTuple):
    """One table, or a stack of them.

    Attributes:
        table: With its true values in the hidden cells.
        signal: The table without its noise, where that is known; else the table.
        weights: Of the cells that the network sees; 0 in all others.
        hidden: 1 in the cells that are scored.
    """

    table: Values
    signal: Values
    weights: Values
    hidden: Values


def largest_group(observed: Flags) -> Flags:
    """The cells that are linked to the fullest column."""
    return observed & linked_to(observed, int(observed.sum(0).argmax()))


def pattern(rng: np.random.Generator, n: int, p: int, irregular: float) -> Flags:
    """Cells to keep: at random or, with the chance `irregular`, as breeding programmes do."""
    rate = rng.uniform(0.05, 0.35) if rng.random() < 0.65 else rng.uniform(0.3, 0.65)
    if rng.random() > irregular:
        return rng.random((n, p)) > rate
    if rng.random() < 0.4:
        return rng.random((n, p)) > 2 * rate * rng.random((n, 1)) * rng.uniform(0.6, 1.4, p)
    # Genotypes enter in some year and stay for a few; checks are grown throughout.
    years = rng.integers(2, max(8, p // 3))
    year, first = rng.integers(years, size=p), rng.integers(-1, years, size=(n, 1)).clip(0)
    present = (first <= year) & (year < first + rng.geometric(rng.uniform(0.25, 0.7), (n, 1)))
    checks = rng.random((n, 1)) < rng.uniform(0.02, 0.4) * rng.uniform(0.3, 1)
    return (present | checks) & (rng.random((n, p)) > rate / 2)


def hiding(
    kept: Flags, table: Values, signal: Values, weights: Values | float = 1
) -> Example | None:
    """The example that keeps these cells, unless it leaves nothing that can be predicted."""
    known = ~np.isnan(table)
    kept = largest_group(known & kept)
    hidden = known & ~kept & kept.any(1, keepdims=True) & kept.any(0)
    if not hidden.any():
        return None
    centre, spread = np.nanmean(table), np.nanstd(table) or 1
    table, signal = (np.where(known, (a - centre) / spread, 0) for a in (table, signal))
    return Example(table, signal, kept * weights, hidden)


def part(rng: np.random.Generator, table: Values, n: int, p: int) -> Values:
    """At most n rows and p columns; half the time, those of one genotype come first."""
    if len(table) <= n and table.shape[1] <= p:
        return table
    known = ~np.isnan(table)
    together = known[rng.integers(len(table))] & (rng.random() < 0.5)
    columns = np.argsort(rng.random(len(together)) - together)[:p]
    rows = np.argsort(rng.random(len(table)) - (known[:, columns].sum(1) > 1))[:n]
    return table[np.ix_(rows, columns)]


def from_real(rng: np.random.Generator, table: Values, shape: Shape) -> Example | None:
    """A part of a real trial, which may have holes of its own."""
    table = part(rng, table, *shape)
    return hiding(pattern(rng, len(table), table.shape[1], irregular=0.2), table, table)


def from_simulated(rng: np.random.Generator, table: Values, signal: Values) -> Example | None:
    """A simulated trial. One in five has unequal replication, which scales a share of its noise."""
    n, p = table.shape
    kept, weights = pattern(rng, n, p, irregular=0.4), np.ones((n, p))
    if rng.random() < 0.2:
        logs = rng.uniform(0.1, 1) * rng.normal(size=[(n, p), (1, p), (n, 1)][rng.integers(3)])
        weights, share = weights * np.exp(logs - logs.mean()), rng.uniform(0.2, 1)
        table = np.where(
            kept, signal + (table - signal) * np.sqrt(share / weights + 1 - share), table
        )
    return hiding(kept, table, signal, weights)


def stacked(examples: Sequence[Example | None], shape: Shape) -> Example:
    """A batch in float32. An example that is None has no cells, and counts for nothing."""
    batch = np.zeros((len(Example._fields), len(examples), *shape), np.float32)
    for k, example in enumerate(examples):
        if example is not None:
            n, p = example.table.shape
            batch[:, k, :n, :p] = example
    return Example(*batch)
