"""One ranking of the genotypes from several traits."""

import math
from collections.abc import Mapping

import pandas as pd

from jaxge.files.errors import TrialError, listed, quoted
from jaxge.trials.stage_two import MixedModel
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


def index_of(models: Mapping[str, MixedModel], weights: Mapping[str, float]) -> pd.DataFrame:
    """The same from the fitted models."""
    for name, weight in weights.items():
        if not math.isfinite(weight):
            raise TrialError(f"the weight of {quoted(name)} must be a finite number")
    total = sum(map(abs, weights.values()))
    if not total:
        raise TrialError("a selection index needs a weight that is not 0")
    blups, errors = (
        pd.concat({name: models[name].genotypes[column] for name in weights}, axis=1)
        for column in ("blup", "std_error")
    )
    spread = pd.Series(
        {name: models[name].components["variance"]["genotype"] ** 0.5 for name in weights}
    )
    shares = (pd.Series(weights) / total / spread).where(spread > 0, 0)
    frame = pd.DataFrame(
        {
            "index": (blups - blups.mean()).fillna(0) @ shares,
            "std_error": (errors.fillna(spread) ** 2 @ shares**2) ** 0.5,
        }
    )
    return pd.concat([frame, blups], axis=1).iloc[(-frame["index"].to_numpy()).argsort(stable=True)]
