"""Training examples: trials with some cells hidden, stacked in batches. In NumPy."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxge.arrays.links import largest_group, relinked
from jaxge.study.truth import Truth

Values: TypeAlias = Float[np.ndarray, "n p"]
Flags: TypeAlias = Bool[np.ndarray, "n p"]
Shape: TypeAlias = tuple[int, int]


class Example(NamedTuple):
    """One table, or a stack of them.

    Attributes:
        table: With its true values in the hidden cells, and 0 where none is known.
        signal: The table without its noise, where that is known; else the table.
        weights: Of the cells that the model sees; 0 in all others.
        hidden: 1 in the cells that are scored.
    """

    table: Values
    signal: Values
    weights: Values
    hidden: Values


def mixed_holes(rng: np.random.Generator, trial: Truth) -> Flags:
    """Cells to keep: at random, unevenly, or by cohorts, with 5% to 65% hidden.

    The shares are judgements that span the trials that the network is for. Real tables have
    irregular holes of their own, so get fewer of those.
    """
    (n, p), irregular = trial.table.shape, 0.2 if trial.signal is None else 0.4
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


def whole(rng: np.random.Generator, trial: Truth) -> Example:
    """For a user's model: in the trait's units, with every row and column still linked."""
    kept = mixed_holes(rng, trial) if trial.grown is None else trial.grown
    return _hiding(relinked(rng, kept, trial.known), trial)


def padded_part(rng: np.random.Generator, trial: Truth, shape: Shape) -> Example:
    """A part that fits the shape, in standard units.

    Where the holes too are left to chance, one simulated trial in five gets unequal replication,
    so that the model does not forget what weights mean.
    """
    trial, weights = _part(rng, trial, *shape), np.ones(())
    kept = mixed_holes(rng, trial) if trial.grown is None else trial.grown
    if trial.grown is None and trial.signal is not None and rng.random() < 0.2:
        n, p = kept.shape
        logs = rng.uniform(0.1, 1) * rng.normal(size=[(n, p), (1, p), (n, 1)][rng.integers(3)])
        weights, plot_share = np.exp(logs - logs.mean()), rng.uniform(0.2, 1)
        noise = (trial.table - trial.signal) * np.sqrt(plot_share / weights + 1 - plot_share)
        trial = trial._replace(table=np.where(kept, trial.signal + noise, trial.table))
    values = trial.table[trial.known]
    centre, spread = (values.mean(), values.std() or 1) if len(values) else (0, 1)
    signal = None if trial.signal is None else (trial.signal - centre) / spread
    standard = Truth((trial.table - centre) / spread, signal)
    return _hiding(largest_group(trial.known & kept), standard, weights)


def _hiding(kept: Flags, trial: Truth, weights: Any = 1) -> Example:
    known, signal = trial.known, trial.table if trial.signal is None else trial.signal
    hidden = known & ~kept & kept.any(1, keepdims=True) & kept.any(0)
    table, signal = (np.where(known, values, 0) for values in (trial.table, signal))
    return Example(table, signal, kept * weights, hidden)


def _part(rng: np.random.Generator, trial: Truth, n: int, p: int) -> Truth:
    """At most n rows and p columns; half the time, those of one genotype come first."""
    seen = trial.known if trial.grown is None else trial.known & trial.grown
    if len(seen) <= n and seen.shape[1] <= p:
        return trial
    together = seen[rng.integers(len(seen))] & (rng.random() < 0.5)
    columns = np.argsort(rng.random(len(together)) - together)[:p]
    rows = np.argsort(rng.random(len(seen)) - (seen[:, columns].sum(1) > 1))[:n]
    return trial.subset(rows, columns)


def stacked(examples: Sequence[Example], shape: Shape, dtype: Any) -> Example:
    """A batch, padded with cells that are neither seen nor scored."""
    batch = np.zeros((len(Example._fields), len(examples), *shape), dtype)
    for k, example in enumerate(examples):
        n, p = example.table.shape
        batch[:, k, :n, :p] = example
    return Example(*batch)
