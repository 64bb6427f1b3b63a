"""What the mixed model across environments is fitted to: plots, or else cell means."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxge.default.censored import CensoredCells
from jaxge.files.trial_table import TrialTable
from jaxge.posing.posed import Posed

PerUnit = Float[np.ndarray, " units"]
Codes = Int[np.ndarray, " units"]
GENOTYPE, BY_LOCATION, BY_YEAR = "genotype", "genotype x location", "genotype x year"
BY_BOTH, BY_ENVIRONMENT = "genotype x location x year", "genotype x environment"


class Units(NamedTuple):
    """The values, with their levels in the random terms.

    Attributes:
        y: For a censored one, the value that stands in for its limits.
        genotype: Each one's row of the table.
        environment: Its column.
        terms: Its level in each random term, by name.
        are_plots: False where each cell has one value.
        errors: The variance of each one's error, if that is known.
        spread: Otherwise, what multiplies the residual variance.
        censored: Whether only its limits are known.
        extra: The further variance of such a stand-in; 0 for the others.
    """

    y: PerUnit
    genotype: Codes
    environment: Codes
    terms: dict[str, Codes]
    are_plots: bool
    errors: PerUnit | None
    spread: PerUnit
    censored: Bool[np.ndarray, " units"]
    extra: PerUnit

    def with_errors_times(self, ratios: PerUnit) -> "Units":
        """With each one's error variance multiplied."""
        if self.errors is None:
            return self._replace(spread=self.spread * ratios)
        return self._replace(errors=self.errors * ratios)

    def only(self, kept: Bool[np.ndarray, " units"]) -> "Units":
        """The flagged ones."""
        return jax.tree.map(lambda a: a[kept] if np.ndim(a) else a, self)


def is_interaction(name: str) -> bool:
    """Whether the term of this name is an interaction of the genotypes."""
    return name.startswith(f"{GENOTYPE} x")


def units_of(posed: Posed, limits: CensoredCells | None, by_cell: bool = False) -> Units:
    """The plots; but the cell means if asked, or if limits or weights are known of those."""
    trial, problem = posed.trial, posed.problem
    x, observed = map(np.asarray, problem[:2])
    spread = _users_spread(posed)
    weighted = spread is not None or has_standard_errors(trial)
    replicated, blocked = bool(trial.error_df), trial.plots and trial.plots.adjusted
    plots = trial.plots if (replicated or blocked) and not (by_cell or weighted or limits) else None
    censored = np.asarray(limits.censored) if limits else np.zeros(x.shape, bool)
    errors = None if plots or spread is not None else _cell_errors(posed)
    if plots:
        y, cells = plots.value, (plots.genotype, plots.environment)
    else:
        useless = np.isinf(sum(a for a in (errors, spread) if a is not None))
        cells = np.nonzero((observed & ~useless) | censored)  # type: ignore[assignment]
        y = x[cells]
    rows, columns = cells
    censored = censored[cells]
    stand_in, extra = (np.asarray(a)[cells] for a in limits.stand_ins()) if limits else (y, 0 * y)

    def crossed(first: Codes, second: Codes) -> Codes:
        return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]

    terms = {GENOTYPE: rows}
    for name, labels in ((BY_LOCATION, trial.locations), (BY_YEAR, trial.years)):
        if labels:
            terms[name] = crossed(rows, pd.factorize(np.array(labels, object))[0][columns])
    if plots and replicated:
        terms[by_cell_name(terms)] = crossed(rows, columns)
    if plots:
        within = crossed(columns, plots.blocks[plots.replicate]) if plots.replicate else columns
        if plots.replicate and (replicated or within.max() > columns.max()):
            terms["replicate"] = within
        for name in plots.blocks if blocked else ():
            if name != plots.replicate:
                terms[f"{name} in replicate"] = crossed(within, plots.blocks[name])

    def taken(table: np.ndarray) -> PerUnit:
        return np.where(censored, np.median(table[cells][~censored]), table[cells])

    return Units(
        np.where(censored, stand_in, y),
        rows,
        columns,
        terms,
        bool(plots) and replicated,
        None if errors is None else taken(errors),
        np.ones(len(y)) if spread is None else taken(spread),
        censored,
        np.where(censored, extra, 0),
    )


def by_cell_name(terms: dict[str, Codes]) -> str:
    """The name of the interaction that differs in every cell."""
    return BY_BOTH if BY_YEAR in terms else BY_ENVIRONMENT


def has_standard_errors(trial: TrialTable) -> bool:
    """Whether the cells came with standard errors, as opposed to getting them from blocks."""
    return trial.weights is not None and not (trial.plots and trial.plots.adjusted)


def _cell_errors(posed: Posed) -> Float[np.ndarray, "n p"] | None:
    """The error variance of each cell's mean, from its standard error or its replicates."""
    trial = posed.trial
    with np.errstate(divide="ignore"):
        if trial.weights is not None:
            return 1 / np.asarray(trial.weights, float)
    if trial.error_variance and trial.replicates is not None:
        return trial.error_variance / np.maximum(trial.replicates, 1)
    return None


def _users_spread(posed: Posed) -> Float[np.ndarray, "n p"] | None:
    """(1 + w) / 2w for weights w of which only the ratios are known, as in `impute`."""
    trial, given = posed.trial, posed.problem.weights
    if given is None:
        return None
    seen, weights = trial.observed, np.asarray(given, float)
    own = trial.cell_weights
    from_the_trial = own is not None and np.array_equal(own[seen], weights[seen])
    if from_the_trial and _cell_errors(posed) is not None:
        return None
    with np.errstate(divide="ignore"):
        return (1 + np.exp(np.log(weights[seen & (weights > 0)]).mean()) / weights) / 2
