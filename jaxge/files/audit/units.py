"""Whether the columns of a table hold one trait in one unit."""

import collections
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.numbers import parse
from jaxge.files.layout import names
from jaxge.files.layout.sheet import Sheet
from jaxge.files.request import Request

# Ratios between columns' typical values. Up to _ALIKE, columns may be one trait. Where the
# environments were only guessed, APART may bring a refusal, and _OTHER_UNIT always does. From
# _SUSPECT, an environment that also stands _GAP from the nearest may be in another unit.
# All are judgements that trade a needless question against mixing traits or units.
_GAP, _ALIKE, _SUSPECT, APART, _OTHER_UNIT = 3, 4, 5, 12, 60
# A drought can cut a yield tenfold, but then the values scatter widely for their size, so only
# columns with a CV under _STEADY are compared. More than _MOST_TRAITS columns are taken to be
# environments. Both are judgements too.
_STEADY, _MOST_TRAITS = 0.35, 15
# A few series of columns that are this far apart throughout may be traits; more are likelier to be
# sites. Both are judgements.
_DISTINCT, _FEW_SERIES = 1.3, 4
# Headers such as `Oil_North18`, `OilNorth18` and `North18_Oil`.
_TRAIT_FIRST = re.compile(r"(?P<trait>[A-Z]?[a-z]+(?![a-z])|[A-Z]+(?![A-Za-z]))(?P<place>.+)")
_TRAIT_LAST = re.compile(r"(?P<place>.*[\W\d_])(?P<trait>[^\W\d_]+)")


def alike(sheet: Sheet, columns: list[int], request: Request) -> bool:
    """Whether neither the names nor the sizes of these columns say that they are traits."""
    if len(columns) < 2 or named_as_traits([sheet.header[j] for j in columns]):
        return False
    cells = sheet.cells[:500, columns[:100]]
    values = parse(cells.ravel(), str, sheet.grid.separator, request).values.reshape(cells.shape)
    present = (column[column == column] for column in values.T)
    sizes = [np.median(np.abs(column)) for column in present if len(column)]
    return (
        bool(sizes)
        and max(sizes) <= _ALIKE * min(sizes)
        and len(columns) + len(cells) > 8 - len(columns)
    )


def check_units(
    values: Float[np.ndarray, "n p"], labels: list[str], guessed: str | None, request: Request
) -> list[str]:
    """Refuse environments that may be other traits, or in another unit. Lesser doubts are warnings.

    `guessed` is the option that drops one, if it was only a guess that these are environments.
    """
    sizes = _sizes(values)
    guessed = None if set(labels) <= request.kept else guessed
    doubts = _check_one_series(labels, sizes) if guessed == "drop_columns" else []
    if guessed:
        _check_sizes(values, labels, sizes, guessed, request)
    if not request.keep_wild:
        _check_one_unit(values, labels, request)
    return doubts


def _check_one_unit(values: Float[np.ndarray, "n p"], labels: list[str], request: Request) -> None:
    """Ask about environments that stand apart in size, but scatter like the rest for that size."""
    frame = pd.DataFrame(values).loc[:, (values > 0).sum(0) > 2]
    frame = frame.where(frame > 0)
    sizes = frame.median().sort_values()
    if len(sizes) < 2 or (values < 0).any():
        return
    spreads = 1.4826 * (frame / sizes - 1).abs().median()[sizes.index]
    groups = (sizes / sizes.shift() > _GAP).cumsum()
    usual = groups == groups.mode().iloc[0]
    ratios, typical = sizes / sizes[usual].median(), spreads[usual].median()
    # Where a crop has failed, the little that is left scatters widely.
    scattered = (spreads > _STEADY) | ((spreads > 2 * typical) & (ratios > 0.02) & (ratios < 1))
    odd = ~usual & ((ratios > _SUSPECT) | (ratios < 1 / _SUSPECT)) & ~scattered
    settled = {*request.scale, *request.kept}
    factors = {labels[j]: ratio for j, ratio in ratios[odd].items() if labels[j] not in settled}
    if factors and typical < _STEADY:
        first = labels.index(next(iter(factors)))
        raise TrialError(
            f"the values of {quoted(labels[first])} are near {sizes[first]:.3g} and most others "
            f"near {sizes[usual].median():.3g}, so {listed(factors)} may be in another unit",
            _conversion(factors, request)
            | {
                "If the unit is the same": {"scale": {**request.scale, **dict.fromkeys(factors, 1)}}
            },
        )


