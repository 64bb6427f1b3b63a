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
    """A row that may not be data: why, and whether its label and its numbers each say so."""

    row: int
    reason: str
    by_label: bool
    by_numbers: bool


def find_summaries(
    table: Float[np.ndarray, "rows entries"],
    labels: list[str],
    kept: set[str],
    *,
    one_scale: bool,
    printed: bool,
) -> list[Summary]:
    """The rows that may not be data.

    `one_scale` says that rows of data are all of about one size, as genotypes are. `printed`
    says that the file shows this very table, so that summaries would come last.
    """
    coded = _coded(labels[-_ROWS:])
    named = [k for k, label in enumerate(labels) if names.may_be_summary(label)][-WHOLE:]
    edges = [0, *range(max(0, len(labels) - _EDGE), len(labels))]
    tried = range(len(labels)) if len(labels) <= WHOLE else sorted({*named, *edges})
    data = np.ones(len(labels), bool)
    data[[k for k in named if names.is_summary(labels[k]) and labels[k] not in kept]] = False
    found: dict[int, Summary] = {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows with no values
        for k in tried:
            if labels[k] in kept or (labels[k] in coded and not printed and k not in named):
                continue
            late = printed and k >= max(len(labels) - _EDGE, len(labels) / 2)
            if match := statistic_of_others(table, k, data, k in named, late):
                found[k] = Summary(k, match[0], k in named, match[1])
                data[k] &= not match[1]
        for k in named:
            if data[k] and labels[k] in coded:
                continue
            if labels[k] not in kept and not (k in found and found[k].by_numbers):
                unlike = _unlike_data(table, k, data, labels[k])
                if unlike or not data[k]:
                    found[k], data[k] = Summary(k, "a summary", True, unlike), False
        first = max(0, len(labels) - _ROWS)
        last = {k - first for k in found if k >= first and not data[k]}
        if one_scale:
            for k, reason in _trailing(table[first:], labels[first:], last, kept | coded, printed):
                found[k + first] = Summary(k + first, reason, False, False)
    return sorted(found.values())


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


def _unlike_data(
    table: Float[np.ndarray, "rows entries"], k: int, data: np.ndarray, label: str
) -> bool:
    """Whether the numbers of a row bear out its name. Media is a town, and Max a wheat."""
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
    near_mean = np.sqrt(np.nanmean(deviations**2)) <= 0.4 * scatter
    return bool(off_scale or small or near_mean or np.isnan(deviations).all())


def _trailing(
    table: Float[np.ndarray, "rows entries"],
    labels: list[str],
    summary_rows: set[int],
    kept: set[str],
    printed: bool,
) -> list[tuple[int, str]]:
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
            # In a long table, a genotype comes late merely by missing the first environment.
            return [(k, "after a summary") for k in np.array(last)[off | printed].tolist()]
        to_the_end = {*last, *summary_rows} >= set(range(start, count)) and start in last
        if (
            off.all()
            and data.sum() > 4
            and ((sizes < 0.25) | (far[last] > 12)).all()
            and to_the_end
        ):
            return [(k, "off the scale of the rest") for k in last]
    return []
