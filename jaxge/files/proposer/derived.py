"""Whether a row was computed from the others, judged by how unlikely the match is by chance."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

# How many rows are combined; this bounds the time on a large table.
WHOLE = 40
# Limits on the chance that a row of data would match a statistic of the others to its last digit:
# for any row, and for one that stands where summaries do or is named like them.
_ANY, _SUSPECT = 1e-7, 1e-4


def statistic_of(
    row: Float[np.ndarray, " entries"],
    rest: Float[np.ndarray, "rows entries"],
    above: int,
    suspect: bool,
) -> str | None:
    """What statistic of the rest a row seems to be, if any. So many of them stand `above` it."""
    if len(row) < 3 or len(rest) < 2:
        return None
    rounding, centred = _rounding(rest[:WHOLE]), rest - np.nanmean(rest, 0)
    counts = (~np.isnan(rest)).sum(0)
    if (
        len(row) > 4
        and (row == counts).all()
        and (rounding < 0.5 or np.nanmedian(rest) > 3 * len(rest))
    ):
        return "a count of the others"
    # Invented rows that rise in equal steps are all means of others.
    if (
        len(rest) > 3
        and np.nanmedian(np.abs(np.diff(rest[:WHOLE], 2, 0))) <= 1e-9 * np.abs(row).max()
    ):
        return None
    scatter = np.fmin(
        np.nanstd(centred - np.nanmean(centred, 1, keepdims=True)), np.nanstd(rest, 0)
    )
    tolerances = _rounding(row) + np.array([0, rounding])
    step = _step(np.append(row, rest[:WHOLE]))
    chance, reason = min(
        (_chance(np.abs(expected - row), tolerance, step, scatter), reason)
        for reason, expected in _statistics(row, rest, rest[:above][-WHOLE:], suspect)
        for tolerance in tolerances
    )
    return f"the {reason} of others" if chance < (_SUSPECT if suspect else _ANY) else None


def _statistics(
    row: np.ndarray, rest: np.ndarray, above: np.ndarray, suspect: bool
) -> Iterator[tuple[str, Float[np.ndarray, "guesses entries"]]]:
    """Means are also taken of the rows above at equal steps, as a region's sites or years stand."""
    yield "sum", np.nansum(rest, 0, keepdims=True)
    means = [np.nanmean(rest, 0, keepdims=True)]
    for start in range(len(above) if suspect else 1):
        for step in range(1, min(len(above) - start, 9) if suspect else 2):
            group = above[::-1][start::step]
            sizes = np.cumsum(~np.isnan(group), 0)
            means.append(np.where(sizes > 1, np.nancumsum(group, 0) / sizes, np.nan)[1:])
    yield "mean", np.vstack(means)
    # Data do match these where scores pile up on one value, or a row is entered twice.
    varied = np.unique(row, return_counts=True)[1].max() <= max(2, len(row) / 3)
    for part in (rest, above) if suspect and varied and (rest == row).mean(1).max() < 1 else ():
        if len(part) > 1:
            least, median, most = np.nanquantile(part, [[0], [0.5], [1]], 0)
            sds = np.array([np.nanstd(part, 0, ddof=lost) for lost in (0, 1)])
            # The best site mostly equals a column of maxima beside it, but not always.
            yield "greatest", most[~(most > row).any(1)]
            yield "least", least[~(least < row).any(1)]
            yield "median", median
            yield "spread", np.vstack([most - least, sds, 100 * sds / np.nanmean(part, 0)])


def _rounding(values: np.ndarray) -> float:
    """Half of the last digit that these values were written with."""
    values = values[~np.isnan(values)]
    least = 1e-7 * np.abs(values).max(initial=0)
    exact = (d for d in range(7) if np.abs(values.round(d) - values).max(initial=0) <= least * 1e-5)
    return 0.5 * 10.0 ** -next(exact, 99) + least


def _step(values: np.ndarray) -> float:
    """Of scores that keep to a few levels, such as quarters; otherwise 0."""
    levels = np.unique(values := values[~np.isnan(values)])
    return np.diff(levels).min() if 1 < len(levels) < len(values) / 3 else 0.0


def _chance(
    gaps: Float[np.ndarray, "guesses entries"], tolerance: float, step: float, scatter: np.ndarray
) -> float:
    """A bound on the chance that any guess would match in so many entries.

    An entry of data matches by chance with probability about tolerance / scatter, or more often if
    the values go in steps. For a guess that matches in h of m entries, the bound is C(m, h) times
    the product of those h probabilities. The least bound is multiplied by the number of guesses.
    """
    odds = np.fmin(1, max(tolerance, step / 2) / scatter)
    telling = (odds < 0.5) & ~np.isnan(gaps)
    hits = telling & (gaps <= tolerance)
    close = hits.sum(1) >= np.maximum(3, 0.75 * telling.sum(1))
    chances = [
        math.comb(int(tried.sum()), int(hit.sum())) * np.prod(odds[hit])
        for tried, hit in zip(telling[close], hits[close], strict=True)
    ]
    return min(chances) * len(gaps) if chances else 1.0


def is_rank(row: Float[np.ndarray, " entries"], rest: Float[np.ndarray, "rows entries"]) -> bool:
    """Whether a row numbers its entries, but for a few slips, while many others are measured."""
    seen = ~np.isnan(table := np.vstack([row, rest[:WHOLE]]))
    within = (table % 1 == 0) & (table >= 1) & (table <= len(row) + 1)
    counted = within.sum(1) >= 0.9 * seen.sum(1)
    varied = len(np.unique(row[seen[0]])) >= max(5, 0.6 * seen[0].sum())
    # Ratings on a short scale often look like ranks, but not beside each other.
    rated = _rounding(table[~counted]) >= 0.5 and not np.nanmedian(table[~counted]) > 1.5 * len(row)
    return bool(counted[0] and varied and np.nanmin(row) < 3 and counted.mean() < 0.7 and not rated)
