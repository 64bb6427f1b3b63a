"""`selection_index`: one ranking of the genotypes from several trials of one trait each."""

from collections.abc import Mapping

import pandas as pd

from jaxge.decision.index import index_of
from jaxge.files.errors import TrialError, listed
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
    if unknown := [name for name in weights if name not in trials]:
        raise TrialError(
            f"there is a weight for {listed(unknown)}, but the traits are {listed(trials)}"
        )
    return index_of({name: trials[name].mixed_model() for name in weights}, weights)
