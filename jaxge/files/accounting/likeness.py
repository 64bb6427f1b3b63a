"""The environments must be alike in kind: no identifier, rank, overall BLUP or second trait."""

import collections
import re
import statistics
from typing import Any

import numpy as np
import pandas as pd

from jaxge.files import names
from jaxge.files.errors import TrialError, drop_or_keep, listed, quoted
from jaxge.files.evidence.columns import Columns
from jaxge.files.reader.records import Records
from jaxge.files.screening.units import STEADY, conversion

# Ratios of typical values. Columns _APART may be traits, and those in _OTHER_UNIT are; series of
# columns that are _DISTINCT throughout may be.
_DISTINCT, _APART, _OTHER_UNIT = 1.3, 12, 60
# More columns than this are environments, and so are more series.
_MOST_TRAITS, _MOST_SERIES = 15, 4
# Headers such as `Oil_North18`, `OilNorth18` and `North18_Oil`.
_SERIES = (
    re.compile(r"(?P<trait>[A-Z]?[a-z]+(?![a-z])|[A-Z]+(?![A-Za-z]))(?P<place>.+)"),
    re.compile(r"(?P<place>.*[\W\d_])(?P<trait>[^\W\d_]+)"),
)


def check_likeness(records: Records, columns: Columns, means: np.ndarray) -> None:
    """Where the user or the file's names say what the environments are, little is questioned."""
    layout, given, roles = records.layout, columns.given, records.roles
    called = labels = records.environments.labels
    if in_header := layout.across == "environment":
        # Each column is judged whole, though a column of years may divide it.
        labels, called = list(map(" ".join, roles.heads)), records.table.names(roles.values)
        means = records.parsed.values.reshape(-1, len(labels))
    elif layout.across or len(layout.environment) > 1:
        return
    settled, flags = {*layout.kept, *layout.scale}, dict(zip(labels, called, strict=True))
    # Of very many, the first and the last are compared.
    tried = [j for j, label in enumerate(labels) if not {label, called[j]} & settled]
    tried = tried if len(tried) <= 200 else tried[:100] + tried[-100:]
    frame = pd.DataFrame(means[:2000, tried], columns=[labels[j] for j in tried])
    placed = pd.Series(_placed(list(frame)), frame.columns, bool)
    named = any(
        names.mentions(name, *names.PLACES, names.AREA, names.TREATMENT)
        for name in layout.environment
    )
    named |= roles.environment == columns.part
    stated = (given.across or given.layout == "wide") if in_header else (named or given.environment)
    if guessed := not stated:
        way = {"across": "environment"} if in_header else {"environment": layout.environment}
        if not in_header and len(labels) < 7 and columns.counts_from_one(roles.environment[0]):
            raise TrialError(
                f"{listed(layout.environment)} may count the replicates of a single environment",
                {"If it numbers the environments": way},
            )
        _check_one_trait(frame, placed, {"If they are all environments": way})
    odd = _odd(frame, placed) if guessed else []
    if guessed and in_header:
        odd = list(dict.fromkeys(odd + _otherwise_measured(records, tried)))
    found = odd or (_functions(frame) if in_header or not placed.all() else [])
    if found := [label for label in found if in_header or not placed[label]]:
        reason = "unlike the rest" if odd else "nearly a function of the others"
        ratios = frame[odd].median() / frame.median().median()
        units = {label: r for label, r in ratios.items() if r > 5 or 0 < r < 0.2}
        ways = conversion(units) if units and not any(map(names.names_trait, found)) else {}
        ways = drop_or_keep("columns" if in_header else "rows", [flags[k] for k in found]) | ways
        raise TrialError(f"{listed(found)} may be no environment, being {reason}", ways)


