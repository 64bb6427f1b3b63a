"""One ranking of the genotypes from several traits."""

import math
from collections.abc import Mapping

import pandas as pd

from jaxge.decision.across_trials import MixedModel
from jaxge.files.errors import TrialError, quoted


def index_of(models: Mapping[str, MixedModel], weights: Mapping[str, float]) -> pd.DataFrame:
    """sum over traits of weight x (BLUP - its mean) / genetic sd, over the sum of |weight|."""
    for name, weight in weights.items():
        if not math.isfinite(weight):
            raise TrialError(f"the weight of {quoted(name)} must be a finite number")
    weight_sum = sum(map(abs, weights.values()))
    if not weight_sum:
        raise TrialError("a selection index needs a weight that is not 0")
    blups, errors = (
        pd.concat({name: models[name].genotypes[column] for name in weights}, axis=1)
        for column in ("blup", "std_error")
    )
    genetic_sd = pd.Series(
        {name: models[name].components["variance"]["genotype"] ** 0.5 for name in weights}
    )
    coefficients = (pd.Series(weights) / weight_sum / genetic_sd).where(genetic_sd > 0, 0)
    frame = pd.DataFrame(
        {
            "index": (blups - blups.mean()).fillna(0) @ coefficients,
            "std_error": (errors.fillna(genetic_sd) ** 2 @ coefficients**2) ** 0.5,
        }
    )
    return pd.concat([frame, blups], axis=1).iloc[(-frame["index"].to_numpy()).argsort(stable=True)]
