"""Cells as numbers: decimal and thousands marks, and codes for missing values."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import Cell

_MISSING = re.compile(
    r"|n[./ ]?[ad]\.?|<na>|nan|null|nil|none|missing|s/d|k\.a\.|\\n|\.[a-z_]?|\(?[-–—*?_]+\)?|\.\.+"
    r"|#(n/?[advb]|н/д|div/0!|¡div/0!|value!|valor!|valeur!|wert!|num!|null!)",
    re.IGNORECASE,
)
# Its square, summed over the largest table, still fits a float.
_LARGEST = 1e140
_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


_PLAIN = re.compile(r"-?[0-9]+")
_POINTED = re.compile(r"-?[0-9]+\.[0-9]+")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
# Letters of a test of means, stars and daggers, and raised marks of footnotes.
_MARKED = re.compile(
    r"(?P<number>.{0,40}?\d) ?\(?(?P<mark>[*†‡§]{1,3}|ns|NS|[a-z]{1,8}|[A-Z]{1,8}|[a-z]-[a-z]"
    r"|[¹²³\u2070-\u2079\u1d43-\u1da0\u02b0-\u02e3]{1,4})\)?"
)
_CENSORED = re.compile(r"(?P<sign>[<>≤≥])=? ?(?P<number>.+)")


class Parsed(NamedTuple):
    """A vector of cells as numbers.

    Attributes:
        values: NaN where missing; a censored cell has its limit.
        signs: -1 where the value is below that limit, 1 where above, else 0.
        notes: What was understood.
        warnings: What deserves a look.
        error: Why the values are only a rough reading. The caller may yet drop those cells.
    """

    values: np.ndarray
    signs: np.ndarray
    notes: list[str]
    warnings: list[str]
    error: TrialError | None


def _read(text: str, mark: str) -> float | None:
    """The number that a text is with this decimal mark, or None."""
    if _PLAIN.fullmatch(text):
        return float(text)
    if _POINTED.fullmatch(text):
        if mark == ".":
            return float(text)
        return float(text.replace(".", "")) if _THOUSANDS.fullmatch(text) else None
    if not text.isascii():
        if any(unicodedata.category(c) == "No" for c in text):  # NFKC would make 12³ into 123
            return None
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    text = text.removeprefix("'").removesuffix("%").rstrip()
    if not _NUMBER[mark].fullmatch(text):
        return None
    try:
        return float(
            re.sub(r"[ ']", "", text).replace("," if mark == "." else ".", "").replace(",", ".")
        )
    except ValueError:
        return None


def is_missing(cell: Cell) -> bool:
    """Whether a cell is one of the usual codes for a missing value."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(_read(cell, mark) is not None for mark in ".,")


def numeric_share(cells: np.ndarray, missing: Sequence[str] = ()) -> float:
    """The share of values among the first distinct cells that are not missing; NaN if all are."""
    codes = {code.strip().casefold() for code in missing}
    first = pd.unique(cells[:1000])
    first = (first if len(first) >= 100 else pd.unique(cells))[:100]
    distinct = [c for c in first if not is_missing(c) and str(c).casefold() not in codes]
    return float(np.mean([is_value(cell) for cell in distinct])) if distinct else math.nan


def rough(cells: Sequence[Cell] | np.ndarray) -> np.ndarray:
    """Cells as numbers before the decimal mark is known, for comparing their sizes."""
    either = (_read(c, ".") or _read(c, ",") if isinstance(c, str) else c for c in cells)
    return np.array(list(either), float)


