"""The end of reading: a table of genotypes by environments, with its labels."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError, counted, quoted
from jaxge.files.plots import Errors, Plots
from jaxge.files.scales import evident_range


@dataclass(frozen=True, eq=False)
class TrialTable:
    """One trait of a trial.

    Attributes:
        values: Cell means in float64; NaN marks a hole.
        genotypes: Row labels.
        environments: Column labels.
        trait: The trait's name.
        replicates: The number of values behind each cell.
        error_variance: The pooled variance between a cell's replicates, if it has any.
        error_df: Its degrees of freedom.
        weights: Inverse variances of the cells, if standard errors were given.
        notes: How the source was understood.
        warnings: What in the source deserves a look.
        limits: The least and greatest possible value of each cell, if any is censored.
        locations: Each environment's location, if they are locations and years.
        years: Each environment's year, in the same case.
        plots: The values behind the means, if there are replicates.
        errors: The plot error in each environment, if there are replicates.
        partly_censored: For cells with both censored and measured plots: the share that is
            censored, and what the measured ones add to the mean. Both are 0 in other cells.
        set_aside: The values that cannot be data, and count as missing: each one's `line`,
            `genotype`, `environment`, `value` and `reason`. None if there are none.
    """

    values: Float[np.ndarray, "n p"]
    genotypes: tuple[str, ...]
    environments: tuple[str, ...]
    trait: str = "value"
    _: KW_ONLY
    replicates: Int[np.ndarray, "n p"] | None = None
    error_variance: float | None = None
    error_df: int = 0
    weights: Float[np.ndarray, "n p"] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    limits: tuple[Float[np.ndarray, "n p"], Float[np.ndarray, "n p"]] | None = None
    locations: tuple[str, ...] | None = None
    years: tuple[str, ...] | None = None
    plots: Plots | None = None
    errors: Errors | None = None
    partly_censored: tuple[Float[np.ndarray, "n p"], ...] | None = None
    set_aside: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.ma.filled(np.ma.asarray(self.values, float), np.nan))
        for side in ("genotypes", "environments"):
            labels = tuple(map(str, getattr(self, side)))
            if len(set(labels)) < len(labels):
                raise TrialError(f"{side} must all have different labels")
            object.__setattr__(self, side, labels)
        shape = (len(self.genotypes), len(self.environments))
        for name in ("values", "replicates", "weights"):
            if getattr(self, name) is not None and np.shape(getattr(self, name)) != shape:
                raise TrialError(
                    f"{name} has shape {np.shape(getattr(self, name))}, but the labels give {shape}"
                )
        if self.locations is not None or self.years is not None:
            for name in ("locations", "years"):
                per_environment = getattr(self, name)
                if per_environment is None or len(per_environment) != shape[1]:
                    raise TrialError("locations and years need one label for each environment")
                object.__setattr__(self, name, tuple(map(str, per_environment)))

    @property
    def observed(self) -> Bool[np.ndarray, "n p"]:
        """True where a cell has a value."""
        return ~np.isnan(self.values)

    @property
    def mean_replicates(self) -> float:
        """The harmonic mean of the observed cells' replicate counts."""
        if self.replicates is None:
            return 1.0
        return float(1 / np.mean(1 / self.replicates[self.observed]))

    @property
    def cell_error_variance(self) -> float:
        """The error variance of a cell mean, as `gabriel_mi` takes it; 0 without replicates."""
        return (self.error_variance or 0.0) / self.mean_replicates

    @property
    def cell_weights(self) -> Float[np.ndarray, "n p"] | None:
        """`weights`, or else the replicate counts; None if all cells count alike."""
        weights = self.replicates if self.weights is None else self.weights
        if weights is None or len(set(weights[self.observed])) < 2:
            return None
        return weights.astype(float)

    @property
    def scale(self) -> tuple[str, float, float]:
        """The evident kind of these values, if any, and their least and greatest possible."""
        values = self.plots.value if self.plots else self.values[self.observed]
        # A value lies beyond its limit, so "<0" shows that the trait can be negative.
        limits = np.ravel(self.limits or ()) + np.repeat(
            [1e-9, -1e-9], self.values.size * bool(self.limits)
        )
        values = np.append(values, limits[np.isfinite(limits)])
        return evident_range(self.trait, values) if len(values) else ("", -np.inf, np.inf)

    def limits_within(self, bounds: tuple[Any, ...]) -> tuple[Float[np.ndarray, "n p"], ...] | None:
        """`limits`, given that no censored plot lies beyond these lower and upper bounds."""
        if not (self.limits and self.partly_censored):
            return self.limits
        share, measured = self.partly_censored
        ends = (measured + np.where(share > 0, share, np.nan) * side for side in bounds)
        lower, upper = self.limits
        return np.fmax(lower, next(ends)), np.fmin(upper, next(ends))

    def describe(self) -> str:
        """The size and the share missing, in a sentence."""
        holes = int((~self.observed).sum())
        how = "in adjusted means" if self.plots and self.plots.adjusted else "averaged"
        averaged = (
            f"; up to {self.replicates.max()} replicates {how}"
            if self.error_df and self.replicates is not None
            else ""
        )
        return (
            f"{quoted(self.trait)}: {counted(len(self.genotypes), 'genotype')} x "
            f"{counted(len(self.environments), 'environment')}, {counted(holes, 'cell')} missing "
            f"({holes / max(self.values.size, 1):.1%}){averaged}"
        )

    def to_frame(self, layout: str = "wide") -> pd.DataFrame:
        """A `"wide"` frame indexed by genotype, or a `"long"` one with a row for each cell."""
        if layout not in ("wide", "long"):
            raise ArgumentError(f"layout must be wide or long, not {layout!r}")
        if layout == "wide":
            return pd.DataFrame(
                self.values, pd.Index(self.genotypes, name="genotype"), self.environments, copy=True
            )
        keys = pd.MultiIndex.from_product(
            [self.genotypes, self.environments], names=["genotype", "environment"]
        )
        taken = self.trait in (*keys.names, "imputed", "std_error")
        return pd.Series(
            self.values.ravel(), keys, name="value" if taken else self.trait
        ).reset_index()

    def subset(self, rows: Bool[np.ndarray, " n"], columns: Bool[np.ndarray, " p"]) -> Self:
        """The flagged genotypes and environments."""
        rows, columns = np.asarray(rows), np.asarray(columns)
        if rows.all() and columns.all():
            return self
        cells = np.ix_(rows, columns)
        tables = {name: getattr(self, name) for name in ("values", "replicates", "weights")}
        return replace(
            self,
            genotypes=tuple(np.array(self.genotypes, object)[rows]),
            environments=tuple(np.array(self.environments, object)[columns]),
            locations=self.locations and tuple(np.array(self.locations, object)[columns]),
            years=self.years and tuple(np.array(self.years, object)[columns]),
            limits=self.limits and (self.limits[0][cells], self.limits[1][cells]),
            partly_censored=self.partly_censored and tuple(a[cells] for a in self.partly_censored),
            plots=self.plots and self.plots.subset(rows, columns),
            **(Errors(*np.array(self.errors)[:, columns]).pooled() if self.errors else {}),
            **{name: a[cells] for name, a in tables.items() if a is not None},
        )

    def widened(self, genotypes: Sequence[str], environments: Sequence[str]) -> Self:
        """With these labels, which include its own; the new rows and columns are empty.

        Locations and years are dropped if there are new environments, of which they say nothing.
        """
        if (tuple(genotypes), tuple(environments)) == (self.genotypes, self.environments):
            return self
        rows, columns = self.positions_in(genotypes, environments)

        def wider(table: Any, blank: float = 0) -> Any:
            if table is None:
                return None
            whole = np.full((len(genotypes), len(environments)), blank, np.asarray(table).dtype)
            whole[np.ix_(rows, columns)] = table
            return whole

        errors = np.zeros((len(Errors._fields), len(environments)))
        errors[:, columns] = self.errors or 0
        same, plots = tuple(environments) == self.environments, self.plots
        return replace(
            self,
            genotypes=tuple(genotypes),
            environments=tuple(environments),
            values=wider(self.values, np.nan),
            replicates=wider(self.replicates),
            weights=wider(self.weights),
            limits=self.limits and (wider(self.limits[0], -np.inf), wider(self.limits[1], np.inf)),
            partly_censored=self.partly_censored and tuple(map(wider, self.partly_censored)),
            locations=self.locations if same else None,
            years=self.years if same else None,
            errors=self.errors and Errors(*errors),
            plots=plots
            and replace(
                plots, genotype=rows[plots.genotype], environment=columns[plots.environment]
            ),
        )

    def positions_in(
        self, genotypes: Sequence[str], environments: Sequence[str]
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " p"]]:
        """Of its own rows and columns, among these labels."""
        rows = pd.Index(genotypes).get_indexer(pd.Index(self.genotypes))
        return rows, pd.Index(environments).get_indexer(pd.Index(self.environments))
