"""Marker calls as dosages, with a check of codes and columns that are no calls."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, counted, listed, quoted
from jaxge.files.formats import numbers
from jaxge.files.related.described import Described

_NO_CALL = re.compile(r"N+|NC|NoCall|failed|uncallable|U|XX|[-.N?_]([/|:][-.N?_])+", re.IGNORECASE)
_ZEROS = re.compile(r"0([/|:]?0)*")
# The IUPAC codes for two bases, and H for the heterozygote of A and B.
_TWO_ALLELES = {"H": "AB", "R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_MISSING_CODES = (9, 99, 999, -9, -99, -999)
# Two numbered alleles, as 11, 12 and 22 are; PLINK numbers the bases up to 4.
_PAIRS = [10 * first + second for first in range(1, 5) for second in range(1, 5)]


class Dosages(NamedTuple):
    """Copies of an allele, with NaN where a call is missing."""

    values: Float[np.ndarray, "genotypes markers"]
    warnings: list[str]


def dosages(table: Described) -> Dosages:
    """From numbers, or from alleles."""
    if table.cells.dtype != object:
        return _audited(table)
    sample = table.cells[:: -(-len(table.rows) // 30), :: -(-len(table.columns) // 30)].ravel()
    written = [cell for cell in sample if not numbers.is_missing(cell)]
    in_numbers = sum(map(numbers.is_number, written)) > len(written) / 2
    return _audited(table) if in_numbers else _from_alleles(table)


def split_by_allele(copies: Float[np.ndarray, "alleles n m"]) -> Float[np.ndarray, "n columns"]:
    """A column for each allele of a marker but its commonest; one, if it has no other."""
    totals = np.nansum(copies, 1, dtype=float)
    commonest = np.arange(len(copies))[:, None] == totals.argmax(0)
    kept = np.where((totals > 0).sum(0) > 1, (totals > 0) & ~commonest, commonest)
    return copies.transpose(1, 2, 0)[:, kept.T]


def _audited(table: Described) -> Dosages:
    """Numbers, without codes for a missing call and columns on another scale.

    A column is on another scale if it passes twice the usual greatest dosage and a hexaploid's 6,
    or has fractions beyond the usual range. Both are judgements.
    """
    values, warnings = table.values(), []
    coded = np.isin(values, _MISSING_CODES)
    if (paired := np.isin(values, _PAIRS)).any() and (paired | coded | ~(values > 0)).all():
        copies = [
            np.where(paired, (values // 10 == a) + 1.0 * (values % 10 == a), np.nan)
            for a in range(1, 5)
        ]
        return Dosages(split_by_allele(np.array(copies)), [])
    plain = np.where(coded, np.nan, values)
    low, high = np.fmin.reduce(plain, 0, initial=np.inf), np.fmax.reduce(plain, 0, initial=-np.inf)
    usual = max(2, np.ceil(np.median(high)))
    fractions = (plain % 1 > 0).mean(0) > 0.5
    odd = (high > max(2 * usual, 6)) | (low < -1) | (fractions & (high > usual + 0.1))
    if 0 < odd.sum() < len(odd) / 2:
        warnings.append(f"left out, as no markers: {listed(np.array(table.columns)[odd])}")
        values, coded, high = values[:, ~odd], coded[:, ~odd], high[~odd]
    most = high.max()
    if most > 1 and (values >= 0).any(0).all() and not ((values < 0) & (values % 1 > 0)).any():
        coded |= values == -1
    if most > 2 and _is_a_code(np.where(coded, np.nan, values), most):
        coded |= values == most
    if most < 8 and coded.any():
        codes = " and ".join(f"{code:g}" for code in np.unique(values[coded]))
        warnings.append(
            f"{codes} was taken for a missing call, {counted(int(coded.sum()), 'time')}"
        )
        values = np.where(coded, np.nan, values)
    return Dosages(values, warnings)


def _is_a_code(values: np.ndarray, most: float) -> bool:
    """Whether the greatest value, such as 3 or 5 among 0, 1 and 2, marks a missing call.

    A real highest dosage is commonest at the markers whose other dosages are high.
    """
    rest = np.where(values < most, values, np.nan)
    if np.nanmax(rest, initial=0) != 2 or not (values == 1).any():
        return False
    if most > 3:
        return True
    shares, means = pd.DataFrame(values == most).mean(), pd.DataFrame(rest).mean()
    return bool(shares.std() == 0 or (means.std() > 0 and shares.corr(means) < 0.25))


def _from_alleles(table: Described) -> Dosages:
    codes, found = pd.factorize(table.cells.ravel())
    codes, calls = codes.reshape(table.cells.shape), [table.label(call) for call in found]
    # Zeros are PLINK's missing call, unless 0 is an allele that also pairs with others.
    zero_is_allele = any(re.search(r"\b0[/|:][1-9]|[1-9][/|:]0\b", call) for call in calls) or all(
        re.fullmatch(r"[01/|:]+", call) or _alleles(call) == [] for call in calls
    )
    alleles = [[] if _ZEROS.fullmatch(c) and not zero_is_allele else _alleles(c) for c in calls]
    for k in [k for k, call_alleles in enumerate(alleles) if call_alleles is None][:1]:
        i, j = np.argwhere(codes == k)[0]
        raise TrialError(
            f"{quoted(table.rows[i])} at {quoted(table.columns[j])}: {quoted(calls[k])} is no "
            "call; write dosages such as 0, 1 and 2, or alleles such as AG or A/G"
        )
    known = [each or [] for each in alleles]
    symbols, ploidy = sorted({a for each in known for a in each}), max(map(len, known))
    if "H" in calls and set(symbols) - {"A", "B"}:
        raise TrialError("'H' stands among bases; write each heterozygote's alleles, such as AG")
    shares = np.array(
        [[each.count(a) / len(each) if each else np.nan for each in known] for a in symbols]
    )
    # Blocks of markers bound the memory, which has an axis of alleles.
    blocks = np.array_split(codes, -(-codes.size * len(symbols) // 10**7) or 1, 1)
    columns = [split_by_allele((ploidy * shares)[:, block]) for block in blocks if symbols]
    dashes = [call for call in calls if re.fullmatch(r"-[/|:]?-", call)] * ("-" in symbols)
    warning = f"{listed(dashes)} was taken for a missing call; if it is a deletion, write D for '-'"
    values = np.hstack(columns) if columns else np.full(codes.shape, np.nan)
    return Dosages(values, [warning] * bool(dashes))


def _alleles(call: str) -> list[str] | None:
    """The alleles of a call: empty if it is missing, and None if the text is no call."""
    if numbers.is_missing(call) or _NO_CALL.fullmatch(call):
        return []
    if re.fullmatch(r"(\w+|[-+.?])([/|:](\w+|[-+.?]))+", call):
        alleles = re.split(r"[/|:]", call.upper())
        return [] if {".", "?", "N"} & set(alleles) else alleles
    if re.fullmatch(r"[ABCGTHRYSWKM+]", call := call.upper()):
        return list(_TWO_ALLELES.get(call, 2 * call))
    if re.fullmatch(r"[-+ABCGTIDN]{2,8}", call):
        return [] if "N" in call else list(call)
    return None
