"""Cells as numbers: decimal and thousands marks, and codes for missing values."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.grid import Cell
from jaxge.files.request import Request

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


def numeric_share(cells: np.ndarray, missing: Sequence[Cell] = ()) -> float:
    """The share of values among the cells that are not missing; NaN if all are."""
    codes = {str(code).strip().casefold() for code in missing}
    distinct = [
        c for c in _first_distinct(cells) if not is_missing(c) and str(c).casefold() not in codes
    ]
    return float(np.mean([is_value(cell) for cell in distinct])) if distinct else math.nan


def _first_distinct(cells: np.ndarray, most: int = 500) -> np.ndarray:
    first = pd.unique(cells[: 4 * most])
    return (first if len(first) >= most or len(cells) <= 4 * most else pd.unique(cells))[:most]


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
    cells: np.ndarray, place: Callable[[int], str], separator: str | None, request: Request
) -> Parsed:
    """The values of a vector of cells. `place` names a cell by position."""
    codes, written = pd.factorize(cells)
    notes: list[str] = []
    warnings: list[str] = []
    errors: list[TrialError] = []

    def named(k: int) -> str:
        return f"{place(int(np.argmax(codes == k)))}: {quoted(written[k])}"

    def read(cells: np.ndarray, mark: str) -> np.ndarray:
        return np.array([_read(c, mark) if isinstance(c, str) else c for c in cells], float)

    missing_codes = {str(code).strip().casefold() for code in request.missing}
    absent = np.array([is_missing(c) or str(c).casefold() in missing_codes for c in written], bool)
    readings = {mark: read(written, mark) for mark in ".,"}
    odd = np.flatnonzero(np.isnan(readings["."]) & np.isnan(readings[","]) & ~absent)
    signs = np.zeros(len(written), np.int8)
    bare, signs[odd], marks = _undecorated(written[odd])
    for mark in ".,":
        readings[mark][odd] = read(bare, mark)
    if marks:
        warnings.append(
            f"dropped the marks {listed(marks, 12)} after numbers, as significance marks"
        )

    valid = {mark: np.isfinite(reading) | absent for mark, reading in readings.items()}
    if len(bad := np.flatnonzero(~valid["."] & ~valid[","])):
        more = f" ({len(bad) - 1} other texts are not either)" if len(bad) > 1 else ""
        errors.append(
            TrialError(
                f"{named(bad[0])} is not a number{more}; correct it in the file",
                {"If it marks a missing value": {"missing": [*request.missing, written[bad[0]]]}},
            )
        )
    try:
        mark = request.decimal or _decimal_mark(readings, valid, absent, separator, named)
    except TrialError as error:
        mark = "."
        errors.append(error)
    if len(bad := np.flatnonzero(~valid[mark])):
        errors.append(
            TrialError(
                f"{named(bad[0])} is not a number with a decimal {_NAMES[mark]}, which "
                f"{'--decimal asks for' if request.decimal else 'the other cells use'}"
            )
        )

    numeric_codes = [_read(code, mark) or _read(code, ".") for code in missing_codes]
    absent |= np.isin(readings[mark], [code for code in numeric_codes if code is not None])
    values = np.where(absent | ~valid[mark], np.nan, readings[mark])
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
    if mark == ",":
        notes.append("decimal comma")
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


def _decimal_mark(
    readings: dict[str, np.ndarray],
    valid: dict[str, np.ndarray],
    absent: np.ndarray,
    separator: str | None,
    named: Callable[[int], str],
) -> str:
    """The mark that some cell proves, or else the only plausible one."""
    point, comma = readings["."], readings[","]
    if not (valid["."].all() and valid[","].all()):
        return "." if valid["."].sum() >= valid[","].sum() else ","
    doubtful = (point != comma) & ~absent
    if not doubtful.any():
        return "."
    # Every marked number has three digits after its mark, as in 1.234 or 1,234.
    first = int(np.argmax(doubtful))
    mark = "." if abs(point[first]) < abs(comma[first]) else ","
    plain = np.abs(point[~doubtful & ~absent])
    small = np.abs(readings[mark][doubtful]).max()
    looks_grouped = len(plain) and np.median(plain) > 3 * small
    if (mark == ",") == (separator == ";") and not looks_grouped:
        return mark
    raise TrialError(
        f"{named(first)} may be {point[first]:g} or {comma[first]:g}; say which with --decimal",
        {f"A decimal {name}": {"decimal": mark} for mark, name in _NAMES.items()},
    )
