"""One ranking of the genotypes from several traits."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxge.decision.across_trials import Analysis
from jaxge.decision.values import Values
from jaxge.files.errors import TrialError, listed, quoted


class Index(NamedTuple):
    """A selection index.

    Attributes:
        values: Its joint distribution.
        table: The index, its standard error and the traits' BLUPs, best first.
        weights: Each trait's weight, genetic sd, and coefficient in its own units.
        warnings: Of genotypes and traits that it says nothing about.
    """

    values: Values
    table: pd.DataFrame
    weights: pd.DataFrame | None
    warnings: list[str]

    @classmethod
    def given(cls, table: pd.DataFrame) -> "Index":
        """From a table whose first columns are an index and its independent errors."""
        labels = table.index.astype(str).rename("genotype")
        values = Values.independent(labels, *table.iloc[:, :2].to_numpy(float).T)
        weights = table.attrs.get("weights")
        named = weights and pd.DataFrame({"weight": weights}).rename_axis("trait")
        return cls(values, table.set_axis(labels), named, [])


def check_weights(weights: Mapping[str, float], traits: Mapping[str, object]) -> None:
    """Refuse weights that cannot make an index of these traits."""
    if unknown := [name for name in weights if name not in traits]:
        raise TrialError(
            f"there is a weight for {listed(unknown)}, but the traits are {listed(traits)}"
        )
    for name, weight in weights.items():
        if not math.isfinite(weight):
            raise TrialError(f"the weight of {quoted(name)} must be a finite number")
    if not any(weights.values()):
        raise TrialError("a selection index needs a weight that is not 0")


def index_of(analyses: Mapping[str, Analysis], weights: Mapping[str, float]) -> Index:
    """The weighted sum of the traits' values.

        I_i = sum over traits t of c_t (v_it - mean BLUP_t)
        c_t = w_t / (genetic sd_t x sum of |w|)

    A genotype that lacks a trait is average in it, with the genetic sd as its error. A trait with
    no genetic variance adds nothing. Unlike the Smith-Hazel index, this uses no covariances between
    traits.
    """
    blups = pd.concat({k: analyses[k].model.genotypes["blup"] for k in weights}, axis=1)
    labels, warnings = blups.index, []
    sd = pd.Series({k: analyses[k].model.components["variance"].iloc[0] ** 0.5 for k in weights})
    coefficients = (pd.Series(weights) / sum(map(abs, weights.values())) / sd).where(sd > 0, 0)
    estimate, own, shared = np.zeros(len(labels)), np.zeros(len(labels)), []
    for name, c in coefficients.items():
        values = analyses[name].values
        rows = values.labels.get_indexer(labels)
        known = rows >= 0
        estimate += c * known * (values.estimate[rows] - values.estimate.mean())
        own = np.hypot(own, c * np.where(known, values.own[rows], sd[name]))
        shared.append(c * known[:, None] * (values.shared[rows] - values.shared.mean(0)))
        if weights[name] and not sd[name]:
            warnings.append(f"{quoted(name)} shows no genetic variance, so the index ignores it")
        elif weights[name] and not known.all():
            warnings.append(
                f"the index takes as average in {quoted(name)} those that have no value of it: "
                f"{listed(labels[~known])}"
            )
    values = Values(labels, estimate, np.hstack(shared), own, max(len(labels) - 1, 1))
    frame = pd.DataFrame({"index": estimate, "std_error": values.std_error}, labels)
    table = pd.concat([frame, blups], axis=1).iloc[(-estimate).argsort(stable=True)]
    table.attrs["weights"] = {name: float(weight) for name, weight in weights.items()}
    terms = pd.DataFrame({"weight": weights, "genetic_sd": sd, "per_unit": coefficients})
    return Index(values, table, terms.rename_axis("trait"), warnings)
