"""One ranking of the genotypes from several traits."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxge.decision.across_trials import Analysis
from jaxge.decision.joint import genetic_sd, joint_of
from jaxge.decision.thresholds import MEETS_ALL, Screening, Threshold, check_thresholds
from jaxge.decision.values import Values
from jaxge.files.errors import TrialError, listed, quoted

ByTrait = Mapping[str, float]


class Criteria(NamedTuple):
    """What is asked of the genotypes. The weights are per genetic sd, unless `per_unit`."""

    weights: ByTrait
    per_unit: bool
    at_least: ByTrait
    at_most: ByTrait

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Criteria":
        """As far as a finished table records them."""
        return cls(*(table.attrs.get(name, {}) for name in cls._fields))

    @property
    def thresholds(self) -> list[Threshold]:
        """The lower ones first."""
        sides = {"at_least": self.at_least, "at_most": self.at_most}
        return [Threshold(k, side, v) for side, given in sides.items() for k, v in given.items()]

    @property
    def traits(self) -> list[str]:
        """Those with a weight, and then those with only a threshold."""
        return list({**self.weights, **self.at_least, **self.at_most})

    def check(self, traits: Mapping[str, object]) -> None:
        """Refuse what cannot make an index of these traits."""
        if unknown := [name for name in self.weights if name not in traits]:
            raise TrialError(
                f"there is a weight for {listed(unknown)}, but the traits are {listed(traits)}"
            )
        for name, weight in self.weights.items():
            if not math.isfinite(weight):
                raise TrialError(f"the weight of {quoted(name)} must be a finite number")
        if not any(self.weights.values()):
            raise TrialError("a selection index needs a weight that is not 0")
        check_thresholds(self.thresholds, traits)


class Index(NamedTuple):
    """A selection index.

    Attributes:
        values: Its joint distribution.
        table: As `selection_index` returns it.
        weights: Each trait's weight, genetic sd, and coefficient in its own units.
        screening: If there are thresholds.
        warnings: Of what the traits' values leave open.
    """

    values: Values
    table: pd.DataFrame
    weights: pd.DataFrame | None
    screening: Screening | None
    warnings: list[str]

    @classmethod
    def given(cls, table: pd.DataFrame, rng: np.random.Generator) -> "Index":
        """From a table whose first columns are an index and its independent errors."""
        labels, criteria = table.index.astype(str).rename("genotype"), Criteria.of(table)
        table, screening = table.set_axis(labels), None
        values = Values.independent(labels, *table.iloc[:, :2].to_numpy(float).T)
        if MEETS_ALL in table:
            draws = values.draws(rng)
            meets = rng.random(draws.shape) < table[MEETS_ALL].to_numpy()
            columns = [each.column for each in criteria.thresholds]
            screening = Screening(draws, meets, table[[*columns, MEETS_ALL]])
        weights = pd.DataFrame({"weight": criteria.weights}).rename_axis("trait")
        return cls(values, table, weights if criteria.weights else None, screening, [])

    @property
    def criteria(self) -> Criteria:
        """What was asked for."""
        return Criteria.of(self.table)

    @property
    def blups(self) -> pd.DataFrame:
        """The traits' columns of the table."""
        return self.table.iloc[:, 2:].drop(columns=self.screening.chances if self.screening else [])

    def correlations(self, kind: str) -> pd.DataFrame | None:
        """The `"genetic"` or the `"error"` ones, if there are several traits."""
        found = self.table.attrs.get(f"{kind}_correlations", {})
        return pd.DataFrame(found).rename_axis("trait") if len(found) > 1 else None


def index_of(
    analyses: Mapping[str, Analysis],
    criteria: Criteria,
    rng: np.random.Generator,
    centred: bool = True,
) -> Index:
    """The weighted sum of the traits' values, from their joint distribution.

        I_i = sum over traits t of c_t (v_it - mean BLUP_t)
        c_t = w_t / (genetic sd_t x sum of |w|), or w_t for weights per unit

    With multi-trait BLUPs this is the Smith-Hazel index, for each genotype's own testing.
    """
    traits, thresholds = criteria.traits, criteria.thresholds
    warnings = [
        text for each in thresholds for text in each.warnings(analyses[each.trait].cells["value"])
    ]
    # In a fixed order, so that not even the draws depend on the order in which they were named.
    joint = joint_of({name: analyses[name] for name in sorted(traits, key=str)})
    labels, fitted = joint.estimates.index, joint.estimates.columns
    weights = pd.Series(criteria.weights, traits, float).fillna(0)
    sd = pd.Series({name: genetic_sd(analyses[name]) for name in traits})
    per_unit = (
        weights if criteria.per_unit else (weights / weights.abs().sum() / sd).where(sd > 0, 0)
    )
    coefficients, blups = per_unit[fitted].to_numpy(), joint.estimates[traits].copy()
    for name in traits:
        analysis = analyses[name]
        if weights[name] and not per_unit[name]:
            warnings.append(f"{quoted(name)} shows no genetic variance, so the index ignores it")
            blups[name] = analysis.model.genotypes["blup"]
        elif len(absent := labels[~labels.isin(analysis.values.labels)]):
            warnings.append(
                f"{quoted(name)} is predicted from the other traits for those that have no value "
                f"of it: {listed(absent)}"
            )
        blups[name] = np.clip(blups[name].to_numpy(), *analysis.bounds_of(labels))
    of_errors = coefficients * (1 if criteria.per_unit else joint.in_sd)
    values = joint.values(of_errors)._replace(estimate=joint.estimates.to_numpy() @ coefficients)
    if centred:
        estimate, shared = (a - a.mean(0) for a in (values.estimate, values.shared))
        values = values._replace(estimate=estimate, shared=shared)
    screening = (
        Screening.of(joint, values.estimate, of_errors, thresholds, rng) if thresholds else None
    )
    frame = pd.DataFrame({"index": values.estimate, "std_error": values.std_error}, labels)
    table = pd.concat([frame, blups, screening and screening.chances], axis=1)
    table = table.iloc[(-values.estimate).argsort(stable=True)]
    # Plain dictionaries, because pandas compares and stores a table's attrs.
    for field, given in criteria._asdict().items():
        table.attrs[field] = (
            given if field == "per_unit" else {k: float(v) for k, v in given.items()}
        )
    genetic = np.where(np.outer(sd[fitted] > 0, sd[fitted] > 0), joint.genetic, np.nan)
    for kind, matrix in (("genetic", genetic), ("error", joint.errors)):
        named = pd.DataFrame(matrix, fitted, fitted).loc[traits, traits]
        table.attrs[f"{kind}_correlations"] = named.to_dict()
    terms = pd.DataFrame({"weight": weights, "genetic_sd": sd, "per_unit": per_unit})
    return Index(values, table, terms.rename_axis("trait"), screening, warnings)
