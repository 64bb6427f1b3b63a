"""Limits that a genotype's true mean must meet, such as a protein content of at least 12."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxge.decision.joint import Joint
from jaxge.files.errors import TrialError, listed, quoted

MEETS_ALL = "chance_meets_all"


class Threshold(NamedTuple):
    """Its `side` is `"at_least"` or `"at_most"`."""

    trait: str
    side: str
    limit: float

    @property
    def column(self) -> str:
        """The name of the chance of meeting it."""
        return f"chance_{self.trait}_{self.side}"

    def __str__(self) -> str:
        return f"{self.trait} {self.side.replace('_', ' ')} {self.limit:.10g}"

    def met_by(self, values: np.ndarray | float) -> np.ndarray:
        """Whether each value meets it."""
        return (np.greater_equal if self.side == "at_least" else np.less_equal)(values, self.limit)

    def warnings(self, values: pd.Series) -> list[str]:
        """If it lies outside the trait's values. Far beyond the best of them, it is refused.

        It may well be far beyond the worst, as for lodging in a year without any.
        """
        low, high = values.min(), values.max()
        if low <= self.limit <= high:
            return []
        message = (
            f"the threshold {quoted(self)} lies outside that trait's values, which run from "
            f"{low:g} to {high:g}; check its unit"
        )
        if not self.met_by(np.array([2 * low - high, 2 * high - low])).any():
            raise TrialError(message)
        return [message]


def check_thresholds(thresholds: list[Threshold], traits: Mapping[str, object]) -> None:
    """Refuse those that are not of these traits, or that nothing can meet."""
    if unknown := [each.trait for each in thresholds if each.trait not in traits]:
        raise TrialError(
            f"there is a threshold for {listed(unknown)}, but the traits are {listed(traits)}"
        )
    for each in thresholds:
        if not math.isfinite(each.limit):
            raise TrialError(f"the threshold of {quoted(each.trait)} must be a finite number")
    for first, second in ((a, b) for a in thresholds for b in thresholds if a.trait == b.trait):
        if not first.met_by(second.limit):
            raise TrialError(f"no genotype can have both {quoted(first)} and {quoted(second)}")


class Screening(NamedTuple):
    """Joint draws of what is ranked and of whether all thresholds are met, and the chances."""

    values: Float[np.ndarray, "draws n"]
    meets: Bool[np.ndarray, "draws n"]
    chances: pd.DataFrame

    @classmethod
    def of(
        cls,
        joint: Joint,
        ranked: Float[np.ndarray, " n"],
        coefficients: Float[np.ndarray, " traits"],
        thresholds: list[Threshold],
        rng: np.random.Generator,
    ) -> "Screening":
        """The error of what is `ranked` is this weighted sum of the traits' errors."""
        columns, values, met = joint.estimates.columns, [], []
        for misses in joint.misses(rng):
            values.append(ranked[:, None] + coefficients @ misses)
            part = joint.estimates.to_numpy()[..., None] + misses
            met.append([each.met_by(part[:, columns.get_loc(each.trait)]) for each in thresholds])
        meets = np.concatenate(met, -1)
        names = [each.column for each in thresholds]
        chances = pd.DataFrame(meets.mean(-1).T, joint.estimates.index, names)
        meets_all = meets.min(0)
        chances[MEETS_ALL] = meets_all.mean(-1)
        return cls(np.hstack(values).T, meets_all.T, chances)
