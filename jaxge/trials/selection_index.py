"""`selection_index`: one ranking of the genotypes from several trials of one trait each."""

import warnings
from collections.abc import Mapping

import pandas as pd

from jaxge.decision.index import check_weights, index_of
from jaxge.files.errors import TrialWarning
from jaxge.trials.analysing import analysed_with
from jaxge.trials.trial import Trial


def selection_index(trials: Mapping[str, Trial], weights: Mapping[str, float]) -> pd.DataFrame:
    """A weighted sum of the traits' BLUPs, each in its genetic standard deviations.

    A trait of low heritability is so shrunk, and counts for less. A genotype with no value
    for a trait is taken to be average in it. Traits are fitted one at a time, and the standard
    error takes their errors as independent.

    Args:
        trials: As from `read_trials`.
        weights: By trait; negative where lower is better.

    Returns:
        The best first, with `index`, `std_error` and each trait's BLUP.
    """
    check_weights(weights, trials)
    analyses = {name: analysed_with(trials[name], {}) for name in weights}
    index = index_of(analyses, weights)
    messages = [message for each in analyses.values() for message in each.model.warnings]
    for message in dict.fromkeys([*messages, *index.warnings]):
        warnings.warn(message, TrialWarning, stacklevel=2)
    return index.table
