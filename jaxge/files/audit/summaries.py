"""Rows and columns that are statistics of the others: means, ranks, an LSD.

Everything here speaks of rows; the columns are screened by turning the table.
"""

import collections
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.audit.derived import ENTRIES, WHOLE, statistic_of_others
from jaxge.files.layout import names

# Summaries are printed last, so in a long table only the last _EDGE rows are suspected without a
# telling name, and the last _ROWS give the scale. These, and the distances and ratios below, are
# judgements that trade a missed summary against doubting a real genotype.
_EDGE, _ROWS = 12, 200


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
    named = [k for k, label in enumerate(labels) if names.may_be_summary(label)][-WHOLE:]
    edges = [0, *range(max(0, len(labels) - _EDGE), len(labels))]
    tried = range(len(labels)) if len(labels) <= WHOLE else sorted({*named, *edges})
    data = np.ones(len(labels), bool)
    data[[k for k in named if names.is_summary(labels[k]) and labels[k] not in kept]] = False
    coded = _coded(labels[-_ROWS:])
    reasons: dict[int, str] = {}
    doubts: dict[int, Summary] = {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows with no values
        for k in tried:
            late = printed and k >= max(len(labels) - _EDGE, len(labels) / 2)
            match = labels[k] not in kept and statistic_of_others(table, k, data, k in named, late)
            if match and match[1]:
                reasons[k], data[k] = match[0], False
            elif match:
                doubts[k] = Summary(k, f"like {match[0]}", False)
        for k in named:
            if k not in reasons and labels[k] not in kept:
                data[k] = labels[k] in coded or not _earns_name(table, k, data, labels[k], printed)
                reasons |= {} if data[k] else {k: "a summary"}
        first = max(0, len(labels) - _ROWS)
        last = {k - first for k in reasons if k >= first}
        closing = (
            _trailing_summaries(table[first:], labels[first:], last, kept | coded, printed)
            if one_scale
            else []
        )
    closing = [summary._replace(row=summary.row + first) for summary in closing]
    certain = [Summary(k, why, True) for k, why in reasons.items()]
    return sorted((doubts | {each.row: each for each in (*closing, *certain)}).values())


def _coded(labels: list[str]) -> set[str]:
    """The labels that are numbered like several others, as G01 and G02 are."""
    shapes = [re.sub(r"\d+", "0", label) for label in labels]
    counts = collections.Counter(shapes)
    return {written for written, shape in zip(labels, shapes, strict=True) if counts[shape] > 3}


def _distances(
    table: Float[np.ndarray, "rows entries"], data: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """How far each row typically is from the rows of data, in their standard deviations."""
    table = table[:, np.flatnonzero(~np.isnan(table[-_EDGE:]).all(0))[:ENTRIES]]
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
    table = table[:, np.flatnonzero(~np.isnan(table[k]))[:ENTRIES]]
    centred = table - np.nanmean(table[others], 0)
    deviations, scale = centred[k], np.nanstd(table[others], 0, ddof=1)
    off_scale = np.nanmedian(np.abs(deviations) / scale) > 4
    small = np.nanmedian(np.abs(table[k] / np.nanmean(table[others], 0))) < 0.35
    if not names.is_summary(label):
        only_statistics = all(map(names.may_be_summary, re.findall(r"[^\W\d_]+\d?", label)))
        after_one = k > 1 and not data[k - 1]
        return bool(only_statistics and (after_one or (off_scale and small)))
    scatter = np.nanstd(centred[others] - np.nanmean(centred[others], 1, keepdims=True))
    near_mean = np.sqrt(np.nanmean(deviations**2)) < 0.4 * scatter
    at_end = printed and not data[k + 1 :].any()
    return bool(
        at_end
        or off_scale
        or small
        or near_mean
        or not label.isalpha()
        or np.isnan(deviations).all()
    )


def _trailing_summaries(
    table: Float[np.ndarray, "rows entries"],
    labels: list[str],
    summary_rows: set[int],
    kept: set[str],
    printed: bool,
) -> list[Summary]:
    """The last rows that are not on the scale of those above, or that follow a summary."""
    count = len(labels)
    for start in range(max(3, count - _EDGE), count):
        data = np.array([k < start and k not in summary_rows for k in range(count)])
        last = [k for k in range(start, count) if k not in summary_rows and labels[k] not in kept]
        last = [k for k in last if np.nan_to_num(table[k]).any()]
        if not last or data.sum() < 3:
            continue
        far = _distances(table, data)
        sizes = np.nanmedian(np.abs(table[last] / np.nanmean(table[data], 0)), 1)
        off = (far[last] > max(4, 1.5 * np.nanmax(far[data], initial=0))) | (
            (sizes < 0.25) & (far[last] > 2.5)
        )
        if start in summary_rows and len(last) <= max(4, data.sum() / 2):
            below = "a statistic, being below a summary and off the scale of the rest"
            return [
                Summary(k, below if far_off else "after a summary", bool(far_off))
                for k, far_off in zip(last, off, strict=True)
                # In a long table, a genotype comes late merely by missing the first environment.
                if far_off or printed
            ]
        if (
            off.all()
            and data.sum() > 4
            and ((sizes < 0.25) | (far[last] > 12)).all()
            and all(k in last or k in summary_rows for k in range(start, count))
            and start in last
        ):
            beside_one = any(
                k in summary_rows or names.may_be_summary(labels[k]) for k in range(start, count)
            )
            off_scale = "off the scale of the rest"
            reason = f"a statistic, being {off_scale}" if beside_one else off_scale
            return [Summary(k, reason, beside_one) for k in last]
    return []
