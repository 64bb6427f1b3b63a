"""Whether a row was computed from the others, judged by how unlikely the match is by chance."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

# How many rows, and entries of a row, are looked at; this bounds the time on a large table.
WHOLE, ENTRIES = 40, 60
# Limits on the chance that a row of data would match a statistic of the others to its last digit.
# Under _CERTAIN the numbers of any row say that it is one, and under _LIKELY those of a row that is
# named like a summary. Under _SUSPECT, a row near the end is in doubt. They are judgements, strict
# because leaving out data is worse than asking.
_CERTAIN, _SUSPECT, _LIKELY = 1e-7, 1e-4, 1e-2


def statistic_of_others(
    table: Float[np.ndarray, "rows entries"], k: int, data: np.ndarray, named: bool, late: bool
) -> tuple[str, bool] | None:
    """What statistic of the other rows this one seems to be, and whether that is beyond doubt.

    `named` and `late` say that it has a summary's name, and stands where summaries are printed.
    """
    entries = np.flatnonzero(~np.isnan(table[k]))
    others = np.flatnonzero(data & (np.arange(len(table)) != k))
    if len(entries) < 3 or len(others) < 2:
        return None
    whole_row, whole_rest = table[k, entries], table[np.ix_(others[:WHOLE], entries)]
    if _is_rank(whole_row, whole_rest, named):
        certain = named or not _may_be_scores(whole_row, whole_rest)
        if certain or late:
            return "a rank or a count", certain
    row, rest = table[k, entries[:ENTRIES]], table[np.ix_(others, entries[:ENTRIES])]
    present = ~np.isnan(rest).all(1)
    rest, others = rest[present], others[present]
    if len(rest) < 2:
        return None
    centred = rest - np.nanmean(rest, 0)
    scatter = np.nanstd(centred - np.nanmean(centred, 1, keepdims=True))
    scatter = np.fmin(scatter, np.nanstd(rest, 0))
    if len(table) > 4:
        # Invented rows that rise in equal steps are all means of others.
        bends = np.diff(table[-WHOLE:, entries[:ENTRIES]], 2, 0)
        scatter = np.where(np.nanmedian(np.abs(bends)) <= 1e-9 * np.abs(row).max(), 0, scatter)
    row_rounding, rest_rounding = _rounding(row), _rounding(rest[:WHOLE])
    before = rest[others < k]
    counts = ((~np.isnan(part)).sum(0) for part in (rest, before))
    rest_are_not_counts = rest_rounding < 0.5 or np.nanmedian(rest) > 3 * len(rest)
    if len(row) > 4 and rest_are_not_counts and any((row == count).all() for count in counts):
        return "a rank or a count", True
    limit = _LIKELY if named else _CERTAIN
    chance, reason = min(
        (_chance(np.abs(expected - row), tolerance, scatter), reason)
        for reason, expected in _statistics(row, rest, before, named, late)
        for tolerance in (row_rounding, row_rounding + rest_rounding)
    )
    if chance < limit:
        return reason, True
    return (reason, False) if late and chance < _SUSPECT else None


def _statistics(
    row: np.ndarray, rest: np.ndarray, before: np.ndarray, named: bool, late: bool
) -> Iterator[tuple[str, Float[np.ndarray, "guesses entries"]]]:
    """The statistics that the row might be, each with its name.

    They are taken of all the `rest`, and of the rows `before` it, which are free of any summaries
    that follow.
    """
    group = before[::-1][:WHOLE]
    counts = np.cumsum(~np.isnan(group), 0)
    means = np.where(counts > 1, np.nancumsum(group, 0) / counts, np.nan)
    yield "the mean of others", np.vstack([means, np.nanmean(rest, 0)])
    parts = [rest, before] if 1 < len(before) < len(rest) else [rest]

    def of_parts(statistic: Callable[..., np.ndarray], **options: int) -> np.ndarray:
        return np.array([statistic(part, 0, **options) for part in parts])

    yield "the sum of the others", of_parts(np.nansum)
    # Data do match these where scores pile up on one value, or a row is entered twice.
    varied = np.unique(row, return_counts=True)[1].max() <= max(2, len(row) / 3)
    if not (named or (late and varied and (rest == row).mean(1).max() < 1)):
        return
    greatest, least = of_parts(np.nanmax), of_parts(np.nanmin)
    yield "the median of the others", of_parts(np.nanmedian)
    # The best site mostly equals a column of maxima beside it, but not always.
    yield "the greatest of the others", greatest[named | ~(greatest > row).any(1)]
    yield "the least of the others", least[named | ~(least < row).any(1)]
    spreads = np.array([of_parts(np.nanstd, ddof=lost) for lost in (0, 1)])
    percentages = 100 * spreads / of_parts(np.nanmean)
    yield "the spread of the others", np.vstack([greatest - least, *spreads, *percentages])
    if late and len(before) > 2:
        some = before if len(before) <= WHOLE else before[np.r_[: WHOLE // 2, -WHOLE // 2 : 0]]
        members = _evenly_spaced(len(some))
        sizes = members @ ~np.isnan(some)
        yield (
            "the mean of others",
            members @ np.nan_to_num(some) / np.where(sizes > 1, sizes, np.nan),
        )


@functools.cache
def _evenly_spaced(count: int) -> Float[np.ndarray, "sets count"]:
    """Every set of rows at equal steps, as a region's sites or a site's years are."""
    index = np.arange(count)
    return np.array(
        [
            (first <= index) & (index <= last) & ((index - first) % step == 0)
            for first in range(count)
            for step in range(1, count - first)
            for last in range(first + step, count, step)
        ],
        float,
    )


def _rounding(values: np.ndarray) -> float:
    """Half of the last digit that these values were written with."""
    values = values[~np.isnan(values)]
    least = 1e-7 * np.abs(values).max(initial=0)
    for digits in range(7):
        if np.abs(values.round(digits) - values).max(initial=0) <= least * 1e-5:
            return 0.5 * 10.0**-digits + least
    return least


def _chance(
    gaps: Float[np.ndarray, "guesses entries"], tolerance: float, scatter: np.ndarray
) -> float:
    """A bound on the chance that any guess would match in so many entries.

    An entry of data matches by chance with probability about tolerance / scatter. For a guess that
    matches in h of m entries, the bound is C(m, h) times the product of those h probabilities. The
    least bound is multiplied by the number of guesses (Bonferroni).
    """
    odds = np.fmin(1, tolerance / scatter)
    telling = (odds < 0.5) & ~np.isnan(gaps)
    hits = telling & (gaps <= tolerance)
    close = hits.sum(1) >= np.maximum(3, 0.75 * telling.sum(1))
    chances = [
        math.comb(int(tried.sum()), int(hit.sum())) * np.prod(odds[hit])
        for tried, hit in zip(telling[close], hits[close], strict=True)
    ]
    return min(chances) * len(gaps) if chances else 1.0


def _may_be_scores(row: np.ndarray, rest: np.ndarray) -> bool:
    """Whether these may be ratings on a short scale, a few of which often look like ranks."""
    return bool(row.max() < 10 and _rounding(rest) >= 0.5 and np.nanmedian(rest) <= 10)


def _is_rank(row: np.ndarray, rest: np.ndarray, named: bool) -> bool:
    """Whether the row holds ranks, while the rest are measurements."""

    def ranks_itself(values: np.ndarray) -> bool:
        if np.nanmin(values) not in (1, 1.5):
            return False
        present = pd.Series(values).dropna()
        if len(present) < 3 or present.nunique() < 0.6 * len(present):
            return False
        return any(
            (present.rank(method=ties) == present).all() for ties in ("min", "average", "dense")
        )

    if len(row) < 5 - 2 * named or not ranks_itself(row):
        return False
    scores = [other_row for other_row in rest if not ranks_itself(other_row)]
    if len(scores) < len(rest) / 3:  # the data are ranks themselves
        return False
    follows = abs(pd.Series(np.nanmean(scores, 0)).rank().corr(pd.Series(row))) > 0.98
    return bool(
        named or follows or _rounding(np.array(scores)) < 0.5 or np.nanmedian(scores) > len(row)
    )