@functools.lru_cache(2**13)
def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, be it marked or censored. A short one such as 12a is a label."""
    if is_number(cell):
        return True
    decorated = _CENSORED.fullmatch(str(cell)) or _MARKED.fullmatch(str(cell))
    return bool(
        decorated
        and is_number(decorated["number"])
        and not re.fullmatch(r"\d\d?[A-Za-z]+", decorated[0])
    )


def parse(
    cells: np.ndarray, place: Callable[[int], str], mark: str, missing: Sequence[str] = ()
) -> Parsed:
    """The values of a vector of cells, with this decimal mark. `place` names a cell by position."""
    codes, written = pd.factorize(cells)
    notes, warnings, errors = ["decimal comma"] * (mark == ","), [], []

    def named(k: int) -> str:
        return f"{place(int(np.argmax(codes == k)))}: {quoted(written[k])}"

    def read(cells: Sequence[Cell] | np.ndarray, mark: str = mark) -> np.ndarray:
        return np.array([_read(c, mark) if isinstance(c, str) else c for c in cells], float)

    values, signs = read(written), np.zeros(len(written), np.int8)
    asked = [code.strip().casefold() for code in missing]
    absent = np.isin(values, np.where(np.isnan(read(asked)), read(asked, "."), read(asked)))
    odd = np.flatnonzero(np.isnan(values))
    absent[odd] = [is_missing(c) or str(c).casefold() in asked for c in written[odd]]
    odd = odd[~absent[odd]]
    bare, signs[odd], marks = _undecorated(written[odd])
    values[odd] = read(bare)
    if marks:
        warnings.append(
            f"dropped the marks {listed(marks, 12)} after numbers, as significance marks"
        )
    if len(bad := np.flatnonzero(~np.isfinite(values) & ~absent)):
        more = f" ({len(bad) - 1} other texts are not either)" if len(bad) > 1 else ""
        how = f" with a decimal {_NAMES[mark]}" * is_number(written[bad[0]])
        texts = list(map(str, written[bad]))
        way = {f"To count {listed(texts)} as missing": {"missing": texts}}
        errors.append(
            TrialError(
                f"{named(bad[0])} is not a number{how}{more}; correct it in the file",
                way if len(bad) < 3 else {},
            )
        )
    values[absent | np.isinf(values)] = np.nan
    percent = np.array([isinstance(c, str) and c.endswith("%") for c in written], bool)
    plain = values[~percent & ~np.isnan(values)]
    if 0 < percent.sum() < len(plain) and np.abs(plain).max() <= 1:
        # A spreadsheet holds 50% as 0.5, but text such as <5% as it is.
        values[percent] /= 100
        warnings.append(
            f"{named(int(percent.argmax()))} and any other % became shares of 1, like the rest"
        )
    if len(bad := np.flatnonzero(np.abs(values) > _LARGEST)):
        errors.append(TrialError(f"{named(bad[0])} is too large; the limit is {_LARGEST:g}"))
        values[bad] = np.nan
    if seen := [cell for cell in written[absent] if cell != ""]:
        notes.append(f"{listed(seen)} as missing")
    return Parsed(values[codes], signs[codes], notes, warnings, next(iter(errors), None))


def _undecorated(texts: np.ndarray) -> tuple[np.ndarray, list[int], list[str]]:
    """The texts without censoring signs and significance marks, those signs, and the marks."""
    censored = [_CENSORED.fullmatch(str(text)) for text in texts]
    marked = [
        None if c else _MARKED.fullmatch(str(text)) for c, text in zip(censored, texts, strict=True)
    ]
    lettered = [bool(m and re.fullmatch(r"(?i)(?!ns$)[a-z-]+", m["mark"])) for m in marked]
    if not _compare_means(
        [m for m, letters in zip(marked, lettered, strict=True) if m and letters]
    ):
        marked = [None if letters else m for m, letters in zip(marked, lettered, strict=True)]
    bare = [
        match["number"] if (match := c or m) else text
        for c, m, text in zip(censored, marked, texts, strict=True)
    ]
    signs = [0 if not c else -1 if c["sign"] in "<≤" else 1 for c in censored]
    return np.array(bare, object), signs, sorted({m["mark"] for m in marked if m})


def _compare_means(marked: list[re.Match[str]]) -> bool:
    """Whether letters run up from a, as a test of means gives them, unlike a unit or a slip."""
    marks = {match["mark"].lower().replace("-", "") for match in marked}
    used = {ord(letter) - ord("a") for mark in marks for letter in mark}
    in_order = all(list(mark) == sorted(set(mark)) for mark in marks)
    lone_slip = len(marked) == 1 and " " not in marked[0][0]
    return (
        in_order
        and not lone_slip
        and min(used, default=0) <= 1
        and max(used, default=0) < len(used) + 3
    )


def decimal_mark(cells: np.ndarray, separator: str | None) -> str:
    """The mark that some cell proves, or else the only plausible one."""
    proofs: list[str] = []
    ambiguous: dict[Any, Any] = {}
    plain = []
    for cell in pd.unique(cells):
        if not is_number(cell) and (match := _CENSORED.fullmatch(cell) or _MARKED.fullmatch(cell)):
            cell = match["number"]
        point, comma = (_read(cell, mark) if isinstance(cell, str) else cell for mark in ".,")
        if (point is None) != (comma is None):
            proofs.append("," if point is None else ".")
        elif point != comma:
            ambiguous[cell] = point, comma
        elif point is not None:
            plain.append(abs(point))
        if len(proofs) > 100:
            break
    if proofs or not ambiguous:
        return max(".,", key=proofs.count)
    # Every marked number has three digits after its mark, as in 1.234 or 1,234.
    first, (point, comma) = next(iter(ambiguous.items()))
    mark = "." if "." in first else ","
    looks_grouped = plain and np.median(plain) > 3 * np.abs(list(ambiguous.values())).min(1).max()
    if (mark == ",") == (separator == "semicolon") and not looks_grouped:
        return mark
    raise TrialError(
        f"{quoted(first)} may be {point:g} or {comma:g}; say which with --decimal",
        {f"With a decimal {name}": {"decimal": mark} for mark, name in _NAMES.items()},
    )
