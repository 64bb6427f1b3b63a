"""The heritability of a genotype's mean, as tested and with more testing."""

import numpy as np
import pandas as pd

from jaxge.decision.units import (
    BY_BOTH,
    BY_ENVIRONMENT,
    BY_LOCATION,
    BY_YEAR,
    GENOTYPE,
    Units,
    is_interaction,
)


def testing_plans(units: Units, variances: pd.Series) -> pd.DataFrame:
    """A row for each plan.

        h2 = var(g) / (var(g) + sum over t of var(t) / m_t)

    The terms t are the interactions and the residual, and m_t is the harmonic mean over genotypes
    of how many levels of t each has. One more location than the present m multiplies by (m + 1) / m
    the counts of the terms that vary with location; likewise for a year or a replicate.
    """

    def levels_per_genotype(codes: np.ndarray) -> float:
        return float(1 / (1 / pd.Series(codes).groupby(units.genotype).nunique()).mean())

    residual = [name for name in variances.index if name not in units.terms]
    counts = {k: levels_per_genotype(v) for k, v in units.terms.items() if is_interaction(k)}
    counts |= dict.fromkeys(residual, levels_per_genotype(np.arange(len(units.y))))

    def heritability(**factors: float) -> float:
        noise = sum(
            variances[name] / (count * factors.get(name, 1)) for name, count in counts.items()
        )
        return variances[GENOTYPE] / (variances[GENOTYPE] + noise) if variances[GENOTYPE] else 0.0

    def with_another(count: float, *names: str) -> float:
        return heritability(**dict.fromkeys([*names, *residual], (count + 1) / count))

    places = levels_per_genotype(units.environment)
    plans = {"as tested": heritability()}
    if BY_YEAR in counts:
        plans["another location"] = with_another(counts[BY_LOCATION], BY_LOCATION, BY_BOTH)
        plans["another year"] = with_another(counts[BY_YEAR], BY_YEAR, BY_BOTH)
    else:
        plans["another environment"] = with_another(places, BY_ENVIRONMENT)
    if units.are_plots:
        plans["another replicate"] = with_another(counts[residual[0]] / places)
    h2 = pd.Series(plans).rename_axis("plan")
    return pd.DataFrame({"heritability": h2, "gain": h2 - h2.iloc[0]})
