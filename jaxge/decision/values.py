"""`Values`: the one distribution from which every estimate, interval and chance is taken."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

PerGenotype = Float[np.ndarray, " n"]
# With 4,000 draws, a chance has a standard error of at most 0.008. Thousands of genotypes get
# fewer, which trades that precision for memory.
_DRAWS, _LEAST_DRAWS, _MOST_NUMBERS = 4000, 500, 2 * 10**7


def draw_count(n: int) -> int:
    """For this many genotypes."""
    return int(np.clip(_MOST_NUMBERS // n, _LEAST_DRAWS, _DRAWS))


class Values(NamedTuple):
    """The genotypes' values are `estimate + (shared z + own * z') s`.

    The z are standard normal. The one s makes the errors Student's t on `df` degrees of freedom,
    as a rough allowance for the estimated variances.
    """

    labels: pd.Index
    estimate: PerGenotype
    shared: Float[np.ndarray, "n terms"]
    own: PerGenotype
    df: float

    @classmethod
    def independent(
        cls, labels: pd.Index, estimate: PerGenotype, std_error: PerGenotype
    ) -> "Values":
        """With independent errors."""
        return cls(labels, estimate, np.zeros((len(labels), 0)), std_error, max(len(labels) - 1, 1))

    @property
    def std_error(self) -> PerGenotype:
        """Of each estimate."""
        return np.hypot(np.linalg.norm(self.shared, axis=1), self.own)

    def table(self, bounds: tuple = (-np.inf, np.inf)) -> pd.DataFrame:
        """Each estimate, its standard error and its 95% interval, within these bounds."""
        std_error = self.std_error
        half_width = special.stdtrit(self.df, 0.975) * std_error
        estimate, low, high = (np.clip(self.estimate + k * half_width, *bounds) for k in (0, -1, 1))
        columns = {"estimate": estimate, "std_error": std_error, "low": low, "high": high}
        return pd.DataFrame(columns, self.labels)

    def only(self, rows: np.ndarray) -> "Values":
        """These genotypes, by flags or by number."""
        labels, estimate, shared, own = (a[rows] for a in self[:4])
        return Values(labels, estimate, shared, own, self.df)

    def draws(self, rng: np.random.Generator) -> Float[np.ndarray, "draws n"]:
        """Joint draws of all the values."""
        n, terms = self.shared.shape
        count = draw_count(n)
        errors = rng.normal(size=(count, terms)) @ self.shared.T
        errors += self.own * rng.normal(size=(count, n))
        return self.estimate + errors * np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))

    def combined(self, weights: Float[np.ndarray, "sums n"], labels: pd.Index) -> pd.DataFrame:
        """The `table` of weighted sums of the values."""
        own = np.linalg.norm(weights * self.own, axis=1)
        return Values(labels, weights @ self.estimate, weights @ self.shared, own, self.df).table()

    def difference_errors(self, row: int) -> PerGenotype:
        """The standard error of each genotype's difference from the one in this row."""
        shared = np.square(self.shared - self.shared[row]).sum(1)
        return np.sqrt(
            shared + (self.own**2 + self.own[row] ** 2) * (np.arange(len(shared)) != row)
        )

    def typical_difference_error(self) -> float:
        """The root mean square of that over all pairs."""
        shared = self.shared.var(0, ddof=1).sum() if len(self.own) > 1 else np.nan
        return float(np.sqrt(2 * (shared + np.mean(self.own**2))))
