"""The values that the decision ranks: one trait's BLUPs, or an index of several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxge.decision.across_trials import Analysis
from jaxge.decision.index import Criteria, Index, index_of
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, quoted
from jaxge.files.trial_table import TrialTable
from jaxge.posing.diagnosis import STAY_EMPTY
from jaxge.trials.analysing import OF_GENOTYPES, analysed_with

IndexLike: TypeAlias = pd.DataFrame | Mapping[str, float]


@dataclass(frozen=True)
class Weighing:
    """An index or thresholds, as they were asked for.

    Attributes:
        criteria: With thresholds alone, the report's own trait has the only weight.
        given: The weights by trait, a finished table, or None with thresholds alone.
        trait: The one that the report is about.
        others: The trials of the other traits.
    """

    criteria: Criteria
    given: IndexLike | None
    trait: str
    others: dict[str, TrialTable]

    @classmethod
    def checked(
        cls,
        given: IndexLike | None,
        criteria: Criteria,
        trial: TrialTable,
        traits: Mapping[str, TrialTable] | None,
    ) -> "Weighing | None":
        """The `criteria` still lack weights. Among `traits`, the own trial may go by any name."""
        traits = dict(traits or {})
        trait = next((name for name, other in traits.items() if other is trial), trial.trait)
        if isinstance(given, pd.DataFrame):
            if criteria.per_unit or criteria.thresholds:
                raise ArgumentError(
                    "a finished index cannot be changed; give per_unit, at_least and at_most to "
                    "selection_index, or give weights as the index"
                )
            return cls(Criteria.of(given), given, trait, {})
        if given is not None:
            criteria = criteria._replace(weights=given)
        elif criteria.per_unit:
            raise ArgumentError("per_unit is about the weights of an index, and there are none")
        elif criteria.thresholds:
            criteria = criteria._replace(weights={trait: 1}, per_unit=True)
        else:
            return None
        criteria.check(traits | {trait: trial})
        return cls(criteria, given, trait, {k: traits[k] for k in criteria.traits if k != trait})

    @property
    def weight(self) -> float:
        """That which the report's own trait was given."""
        return 0 if self.given is None else self.criteria.weights.get(self.trait, 0)

    @property
    def needs_own(self) -> bool:
        """Whether the BLUPs of the report's own trait are needed, among others."""
        return not isinstance(self.given, pd.DataFrame) and self.trait in self.criteria.traits

    def direction(self, lower_is_better: bool | None) -> bool | None:
        """Whether lower is better in the report's own trait, if that or its weight says so."""
        if self.weight and lower_is_better not in (None, self.weight < 0):
            end, sign = ("lower", "positive") if lower_is_better else ("higher", "negative")
            raise ArgumentError(
                f"{end} is said to be better for {quoted(self.trait)}, but the index gives it a "
                f"{sign} weight; change that weight's sign"
            )
        return self.weight < 0 if self.weight else lower_is_better

    def analyses(self, options: dict[str, Any], checks: list[str]) -> dict[str, Analysis]:
        """Of the other traits, with the options that are about the genotypes."""
        shared, found = {k: v for k, v in options.items() if k in OF_GENOTYPES}, {}
        for name, trial in self.others.items():
            try:
                found[name] = analysed_with(trial, shared, checks=checks)
            except TrialError as error:
                raise TrialError(f"for {quoted(name)}, {error}") from None
        return found

    def index(self, own: Analysis | None, others: dict[str, Analysis], seed: int) -> Index:
        """With this analysis of the report's own trait."""
        rng = np.random.default_rng([seed, 2])
        if isinstance(self.given, pd.DataFrame):
            return Index.given(self.given, rng)
        analyses = others | ({self.trait: own} if own else {})
        return index_of(analyses, self.criteria, rng, centred=self.given is not None)

    def warnings(self, others: dict[str, Analysis], said: list[str]) -> list[str]:
        """Those about the other traits, unless they have been `said` of the report's own.

        A genotype that lacks one does not stay empty, as the index predicts it.
        """
        return [
            f"for {quoted(name)}, {message}"
            for name, analysis in others.items()
            for message in (*self.others[name].warnings, *analysis.model.warnings)
            if message not in said and not message.startswith(STAY_EMPTY)
        ]
