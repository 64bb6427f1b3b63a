"""Rows and columns that are statistics of the others: means, ranks, an LSD.

Everything here speaks of rows; the columns are screened by turning the table.
"""

import collections
import math
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files import names

# How many rows at the end, rows in all, rows for scale and entries of a row are looked at.
_EDGE, _WHOLE, _ROWS, _ENTRIES = 12, 40, 200, 60
# The chance that a row of data matches a statistic of the others to its last digit.
_CERTAIN, _LIKELY = 1e-7, 1e-2


class Summary(NamedTuple):
    """A row that is probably not data, why, and whether that is beyond doubt."""

    row: int
    reason: str
    certain: bool


def find_summaries(
    table: Float[np.ndarray, "rows entries"],
    labels: list[str],
    kept: set[str],
    *,
    one_scale: bool,
    printed: bool,
) -> list[Summary]:
    """The rows that are not data.

    `one_scale` says that rows of data are all of about one size, as genotypes are. `printed`
    says that the file shows this very table, so that summaries would come last.
    """
    named = [k for k, label in enumerate(labels) if names.may_be_summary(label)][-_WHOLE:]
    edges = [0, *range(max(0, len(labels) - _EDGE), len(labels))]
    tried = range(len(labels)) if len(labels) <= _WHOLE else sorted({*named, *edges})
    data = np.ones(len(labels), bool)
    data[[k for k in named if names.is_summary(labels[k]) and labels[k] not in kept]] = False
    coded = _coded(labels[-_ROWS:])
    found: dict[int, str] = {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows with no values
        for k in tried:
            if labels[k] not in kept and (reason := _derived(table, k, data, k in named)):
                found[k], data[k] = reason, False
        for k in named:
            if k not in found and labels[k] not in kept:
                data[k] = labels[k] in coded or not _earns_name(table, k, data, labels[k], printed)
                found |= {} if data[k] else {k: "a summary"}
        first = max(0, len(labels) - _ROWS)
        last = {k - first for k in found if k >= first}
        closing = _closing(table[first:], labels[first:], last, kept | coded) if one_scale else []
    closing = [summary._replace(row=summary.row + first) for summary in closing]
    return sorted([*(Summary(k, why, True) for k, why in found.items()), *closing])


def _coded(labels: list[str]) -> set[str]:
    """The labels that are numbered like several others, as G01 and G02 are."""
    shapes = [re.sub(r"\d+", "0", label) for label in labels]
    counts = collections.Counter(shapes)
    return {own for own, shape in zip(labels, shapes, strict=True) if counts[shape] > 3}


def _derived(
    table: Float[np.ndarray, "rows entries"], k: int, data: np.ndarray, named: bool
) -> str | None:
    """What statistic of the other rows this one is, if chance cannot explain the match."""
    entries = np.flatnonzero(~np.isnan(table[k]))
    others = np.flatnonzero(data & (np.arange(len(table)) != k))
    if len(entries) < 3 or len(others) < 2:
        return None
    if _is_rank(table[k, entries], table[np.ix_(others[:_WHOLE], entries)], named):
        return "a rank or a count"
    row, rest = table[k, entries[:_ENTRIES]], table[np.ix_(others, entries[:_ENTRIES])]
    present = ~np.isnan(rest).all(1)
    rest, others = rest[present], others[present]
    if len(rest) < 2:
        return None
    centred = rest - np.nanmean(rest, 0)
    scatter = np.nanstd(centred - np.nanmean(centred, 1, keepdims=True))
    scatter = np.fmin(scatter, np.nanstd(rest, 0))
    # A mean may be of all the others, or of the group that ends just before it.
    group = rest[others < k][::-1][:_WHOLE]
    counts = np.cumsum(~np.isnan(group), 0)
    means = np.where(counts > 1, np.nancumsum(group, 0) / counts, np.nan)
    statistics = {
        "the mean of others": np.vstack([means, np.nanmean(rest, 0)]),
        "the sum of the others": np.nansum(rest, 0)[None],
    }
    if named:
        statistics |= {
            "the median of the others": np.nanmedian(rest, 0)[None],
            "the greatest of the others": np.nanmax(rest, 0)[None],
            "the least of the others": np.nanmin(rest, 0)[None],
        }
    own, theirs = _rounding(row), _rounding(rest[:_WHOLE])
    limit = _LIKELY if named else _CERTAIN
    for reason, expected in statistics.items():
        for tolerance in (own, own + theirs):
            if _chance(np.abs(expected - row), tolerance, scatter) < limit:
                return reason
    if _is_rescaled_mean(row, rest, own, limit):
        return "the mean of the others, rescaled"
    return None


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
    """A bound on the chance that any guess would match in so many entries."""
    odds = np.fmin(1, tolerance / scatter)
    telling = (odds < 0.5) & ~np.isnan(gaps)
    hits = telling & (gaps <= tolerance)
    chances = [
        math.comb(int(tried.sum()), int(hit.sum())) * np.prod(odds[hit])
        for tried, hit in zip(telling, hits, strict=True)
        if hit.sum() >= max(3, 0.75 * tried.sum())
    ]
    return min(chances, default=1.0) * len(gaps)


def _is_rescaled_mean(row: np.ndarray, rest: np.ndarray, tolerance: float, limit: float) -> bool:
    """As a percentage of the trial's mean is, while the rows of data are not."""
    mean = np.nanmean(rest, 0)
    if len(row) < 6 or not np.std(mean) > 0 or np.isnan(mean).any():
        return False
    score = (mean - mean.mean()) / mean.std()

    def fit(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred = rows - rows.mean(-1, keepdims=True)
        slope = centred @ score / len(score)
        return slope, centred - np.multiply.outer(slope, score)

    slope, gaps = fit(row)
    scatter = fit(np.where(np.isnan(rest), mean, rest)[:_WHOLE])[1].std(1).min()
    # The line through the points uses up two of them.
    chance = _chance(
        np.abs(gaps[None, 2:]),
        1.5 * tolerance,
        np.full(len(row) - 2, scatter * abs(slope) / mean.std()),
    )
    return chance < limit


def _is_rank(row: np.ndarray, rest: np.ndarray, named: bool) -> bool:
    def ranks_itself(values: np.ndarray) -> bool:
        if np.nanmin(values) not in (1, 1.5):
            return False
        own = pd.Series(values).dropna()
        if len(own) < 3 or own.nunique() < 0.6 * len(own):
            return False
        return any((own.rank(method=ties) == own).all() for ties in ("min", "average", "dense"))

    if len(row) < 5 - 2 * named or not ranks_itself(row):
        return False
    scores = [own for own in rest if not ranks_itself(own)]
    if len(scores) < len(rest) / 3:  # the data are ranks themselves
        return False
    follows = abs(pd.Series(np.nanmean(scores, 0)).rank().corr(pd.Series(row))) > 0.98
    return bool(
        named or follows or _rounding(np.array(scores)) < 0.5 or np.nanmedian(scores) > len(row)
    )


def _distances(
    table: Float[np.ndarray, "rows entries"], data: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """How far each row typically is from the rows of data, in their standard deviations."""
    table = table[:, np.flatnonzero(~np.isnan(table[-_EDGE:]).all(0))[:_ENTRIES]]
    centre, scale = np.nanmean(table[data], 0), np.nanstd(table[data], 0, ddof=1)
    gaps = np.abs(table - centre) / np.where(scale > 0, scale, np.nan)
    return pd.DataFrame(gaps).median(axis=1).to_numpy()


def _earns_name(
    table: Float[np.ndarray, "rows entries"], k: int, data: np.ndarray, label: str, printed: bool
) -> bool:
    """Whether a row that is named like a statistic is one. Media is a town, and Max a wheat."""
    others = data & (np.arange(len(table)) != k)
    if others.sum() < 2:
        return False
    table = table[:, np.flatnonzero(~np.isnan(table[k]))[:_ENTRIES]]
    centred = table - np.nanmean(table[others], 0)
    own, scale = centred[k], np.nanstd(table[others], 0, ddof=1)
    off_scale = np.nanmedian(np.abs(own) / scale) > 4
    small = np.nanmedian(np.abs(table[k] / np.nanmean(table[others], 0))) < 0.35
    if not names.is_summary(label):
        only_statistics = all(map(names.may_be_summary, re.findall(r"[^\W\d_]+\d?", label)))
        after_one = k > 1 and not data[k - 1]
        return bool(only_statistics and (after_one or (off_scale and small)))
    scatter = np.nanstd(centred[others] - np.nanmean(centred[others], 1, keepdims=True))
    near_mean = np.sqrt(np.nanmean(own**2)) < 0.4 * scatter
    at_end = printed and not data[k + 1 :].any()
    return bool(
        at_end or off_scale or small or near_mean or not label.isalpha() or np.isnan(own).all()
    )


def _closing(
    table: Float[np.ndarray, "rows entries"],
    labels: list[str],
    found: set[int],
    kept: set[str],
) -> list[Summary]:
    """Last rows that are not on the scale of those above, or that follow a summary."""
    count = len(labels)
    for start in range(max(3, count - _EDGE), count):
        data = np.array([k < start and k not in found for k in range(count)])
        last = [k for k in range(start, count) if k not in found and labels[k] not in kept]
        last = [k for k in last if np.nan_to_num(table[k]).any()]
        if not last or data.sum() < 3:
            continue
        far = _distances(table, data)
        sizes = np.nanmedian(np.abs(table[last] / np.nanmean(table[data], 0)), 1)
        off = (far[last] > max(4, 1.5 * np.nanmax(far[data], initial=0))) | (
            (sizes < 0.25) & (far[last] > 2.5)
        )
        if start in found and len(last) <= max(4, data.sum() / 2):
            below = "a statistic, being below a summary and off the scale of the rest"
            return [
                Summary(k, below if far_off else "below a summary", bool(far_off))
                for k, far_off in zip(last, off, strict=True)
            ]
        if (
            off.all()
            and data.sum() > 4
            and ((sizes < 0.25) | (far[last] > 12)).all()
            and all(k in last or k in found for k in range(start, count))
            and start in last
        ):
            beside_one = any(
                k in found or names.may_be_summary(labels[k]) for k in range(start, count)
            )
            return [
                Summary(k, "a statistic, being off the scale of the rest", beside_one) for k in last
            ]
    return []
