"""Which won where across years: groups of locations, and whether they repeat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxge.files.errors import TrialError
from jaxge.files.trial_table import TrialTable

# With the observed order, 999 shuffles give p in steps of 0.001. Each costs the square of the
# number of locations, so from 50 locations there are only 199. The least share, a judgement, keeps
# a genotype from winning mostly on imputed values.
_SHUFFLES, _LEAST_SHARE = 999, 0.5


@dataclass(frozen=True, eq=False)
class LocationGroups:
    """Locations that share a GGE winner.

    Attributes:
        winners: Of each location in each year; missing where it had no trial.
        locations: Each one's group, numbered from 1, and the years in which it had a winner.
        together: For each pair, the share of their common years in which they shared a winner.
        repeats: How often two locations that share a winner in one year do so in another.
        by_chance: The mean of that share when each year's locations are shuffled.
        p_value: The share of shuffles that repeat as often.
    """

    winners: pd.DataFrame
    locations: pd.DataFrame
    together: pd.DataFrame
    repeats: float
    by_chance: float
    p_value: float


def location_groups(trial: TrialTable, completed: np.ndarray) -> LocationGroups:
    """Group the locations by their yearly winners, and test whether the groups repeat.

    In each year, the table of genotypes seen in at least half of its locations is centred by
    location. A location's winner is the greatest in the rank-2 fit to that table, which is the GGE
    model of Yan et al. (2000), https://doi.org/10.2135/cropsci2000.403597x. If a pair of locations
    has c years in common, and the same winner in s of them,

        repeats = sum over pairs of s (s - 1) / sum over pairs of s (c - 1)
        p = (1 + shuffles that repeat at least as often) / (1 + shuffles)

    A shuffle deals each year's winners to that year's locations at random.
    """
    if not (trial.years and trial.locations):
        raise TrialError(
            "groups of locations need environments that are locations in several years"
        )
    (year, years), (place, places) = (
        pd.factorize(np.array(labels, object), sort=True)
        for labels in (trial.years, trial.locations)
    )
    winners = np.full((len(years), len(places)), -1)
    for k in range(len(years)):
        columns = np.flatnonzero(year == k)
        rows = np.flatnonzero(trial.observed[:, columns].mean(1) >= _LEAST_SHARE)
        if len(columns) > 1 and len(rows) > 2:
            table = completed[np.ix_(rows, columns)]
            u, d, vt = np.linalg.svd(table - table.mean(0), full_matrices=False)
            winners[k, place[columns]] = rows[(u[:, :2] * d[:2] @ vt[:2]).argmax(0)]
    shared, common = _pairs(winners)
    if not (common > 1).any():
        raise TrialError(
            "groups of locations need two years with the same two locations, "
            "and three genotypes in each"
        )
    rng = np.random.default_rng(0)

    def shuffled() -> np.ndarray:
        other = winners.copy()
        for row in other:
            row[row >= 0] = rng.permutation(row[row >= 0])
        return other

    repeats = _repeats(shared, common)
    shuffled_repeats = np.array(
        [_repeats(*_pairs(shuffled())) for _ in range(_SHUFFLES if len(places) < 50 else 199)]
    )
    together = pd.DataFrame(
        shared / np.where(common > 0, common, np.nan), pd.Index(places, name="location"), places
    )
    labels = np.array([*trial.genotypes, None], object)
    named = pd.DataFrame(labels[winners].T, together.index, years)
    locations = pd.DataFrame(
        {"group": _groups(together.to_numpy()), "years": (winners >= 0).sum(0)}, together.index
    )
    locations = locations.sort_values("group", kind="stable")
    order = locations.index
    p_value = (1 + (shuffled_repeats >= repeats - 1e-12).sum()) / (1 + len(shuffled_repeats))
    return LocationGroups(
        named.loc[order],
        locations,
        together.loc[order, order],
        repeats,
        float(shuffled_repeats.mean()),
        float(p_value),
    )


def _pairs(winners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of locations, the years with the same winner, and the years in common."""
    both = (
        (winners[:, :, None] >= 0) & (winners[:, None] >= 0) & ~np.eye(winners.shape[1], dtype=bool)
    )
    return (both & (winners[:, :, None] == winners[:, None])).sum(0), both.sum(0)


def _repeats(shared: np.ndarray, common: np.ndarray) -> float:
    """How often a pair with the same winner in one year has the same winner in another."""
    return float((shared * (shared - 1)).sum() / max((shared * (common - 1)).sum(), 1))


def _groups(together: np.ndarray) -> np.ndarray:
    """Average linkage, as long as locations are together in more than half of their years."""
    from scipy.cluster import hierarchy

    apart = 1 - np.nan_to_num(together[np.triu_indices(len(together), 1)])
    clusters = hierarchy.fcluster(hierarchy.linkage(apart, "average"), 0.499, "distance")
    return pd.factorize(clusters)[0] + 1
