"""The screen for values that cannot be data. They become holes, and are never corrected.

Each value is expected from a median polish of the others, which no slip drags along. Its sd is the
largest of three robust ones, of the table, its environment and its genotype; or that between
replicates, which is the better evidence. A value is set aside if it lies far from what is expected,
beyond the rest of its environment, has no replicate that bears it out, and has a known cause:

- a code for a missing value, such as -9 or 9999;
- a 0 where no other value comes near 0;
- a decimal point that, moved, gives what is expected.

Without a cause it must be absurdly far. Zeros and slips are judged only in environments whose
values are steady, which those of a skewed trait or a failed site are not.

The limits are judgements, set on the training trials and on slips planted in them.
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxge.files import scales
from jaxge.files.errors import TrialError, counted, quoted
from jaxge.files.reader.records import Records

_CODES = [sign * float(digit * k) for sign in (1, -1) for digit in "98" for k in range(3, 8)]
_CODES += [-1, -9, -99, -9.9, -99.9, -999.9, -9.99, 99, 99.9, 999.9, 9999.9]
# In sds: how far a value with a cause must lie, how near a moved point must bring it, and absurdly.
_FAR, _NEAR, _ABSURD = 3.0, 4.0, 25.0
# Over their median, the most spread and the least low end that an environment's values have if they
# are steady. If they are only fairly so, a slip must lie twice as far.
_STEADY, _FAIR = (0.4, 0.3), (0.7, 0.15)
# Values whose median is under this many of their steps are small counts, which may well be 0 or 1.
_FINE = 15
# More than this share of the values are the trait's nature, unless each is plainly a slip.
_MOST_SLIPS = 0.02
_LEAST_VALUES = 12
SAID = "set aside as not data, and treated as missing"
CODE, ZERO, POINT, FAR = (
    "a code for a missing value",
    "a 0 for a lost plot",
    "a slipped decimal point",
    "a value far beyond all others",
)


def without_wild(records: Records) -> tuple[Records, pd.DataFrame | None]:
    """The records with such values made missing, and a row on each of those, if there are any."""
    values = records.parsed.values
    at = np.flatnonzero(~np.isnan(values) & (records.parsed.signs == 0))
    codes = records.genotypes.codes[at], records.environments.codes[at]
    reasons = _reasons(values[at], *codes, scales.speaks_of_harm(records.layout.trait))
    wild, table = at[reasons != ""], records.table
    if not len(wild):
        return records, None
    rows = wild // len(records.roles.values)
    found = pd.DataFrame(
        {
            "file": np.array([part.name for part in table.parts], object)[table.origins[rows]],
            "line": table.lines[rows],
            "genotype": np.array(records.genotypes.labels, object)[records.genotypes.codes[wild]],
            "environment": np.array(records.environments.labels, object)[
                records.environments.codes[wild]
            ],
            "value": values[wild],
            "reason": reasons[reasons != ""],
        }
    )
    kept = values.copy()
    kept[wild] = np.nan
    _ask_of_whole_cells(found, ~np.isin(records.cells[wild], records.cells[~np.isnan(kept)]))
    found = found if len(table.parts) > 1 else found.drop(columns="file")
    return records.with_values(kept, _sentence(found)), found


def _sentence(found: pd.DataFrame, most: int = 10) -> str:
    """The warning that names them."""
    named = "; ".join(
        f"{row.value:g} on line {row.line}{f' of {quoted(row.file)}' if 'file' in found else ''} "
        f"({quoted(row.genotype)} in {quoted(row.environment)}), {row.reason}"
        for row in found[:most].itertuples()
    )
    more = f"; and {len(found) - most:,} more" if len(found) > most else ""
    return f"{counted(len(found), 'value')} {SAID} (--keep-wild keeps all): {named}{more}"


def _ask_of_whole_cells(found: pd.DataFrame, emptied: np.ndarray) -> None:
    """Zeros that agree, as replicates or in one genotype, may show a crop that really failed."""
    zeros = found[emptied & (found["reason"] == ZERO)]
    of_genotype = zeros.groupby("genotype")["line"].transform("count")
    agreeing = zeros.duplicated(["genotype", "environment"], keep=False)
    agreeing |= of_genotype > max(1, (found["reason"] == ZERO).sum() / 3)
    for row in zeros[agreeing][:1].itertuples():
        raise TrialError(
            f"{quoted(row.genotype)} is 0 in {quoted(row.environment)}, on line {row.line}, where "
            "no other value comes near that; and it is 0 again, so it may really have failed",
            {
                "If 0 marks a missing plot": {"missing": ["0"]},
                "If 0 is a value": {"keep_wild": True},
            },
        )


def _reasons(
    y: np.ndarray, genotype: np.ndarray, environment: np.ndarray, harm: bool
) -> np.ndarray:
    """Why each value cannot be data; "" if it can."""
    reasons = np.full(len(y), "", object)
    coded = np.isin(y, _CODES)
    plain = pd.Series(np.where(coded | (y == 0), np.nan, y))
    positive, enough = not (plain < 0).any(), plain.count() >= _LEAST_VALUES
    step = np.diff(np.unique(plain.dropna())).min(initial=np.inf)
    # Next to zeros or small whole numbers, -1 may be a value.
    no_floor = enough and y.all() and (plain.median() > _FINE * step or (y == -1).sum() > 2)
    reasons[coded & positive & (y < (0 if no_floor else -1))] = CODE
    if not enough:
        return reasons
    low, middle, high, spread = _central(plain, environment)
    overall = plain.quantile([0.03, 0.97]).to_numpy()
    steady, fair = (
        positive & (not harm) & (spread < most * middle) & (low > least * middle)
        for most, least in (_STEADY, _FAIR)
    )
    apart = fair & (((y < 0.5 * low) & (middle > _FINE * step)) | (y > 2 * high))
    width = np.fmax(high - low, overall[1] - overall[0])
    beyond = (y < np.fmin(low, overall[0]) - width) | (y > np.fmax(high, overall[1]) + width)
    if not (apart | beyond | coded).any():
        return reasons

    expected, sd = _expected(plain, genotype, environment)
    sd = np.fmax(sd, step)
    cell = genotype.astype(np.int64) * (environment.max() + 1) + environment
    mates, scatter = _replicates(plain, cell)
    gaps = np.fmax(np.abs(y - expected) / sd, np.abs(y - mates) / scatter)
    # An environment of low values scatters less than the table does.
    alone = steady & (np.fmin(middle, expected) - y > _NEAR * spread)
    odd = apart & (alone | (gaps > np.where(steady, _FAR, 2 * _FAR)))
    borne_out = (np.abs(y - mates) < 0.5 * np.abs(y - expected)) | (positive & _has_a_like(y, cell))
    shifts = y * 10.0 ** np.array([-3, -2, -1, 1, 2, 3])[:, None]
    moved = (np.abs(shifts - expected) < _NEAR * sd) | (np.abs(shifts - mates) < _NEAR * scatter)
    moved &= (shifts > 0.5 * low) & (shifts < 2 * high)
    slips = np.select(
        [odd & moved.any(0), beyond & (steady | (not positive)) & (gaps > _ABSURD)],
        [POINT, FAR],
        "",
    )
    slips[borne_out | coded | (y == 0)] = ""
    few = (slips != "").sum() <= max(3, _MOST_SLIPS * len(y))
    sure = (slips != "") & (few | (steady & (gaps > 2 * _FAR)))
    reasons[sure] = slips[sure]
    # A genotype with several values that are all 0 has died, or is immune.
    dead = (np.bincount(genotype, y != 0) == 0) & (np.bincount(genotype) > 1)
    only_zero = apart & (gaps > _FAR) & ((y == 0).sum() == 1)
    # Where the values run down to 0, that is the trait's floor.
    floored = (plain < 0.25 * middle).sum() > _MOST_SLIPS * plain.count()
    reasons[(y == 0) & ((odd & (not floored)) | only_zero) & ~dead[genotype]] = ZERO
    far = np.abs(y - np.nan_to_num(expected, nan=overall.mean())) > _FAR * np.fmin(sd, width)
    # A measurement may well be 99, but is seldom exactly 999.
    unlikely = (np.abs(y) > 800) & ((y < low) | (y > high))
    outside = (beyond & (np.abs(y) > 2 * np.abs(overall).max())) | (apart & steady)
    reasons[coded & far & (outside | unlikely)] = CODE
    return reasons


def _central(plain: pd.Series, environment: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each value, its environment's: low end, median, high end and robust sd; NaN if unknown.

    The ends leave out the outer 3%, and at least one value. Several slips would hide each other, so
    they also leave out up to a quarter that a wide gap parts from the rest.
    """
    ratios = plain / plain.groupby(environment).transform("median")
    for times in (ratios, 1 / ratios):
        beyond, between = times > 4, (times > 2) & (times <= 4)
        shares = (flags.groupby(environment).transform("mean") for flags in (beyond, between))
        plain = plain.mask(
            beyond & (next(shares) <= 0.25) & (next(shares) == 0) & (plain.min() > 0)
        )
    by_place = plain.groupby(environment)
    count, rank = by_place.transform("count"), by_place.rank(method="first")
    cut = np.maximum(1, 0.03 * count // 1)
    inner = plain.where((rank > cut) & (rank <= count - cut)).groupby(environment)
    middle = by_place.transform("median")
    ends = inner.transform("min"), middle, inner.transform("max"), _sd(plain - middle, environment)
    return tuple(a.to_numpy() for a in ends)


def _sd(residuals: pd.Series, groups: Any) -> pd.Series:
    """1.4826 makes a median absolute deviation a normal sd."""
    return 1.4826 * residuals.abs().groupby(groups).transform("median")


def _expected(
    plain: pd.Series, genotype: np.ndarray, environment: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By Tukey's median polish, with its sd. Two values cannot outvote each other."""
    enough = plain.groupby(genotype).transform("count") > 2
    places = plain.groupby(environment).transform("median")
    alone = _sd(plain - places, environment)
    for _ in range(2):
        own = (plain - places).groupby(genotype).transform("median").where(enough, 0)
        places = (plain - own).groupby(environment).transform("median")
    # The polish leaves some residuals at exactly 0, which says nothing of their spread.
    residuals = (plain - places - own).where(enough)
    residuals = residuals.where(residuals.abs() > 1e-9 * plain.abs())
    of_genotype = _sd(residuals, genotype).where(residuals.groupby(genotype).transform("count") > 4)
    sds = [
        _sd(residuals, 0 * genotype),
        _sd(residuals, environment),
        of_genotype,
        alone.mask(enough),
    ]
    return (places + own).to_numpy(), np.fmax.reduce(sds)


def _has_a_like(y: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Whether another value of its cell is within a factor of two."""
    order, found = np.lexsort((y, cell)), np.zeros(len(y), bool)
    alike = (np.diff(cell[order]) == 0) & (y[order][1:] < 2 * y[order][:-1])
    found[order] = np.append(alike, False) | np.append(False, alike)
    return found


def _replicates(plain: pd.Series, cell: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of each value's replicates, or their median if many; and the sd of the gap."""
    by_cell = plain.groupby(cell)
    others = by_cell.transform("count") - plain.notna()
    mean = (by_cell.transform("sum") - plain.fillna(0)) / others.where(others > 0)
    mates = mean.where((others < 2) | plain.isna(), by_cell.transform("median"))
    gaps = (plain - mean).abs()
    enough = gaps.count() >= _LEAST_VALUES and gaps.median() > 0
    return mates.to_numpy(), 1.4826 * gaps.median() if enough else np.nan
