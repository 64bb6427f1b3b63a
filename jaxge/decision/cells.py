"""A trait's cells by their labels, and how far two traits were measured in the same ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.decision.components import Components
from jaxge.decision.units import BY_LOCATION, BY_YEAR, PerUnit, Units, by_cell_name
from jaxge.files.trial_table import TrialTable


def cells_of(
    trial: TrialTable,
    units: Units,
    components: Components,
    weights: PerUnit,
    levels: Float[np.ndarray, " p"],
) -> pd.DataFrame:
    """A row for each cell that was fitted, from its units' weights in their genotype's mean.

    `value` is missing where it is censored, and `level` is the environment's effect. `sd` is of the
    cell's own interaction and error. `by_environment`, `by_location` and `by_year` are the sd that
    the cell brings to its genotype's mean through each interaction, the first with the error.
    `extra` is the variance that it brings by being censored.
    """
    variances, p = components.variances.fillna(0), len(levels)
    found, cell = np.unique(
        units.genotype.astype(np.int64) * p + units.environment, return_inverse=True
    )
    rows, columns = np.divmod(found, p)
    weights = weights / np.bincount(units.genotype, weights)[units.genotype]
    weight, name = np.bincount(cell, weights), by_cell_name(units.terms)
    interaction = variances[name] if name in units.terms else 0
    sd = np.sqrt(interaction + 1 / np.bincount(cell, 1 / components.noise))
    table = {
        "genotype": np.array(trial.genotypes, object)[rows],
        "environment": np.array(trial.environments, object)[columns],
        "value": np.where(np.bincount(cell, units.censored), np.nan, trial.values[rows, columns]),
        "level": levels[columns],
        "sd": sd,
        "by_environment": weight * sd,
        "extra": np.bincount(cell, weights**2 * units.extra),
    }
    for name, term, labels in (
        ("location", BY_LOCATION, trial.locations),
        ("year", BY_YEAR, trial.years),
    ):
        table[name] = np.array(labels or trial.environments, object)[columns]
        table[f"by_{name}"] = weight * variances.get(term, 0) ** 0.5
    return pd.DataFrame(table)


def overlaps(
    cells: Sequence[pd.DataFrame], labels: pd.Index
) -> Float[np.ndarray, "n traits traits"]:
    """What the correlations of a genotype's means' noises would be, if those of its cells were 1.

    The noise of a mean is a weighted sum of independent interactions and errors, so this is the
    cosine of two traits' weights. It is sqrt(1/2) if one was measured in half of the other's cells.
    """
    stacked, count = pd.concat(cells, keys=range(len(cells))), len(cells)
    rows, traits = labels.get_indexer(stacked["genotype"]), stacked.index.get_level_values(0)
    products, variances = np.zeros((len(labels), count, count)), np.zeros((len(labels), count))
    for term in ("environment", "location", "year"):
        effect, found = pd.factorize(pd.factorize(stacked[term])[0] * len(labels) + rows)
        weights = np.zeros((len(found), count))
        np.add.at(weights, (effect, traits), stacked[f"by_{term}"].to_numpy())
        np.add.at(products, found % len(labels), weights[:, :, None] * weights[:, None])
    np.add.at(variances, (rows, traits), stacked["extra"].to_numpy())
    sd = np.sqrt(variances + np.einsum("itt->it", products))
    sd[sd == 0] = 1
    return np.where(np.eye(count), 1, products / sd[:, :, None] / sd[:, None])
