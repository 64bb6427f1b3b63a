"""Cells as numbers: decimal and thousands marks, and codes for missing values."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.grid import Cell, Grid

_MISSING = re.compile(
    r"|n[./ ]?[ad]\.?|<na>|nan|null|nil|none|missing|s/d|k\.a\.|\\n|\.[a-z_]?|[-–—*?_]+|\.\.+"
    r"|#(n/?[advb]|н/д|div/0!|¡div/0!|value!|valor!|valeur!|wert!|num!|null!)",
    re.IGNORECASE,
)
_SUSPECT_CODES = (-9, -99, -999, -9999, -99999)
_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, mark: str) -> float | None:
    if not text.isascii():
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
    """The share of numbers among the cells that are not missing; NaN if all are."""
    distinct = [c for c in pd.unique(cells)[:500] if not is_missing(c) and c not in missing]
    return float(np.mean([is_number(cell) for cell in distinct])) if distinct else math.nan


def parse(
    cells: np.ndarray,
    place: Callable[[int], str],
    grid: Grid,
    decimal: str | None,
    missing: Sequence[Cell],
) -> np.ndarray:
    """The values of a vector of cells, NaN where missing. `place` names a cell by position."""
    codes, distinct = pd.factorize(cells)

    def named(k: int) -> str:
        return f"{place(int(np.argmax(codes == k)))}: {quoted(distinct[k])}"

    own_codes = {str(code).strip().casefold() for code in missing}
    absent = np.array([is_missing(c) or str(c).casefold() in own_codes for c in distinct], bool)
    readings = {
        mark: np.array([_read(c, mark) if isinstance(c, str) else c for c in distinct], float)
        for mark in ".,"
    }
    valid = {mark: np.isfinite(found) | absent for mark, found in readings.items()}
    if len(bad := np.flatnonzero(~valid["."] & ~valid[","])):
        more = f" ({len(bad) - 1} other texts are not either)" if len(bad) > 1 else ""
        raise TrialError(
            f"{named(bad[0])} is not a number{more}. Correct it, or pass "
            f"--missing {quoted(distinct[bad[0]])} if it marks a missing value"
        )
    mark = decimal or _decimal_mark(readings, valid, absent, grid.separator, named)
    if len(bad := np.flatnonzero(~valid[mark])):
        raise TrialError(
            f"{named(bad[0])} is not a number with a decimal {_NAMES[mark]}, which "
            f"{'--decimal asks for' if decimal else 'the other cells use'}"
        )

    numeric_codes = [_read(code, mark) or _read(code, ".") for code in own_codes]
    absent |= np.isin(readings[mark], [code for code in numeric_codes if code is not None])
    values = np.where(absent, np.nan, readings[mark])
    if mark == ",":
        grid.notes.append("decimal comma")
    if seen := [cell for cell in distinct[absent] if cell != ""]:
        grid.notes.append(f"{listed(seen)} as missing")
    negative = np.flatnonzero(values < 0)
    if len(negative) and np.isin(values[negative], _SUSPECT_CODES).all():
        grid.warnings.append(
            f"{named(negative[0])} was read as a value; if it marks a missing one, "
            f"pass --missing={values[negative[0]]:g}"
        )
    return values[codes]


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
        f"{named(first)} may be {point[first]:g} or {comma[first]:g}; "
        "say which mark is the decimal one with --decimal . or --decimal ,"
    )
