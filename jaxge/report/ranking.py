"""The values that the decision ranks: one trait's BLUPs, or an index of several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from jaxge.decision.across_trials import Analysis
from jaxge.decision.index import Index, check_weights, index_of
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, quoted
from jaxge.files.trial_table import TrialTable
from jaxge.trials.analysing import OF_GENOTYPES, analysed_with

IndexLike: TypeAlias = pd.DataFrame | Mapping[str, float]


@dataclass(frozen=True)
class Weighing:
    """An index as it was asked for.

    Attributes:
        given: Weights by trait, or a finished table.
        trait: The one that the report is about.
        others: The trials of the other traits.
    """

    given: IndexLike
    trait: str
    others: dict[str, TrialTable]

    @classmethod
    def checked(
        cls, given: IndexLike, trial: TrialTable, traits: Mapping[str, TrialTable] | None
    ) -> "Weighing":
        """Among `traits`, the report's own trial may go by any name."""
        traits = dict(traits or {})
        trait = next((name for name, other in traits.items() if other is trial), trial.trait)
        if not isinstance(given, pd.DataFrame):
            check_weights(given, traits | {trait: trial})
        needed = () if isinstance(given, pd.DataFrame) else given
        return cls(given, trait, {name: traits[name] for name in needed if name != trait})

    @property
    def weight(self) -> float:
        """That of the report's own trait."""
        given = self.given
        weights = given.attrs.get("weights", {}) if isinstance(given, pd.DataFrame) else given
        return weights.get(self.trait, 0)

    @property
    def needs_own(self) -> bool:
        """Whether the index is made from the BLUPs of the report's own trait, among others."""
        return not isinstance(self.given, pd.DataFrame) and self.trait in self.given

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
                raise TrialError(f"for {quoted(name)} of the index, {error}") from None
        return found

    def index(self, own: Analysis | None, others: dict[str, Analysis]) -> Index:
        """With this analysis of the report's own trait."""
        if isinstance(self.given, pd.DataFrame):
            return Index.given(self.given)
        return index_of(others | ({self.trait: own} if own else {}), self.given)

    def warnings(self, others: dict[str, Analysis], said: list[str]) -> list[str]:
        """Those about the other traits, unless they have been `said` of the report's own."""
        return [
            f"for {quoted(name)}, {message}"
            for name, analysis in others.items()
            for message in (*self.others[name].warnings, *analysis.model.warnings)
            if message not in said
        ]
