"""Whether the columns of a table hold one trait in one unit."""

import collections
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.files.formats.numbers import parse
from jaxge.files.layout import names
from jaxge.files.layout.sheet import Sheet
from jaxge.files.request import Request

# Ratios between columns' typical values. Up to _ALIKE, columns may be one trait. Where the
# environments were only guessed, _SUSPECT brings a warning and APART may bring a refusal.
# _OTHER_UNIT, below the 100 between metres and centimetres, is doubted even in known environments.
# All are judgements that trade a false alarm against mixing traits.
_ALIKE, _SUSPECT, APART, _OTHER_UNIT = 4, 5, 12, 60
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
    """Warnings of environments in another unit.

    `guessed` is the option that drops one, if it was only a guess that these are environments.
    Then a doubt is a refusal.
    """
    sizes = _sizes(values)
    guessed = None if set(labels) <= request.kept else guessed
    doubts = _check_one_series(labels, sizes) if guessed == "drop_columns" else []
    return doubts + _check_sizes(values, labels, sizes, guessed, request)


def _check_sizes(
    values: Float[np.ndarray, "n p"],
    labels: list[str],
    sizes: dict[int, float],
    guessed: str | None,
    request: Request,
) -> list[str]:
    """Warnings of environments whose typical values stand apart, or else a refusal."""
    doubted = [j for j in sizes if labels[j] not in request.kept]
    as_traits = TrialError(
        f"{listed(labels)} look like traits of one trial, not environments: they are not in one "
        "unit. jaxge needs one trait in several environments",
        {
            "If they are environments": {"across": "environment"}
            if guessed == "drop_columns"
            else {"keep_rows": labels}
        },
    )
    if guessed and named_as_traits(labels):
        raise as_traits
    if len(doubted) < 2:
        return []
    middle = np.median([sizes[j] for j in doubted])
    ratios = {j: max(sizes[j] / middle, middle / sizes[j]) for j in doubted}
    spread = max(sizes[j] for j in doubted) / min(sizes[j] for j in doubted)
    placed = _named_as_places(labels)
    odd = [j for j, ratio in ratios.items() if ratio > (APART if guessed else _OTHER_UNIT)]
    odd += [
        j
        for j in set(ratios) - set(odd)
        if guessed and names.names_trait(labels[j]) and ratios[j] > 2
    ]
    if guessed and np.mean(placed) < 0.5 and len(labels) <= _MOST_TRAITS:
        alike_ones = sum(ratio < 2 for j, ratio in ratios.items() if j not in odd)
        scattered = not odd or alike_ones < max(3, 0.7 * len(doubted))
        # Genotypes that do well in one environment tend to in the next.
        pairs = pd.DataFrame(values).corr().to_numpy()[np.triu_indices(len(labels), 1)]
        unrelated = not pd.Series(pairs).mean() > 0.3
        if scattered and spread > (APART if unrelated else _OTHER_UNIT):
            raise as_traits
        if scattered and spread > _SUSPECT:
            return [
                f"{listed(labels)} differ {spread:.0f}-fold in size; check that they are "
                "environments, not traits"
            ]
    if not odd:
        return []
    odd_labels = [labels[j] for j in odd]
    problem = (
        f"the values of {quoted(odd_labels[0])} are near {sizes[odd[0]]:.3g} and most others near "
        f"{middle:.3g}, so {listed(odd_labels)} may be another trait or in another unit"
    )
    plain = all(ratios[j] < 20 and not names.names_trait(labels[j]) for j in odd)
    if not guessed or plain or all(placed[j] for j in odd):
        return [problem]
    raise TrialError(problem, request.drop_or_keep(guessed, odd_labels))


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
