"""Whether a column's labels were dealt to the plots by a design, or measured on them.

Every array has a code for each value. A measured trait agrees within a cell at least as often as
chance has it. A treatment, a date or a trial agrees less often, since each cell meets every level.
"""

import numpy as np

from jaxge.files.reader.table import distinct, joint


def _sizes(*codes: np.ndarray) -> np.ndarray:
    """For each value, how many share all these codes with it."""
    groups = joint(*codes)
    return np.bincount(groups)[groups]


def is_balanced(level: np.ndarray, cell: np.ndarray, place: np.ndarray) -> bool:
    """Whether the cells of each place share its levels much more evenly than chance would.

    Pearson's chi-squared of cells by levels, summed over the places, is about its degrees of
    freedom by chance, and 0 in a complete design.
    """
    in_cell, in_level = _sizes(cell), _sizes(place, level)
    chi_squared = (_sizes(place) * _sizes(cell, level) / (in_cell * in_level)).sum() - len(cell)
    cells, levels = (np.bincount(joint(place), 1 / sizes) for sizes in (in_cell, in_level))
    df = float((cells - 1) @ (levels - 1))
    return bool(df > 5.5 and chi_squared < df * min(0.45, df / 80))


def agreement(level: np.ndarray, unit: np.ndarray, place: np.ndarray) -> tuple[float, ...]:
    """The pairs of values in one unit; those with one level; and those expected by chance."""
    others = _sizes(unit) - 1
    chance = (_sizes(place, level) - 1) / np.maximum(_sizes(place) - 1, 1)
    return others.sum() / 2, (_sizes(unit, level) - 1).sum() / 2, others @ chance / 2


def forms_sets(level: np.ndarray, cell: np.ndarray, unit: np.ndarray) -> bool | None:
    """Whether the replicates of an ordinary entry share one level; None if there are none."""
    plain = (_sizes(unit) == 1) & (_sizes(cell) > 1)
    if plain.sum() < 10:
        return None
    return distinct(cell[plain], level[plain]) <= 1.03 * distinct(cell[plain])


def explains(level: np.ndarray, cell: np.ndarray, y: np.ndarray) -> bool:
    """Whether levels that most cells have several of explain much of the scatter within cells."""
    level, cell = joint(level), joint(cell)
    within = y - (np.bincount(cell, y) / np.bincount(cell))[cell]
    explained = (np.bincount(level, within) ** 2 / np.bincount(level)).sum()
    left, df = within @ within - explained, level.max()
    spare, split = len(y) - cell.max() - 1 - df, (_sizes(cell, level) < _sizes(cell)).mean()
    return bool(split > 0.7 and spare > 5 and explained > max(left / 4, 6 * df * left / spare))


def consistency(label: np.ndarray, place: np.ndarray, y: np.ndarray) -> float:
    """The F ratio of some labels across the places, from one mean for each in each place."""
    cell = joint(label, place)
    first = np.unique(cell, return_index=True)[1]
    label, place, y = (
        joint(label[first]),
        joint(place[first]),
        np.bincount(cell, y) / np.bincount(cell),
    )
    centred = y - (np.bincount(place, y) / np.bincount(place))[place]
    fitted = (np.bincount(label, centred) / np.bincount(label))[label]
    within = np.square(centred - fitted).sum() / max(len(y) - label.max() - place.max() - 1, 1)
    return float(fitted @ fitted / max(label.max(), 1) / within) if within > 0 else np.inf