def _check_sizes(
    values: Float[np.ndarray, "n p"],
    labels: list[str],
    sizes: dict[int, float],
    guessed: str,
    request: Request,
) -> None:
    """Refuse guessed environments whose typical values say that they are traits."""
    doubted = [j for j in sizes if labels[j] not in {*request.kept, *request.scale}]
    as_traits = TrialError(
        f"{listed(labels)} look like traits of one trial, not environments: they are not in one "
        "unit. jaxge needs one trait in several environments",
        {
            "If they are environments": {"across": "environment"}
            if guessed == "drop_columns"
            else {"keep_rows": labels}
        },
    )
    if named_as_traits(labels):
        raise as_traits
    if len(doubted) < 2:
        return
    middle = np.median([sizes[j] for j in doubted])
    ratios = {j: max(sizes[j] / middle, middle / sizes[j]) for j in doubted}
    spread = max(sizes[j] for j in doubted) / min(sizes[j] for j in doubted)
    placed = _named_as_places(labels)
    odd = [j for j, ratio in ratios.items() if ratio > APART]
    odd += [j for j in set(ratios) - set(odd) if names.names_trait(labels[j]) and ratios[j] > 2]
    if np.mean(placed) < 0.5 and len(labels) <= _MOST_TRAITS:
        alike_ones = sum(ratio < 2 for j, ratio in ratios.items() if j not in odd)
        scattered = not odd or alike_ones < max(3, 0.7 * len(doubted))
        # Genotypes that do well in one environment tend to in the next.
        pairs = pd.DataFrame(values).corr().to_numpy()[np.triu_indices(len(labels), 1)]
        unrelated = not pd.Series(pairs).mean() > 0.3
        if scattered and spread > (APART if unrelated else _OTHER_UNIT):
            raise as_traits
    plain = all(ratios[j] < 20 and not names.names_trait(labels[j]) for j in odd)
    if not (plain or all(placed[j] for j in odd)):
        odd_labels = [labels[j] for j in odd]
        choices = request.drop_or_keep(guessed, odd_labels)
        if not any(map(names.names_trait, odd_labels)):
            choices |= _conversion({labels[j]: sizes[j] / middle for j in odd}, request)
        raise TrialError(
            f"the values of {quoted(odd_labels[0])} are near {sizes[odd[0]]:.3g} and most others "
            f"near {middle:.3g}, so {listed(odd_labels)} may be another trait or in another unit",
            choices,
        )


def _conversion(ratios: dict[str, float], request: Request) -> dict[str, dict[str, Any]]:
    """The choice that divides these environments by the nearest power of ten."""
    factors = {label: 10.0 ** -round(np.log10(ratio)) for label, ratio in ratios.items()}
    return {
        "To convert, if the units differ by this power of ten": {
            "scale": {**request.scale, **factors}
        }
    }


def _check_one_series(labels: list[str], sizes: dict[int, float]) -> list[str]:
    """Refuse a header that has the same environments again for each of several traits, or warn."""
    warnings = []
    for pattern in _TRAIT_FIRST, _TRAIT_LAST:
        series: dict[str, dict[str, int]] = collections.defaultdict(dict)
        for j, label in enumerate(labels):
            if parts := pattern.fullmatch(label[:200]):
                series[parts["trait"]][parts["place"]] = j
        places = collections.Counter(place for columns in series.values() for place in columns)
        stems = [s for s, columns in series.items() if sum(places[p] > 1 for p in columns) > 1]
        typical = [[sizes[j] for j in series[stem].values() if j in sizes] for stem in stems]
        steady = [each for each in typical if len(each) > 1 and max(each) < _SUSPECT * min(each)]
        # Before a bare year, a word is as likely to be a site with its own unit.
        lettered = any(re.search(r"[^\W\d_]", place) for place in places)
        gap = max(map(min, steady)) / min(map(max, steady)) if steady and lettered else 0
        if len(stems) > 1 and (gap > APART or any(map(names.names_trait, stems))):
            raise TrialError(
                f"the header seems to repeat its environments for several traits, {listed(stems)}",
                {f"For {quoted(stem)}": {"traits": [stem]} for stem in stems[:4]}
                | {"If they are all environments": {"across": "environment"}},
            )
        if gap > _DISTINCT and len(stems) <= _FEW_SERIES:
            warnings.append(
                f"{listed(stems)} were taken as parts of the environments' names; if they are "
                "traits, choose one with --trait"
            )
    return warnings


def _sizes(values: Float[np.ndarray, "n p"]) -> dict[int, float]:
    """The typical value of each column whose values are positive and steady."""
    sizes = {}
    for j, column in enumerate(values.T):
        present = column[column == column]
        if len(present) > 2 and present.min() > 0 and present.std() < _STEADY * present.mean():
            sizes[j] = float(present.mean())
    return sizes


def named_as_traits(labels: list[str]) -> bool:
    """Whether at least half of the labels name a trait or a unit, and not all the same one."""
    label_words = [names.trait_words(label) for label in labels[:100]]
    named = [words for words in label_words if words]
    return (
        len(named) >= len(label_words) / 2
        and len(set(named)) > 1
        and not frozenset.intersection(*named) - {"%"}
        and any(map(names.names_trait, labels))
    )


def _named_as_places(labels: list[str]) -> list[bool]:
    """Which labels have a year or a word for a place, or are numbered as most others are."""
    stems = [re.sub(r"\d+", "0", label) for label in labels]
    numbered = sum("0" in stem for stem in stems)
    return [
        ("0" in stem and numbered > len(labels) / 2)
        or re.search(names.YEAR_PATTERN, label) is not None
        or names.mentions(label, names.ENVIRONMENT)
        for label, stem in zip(labels, stems, strict=True)
    ]
