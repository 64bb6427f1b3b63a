"""One ranking of the genotypes from several traits."""

import math
from collections.abc import Mapping

import pandas as pd

from jaxge.decision.across_trials import MixedModel
from jaxge.files.errors import TrialError, quoted


def index_of(models: Mapping[str, MixedModel], weights: Mapping[str, float]) -> pd.DataFrame:
    """The selection index of each genotype, its standard error and its BLUPs, best first.

        I_i = sum over traits t of c_t (BLUP_it - mean BLUP_t)
        c_t = w_t / (genetic sd_t x sum of |w|)
        var(I_i) = sum over traits t of c_t^2 std_error_it^2

    A genotype that lacks a trait is average in it, with the genetic sd as its error. A trait with
    no genetic variance adds nothing. Unlike the Smith-Hazel index, this uses no covariances between
    traits.
    """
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