def _check_one_trait(frame: pd.DataFrame, placed: pd.Series, as_they_are: dict[str, Any]) -> None:
    """Refuse columns that are traits, or the same environments again for each of several."""
    labels = list(frame)

    def related(*columns: Any) -> pd.DataFrame:
        """Genotypes that do well in one environment tend to in the next, unlike in a trait."""
        pairs = frame[list(columns)].corr(min_periods=6)
        return pairs.mask(np.eye(len(pairs), dtype=bool))

    for pattern in _SERIES:
        series: dict[str, dict[str, str]] = collections.defaultdict(dict)
        for parts in filter(None, (pattern.fullmatch(label[:200]) for label in labels)):
            series[parts["trait"]][parts["place"]] = parts[0]
        places = collections.Counter(place for each in series.values() for place in each)
        stems = [s for s, each in series.items() if sum(places[place] > 1 for place in each) > 1]
        if len(stems) < 2:
            continue
        stem_of = pd.Series({label: s for s in stems for label in series[s].values()})
        typical = frame[stem_of.index].abs().median().groupby(stem_of)
        gap = typical.min().max() / max(typical.max().min(), 1e-300)
        pairs, same = related(*stem_of.index), np.equal.outer(*[stem_of.to_numpy()] * 2)
        apart = pairs.where(same).mean(axis=None) - pairs.mask(same).mean(axis=None) > 0.35
        # Before a bare year, a word is as likely to be a site.
        lettered = any(re.search(r"[^\W\d_]", place) for place in places if places[place] > 1)
        few = len(stems) <= _MOST_SERIES
        distinct = gap > (_DISTINCT if few else _APART) and (lettered or (apart and few))
        if distinct or (apart and lettered) or any(map(names.names_trait, stems)):
            raise TrialError(
                f"the header seems to repeat its environments for several traits, {listed(stems)}; "
                "choose one with --trait",
                {f"For {quoted(stem)}": {"traits": [stem]} for stem in stems[:4]} | as_they_are,
            )
    spread = 0.0
    if placed.mean() < 0.5 and len(labels) <= _MOST_TRAITS:
        sizes = frame.mean()[(frame.min() > 0) & (frame.std() < STEADY * frame.mean())]
        alike = (sizes / sizes.median()).between(0.5, 2).sum() >= max(3, 0.7 * len(sizes))
        spread = 0 if alike else sizes.max() / sizes.min()
    unrelated = spread > _APART and not related(*labels).mean(axis=None) > 0.3
    if names.named_as_traits(labels) or unrelated or spread > _OTHER_UNIT:
        raise TrialError(
            f"{listed(labels)} look like traits of one trial, not environments: they are not in "
            "one unit. jaxge needs one trait in several environments",
            as_they_are,
        )


def _otherwise_measured(records: Records, tried: list[int]) -> list[str]:
    """The heads that name a trait or a unit which most others lack."""
    table, roles = records.table, records.roles
    units = [table.units.get(table.levels[j], "") for j in roles.values]
    said = {k: names.trait_words(" ".join([*roles.heads[k], units[k]])) for k in tried}
    usual = statistics.mode(said.values()) if said else frozenset()
    return [" ".join(roles.heads[k]) for k in tried if said[k] - usual]


def _placed(labels: list[str]) -> list[bool]:
    """Which labels have a year or a word for a place, or are numbered as most others are."""
    numbered = [bool(re.search(r"\d", label)) for label in labels]
    most = sum(numbered) > len(labels) / 2
    return [
        (own and most) or names.like_places([t]) > 0
        for t, own in zip(labels, numbered, strict=True)
    ]


def _odd(frame: pd.DataFrame, placed: pd.Series) -> list[str]:
    """Columns that are unlike the others in name and in values."""
    if placed.all() or len(placed) < 3:
        return []
    middle, whole = frame.abs().median(), (frame % 1 == 0).sum() == frame.count()
    steady, odd = frame.std() < STEADY * frame.mean(), []
    for label in placed.index[~placed & (frame.count() > 2)]:
        peers = placed if (patterned := placed.mean() > 0.6) else placed.index != label
        own = middle[label]
        beyond = max(own / middle[peers].max(), middle[peers].min() / own) if own else 0
        integers = whole[label] and whole[peers].mean() < 0.2
        # The less its name sets it apart, the more its values must.
        most = 1.5 if patterned else 2 if integers else 20 if steady[label] else np.inf
        code = names.is_one_of(
            label, names.COUNTER, names.ENTRY, names.LINE, names.PLOT, names.YEAR
        )
        if code or beyond > most or (patterned and integers):
            odd.append(label)
    return odd


def _functions(frame: pd.DataFrame) -> list[str]:
    """Columns that follow the mean of the others too closely, as a BLUP or a percentage does.

    Even an environment without noise is imperfectly predicted by the mean of noisy others. One with
    under a fifth of that least error is queried, if chance lies four sds away.
    """
    frame = frame[frame.count(axis=1) > 2]
    frame = frame.loc[:, frame.count() >= 8]
    if frame.shape[1] < 4:
        return []
    centred, seen = frame - frame.mean(), frame.notna()
    sums, counts = (a.rsub(a.sum(axis=1), axis=0) for a in (centred.fillna(0), seen.astype(int)))
    others = sums / counts.where(counts > 0)
    own = 1 - frame.corrwith(others) ** 2
    usual = own.median()
    least = usual / (counts.mean(axis=None) * (1 - usual) + usual)
    # Chi-squared's quantile by Wilson and Hilferty, since SciPy's takes a second to import.
    spread = 2 / (9 * (frame.count() - 2))
    close = (own < ((1 - spread - 4 * np.sqrt(spread)) ** 3).clip(upper=0.2) * least) & (
        usual > 0.02
    )
    # A typical environment follows the mean too, but has the noise that the others have.
    misfit = own * others.var()
    return [j for j in frame.columns[close] if misfit[j] < 0.3 * _noise(centred.drop(columns=j))]


def _noise(centred: pd.DataFrame) -> float:
    """The variance of the interaction without its larger terms."""
    interaction = centred.sub(centred.mean(axis=1), axis=0).fillna(0).to_numpy()
    squares = np.linalg.svd(interaction, compute_uv=False)[:-1] ** 2
    return float(np.quantile(squares, 0.25, method="lower") / max(interaction.shape))
