"""`selection_index`: one ranking of the genotypes from several trials of one trait each."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxge.decision.index import Criteria, index_of
from jaxge.files.errors import TrialWarning
from jaxge.trials.analysing import analysed_with
from jaxge.trials.trial import Trial


def selection_index(
    trials: Mapping[str, Trial],
    weights: Mapping[str, float],
    *,
    per_unit: bool = False,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """A weighted sum of the traits' multi-trait BLUPs, as a difference from the average genotype.

    The BLUPs and the standard error use the traits' genetic and error correlations, so a trait that
    was measured in few environments, or not on every genotype, is also predicted from the others.

    Args:
        trials: As from `read_trials`. Genotypes and environments are matched by their labels.
        weights: By trait, for one genetic standard deviation; negative where lower is better.
            They are divided by the sum of their sizes. A trait with a weight of 0 only informs the
            others, and one that is not named is not used.
        per_unit: The weights are for one unit of each trait instead, as prices are. The index is
            then in the weights' unit.
        at_least: Thresholds by trait, for a genotype's true mean. The trait needs no weight.
        at_most: The same, from above.

    Returns:
        The highest first, with `index`, `std_error` and each trait's BLUP. Thresholds add
        `chance_TRAIT_at_least`, `chance_TRAIT_at_most` and `chance_meets_all`. Its `attrs` hold
        `"genetic_correlations"` and `"error_correlations"`, which `pd.DataFrame` makes tables.
    """
    criteria = Criteria(weights, per_unit, at_least or {}, at_most or {})
    criteria.check(trials)
    analyses = {name: analysed_with(trials[name], {}) for name in criteria.traits}
    index = index_of(analyses, criteria, np.random.default_rng(0))
    messages = [message for each in analyses.values() for message in each.model.warnings]
    for message in dict.fromkeys([*messages, *index.warnings]):
        warnings.warn(message, TrialWarning, stacklevel=2)
    return index.table
