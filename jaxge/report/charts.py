"""Plots of a table, its imputations and the choice of method."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxge.report.drawing import ENVIRONMENT, FAINT, GENOTYPE, axes, shortened, tick_labels
from jaxge.selection.comparison import Standing
from jaxge.trials.imputation import Imputation
from jaxge.trials.trial import Trial


def holes(trial: Trial, *, ax: Axes | None = None) -> Axes:
    """The table as colours, with its holes left white."""
    ax = axes(ax)
    image = ax.imshow(
        trial.values,
        aspect="auto",
        cmap=matplotlib.colormaps["viridis"].with_extremes(bad="white"),
        interpolation="nearest",
    )
    tick_labels(ax.yaxis, trial.genotypes, 32)
    tick_labels(ax.xaxis, trial.environments, 36, rotation=90)
    ax.figure.colorbar(image, ax=ax, shrink=0.8).set_label(
        shortened(trial.trait, 60), parse_math=False
    )
    return ax


def intervals(
    labels: Sequence[str], centres: ArrayLike, half_widths: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """Labelled values with error bars, the first on top."""
    ax = axes(ax, (7, 1.2 + 0.2 * min(len(labels), 40)))
    ax.errorbar(
        centres,
        np.arange(len(labels)),
        xerr=half_widths,
        fmt="o",
        color=GENOTYPE,
        markersize=4,
        elinewidth=1,
    )
    ax.set_yticks(
        range(len(labels)), [shortened(label, 50) for label in labels], parse_math=False, fontsize=8
    )
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.grid(axis="x", color=FAINT, linewidth=0.4)
    return ax


def imputed(
    imputation: Imputation,
    *,
    most: int = 30,
    bounds: tuple[Any, ...] = (-np.inf, np.inf),
    ax: Axes | None = None,
) -> Axes:
    """Imputed values with 95% intervals within `bounds`; of many, `most` over their range."""
    trial, cells = imputation.trial, np.argwhere(imputation.imputed)
    cells = cells[np.argsort(-imputation.completed[imputation.imputed], stable=True)]
    rows, columns = cells[np.linspace(0, len(cells) - 1, min(most, len(cells))).astype(int)].T
    labels = [
        f"{shortened(trial.genotypes[i])} in {shortened(trial.environments[j])}"
        for i, j in zip(rows, columns, strict=True)
    ]
    errors = (
        np.zeros(len(rows)) if imputation.std_error is None else imputation.std_error[rows, columns]
    )
    centres = imputation.completed[rows, columns]
    sides = (np.broadcast_to(side, trial.values.shape)[rows, columns] for side in bounds)
    reach = np.fmin(1.96 * errors, [np.abs(side - centres) for side in sides])
    ax = intervals(labels, centres, reach, ax=ax)
    ax.set_xlabel(shortened(trial.trait, 60), parse_math=False)
    return ax


def comparison(standings: Sequence[Standing], *, ax: Axes | None = None) -> Axes:
    """Each method's cross-validated error, with the 95% interval of its gap to the best."""
    labels = [
        row.method + (" (not all converged)" if row.unconverged or row.failed else "")
        for row in standings
    ]
    ax = intervals(
        labels, [row.rmse for row in standings], [1.96 * row.std_error for row in standings], ax=ax
    )
    ax.axvline(standings[0].rmse, color=ENVIRONMENT, linewidth=0.8)
    ax.set_xlabel("Cross-validated error (RMSE)")
    return ax


def relative_errors(summary: Any, ax: Axes | None = None) -> Axes:
    """A benchmark's summary: a line for each kind of holes and method, with its interval."""
    ax, places = axes(ax, (7, 1.2 + 0.22 * len(summary))), np.arange(len(summary))
    labels = [
        f"{row.holes}: {shortened(row.method, 40)}"
        + (f" ({row.trials} of {row.of_trials} trials)" if row.trials < row.of_trials else "")
        for row in summary.itertuples()
    ]
    ax.hlines(places, summary["relative_error_low"], summary["relative_error_high"], GENOTYPE)
    ax.plot(summary["relative_error"], places, "o", color=GENOTYPE, markersize=4)
    for place in np.flatnonzero(summary["holes"] != summary["holes"].shift())[1:]:
        ax.axhline(place - 0.5, color=FAINT, linewidth=0.6)
    ax.axvline(1, color=ENVIRONMENT, linewidth=0.8)
    ax.set_yticks(places, labels, parse_math=False, fontsize=8)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_xlabel("Error over the additive fit's")
    return ax


def error_curve(
    settings: ArrayLike, errors: ArrayLike, name: str = "Rank", *, ax: Axes | None = None
) -> Axes:
    """Error against a rank, penalty or weight, with the lowest marked."""
    ax, x, y = axes(ax, (6, 4)), np.asarray(settings), np.asarray(errors)
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    ax.plot(x, y, "o-", color=GENOTYPE, markersize=3)
    if len(y):
        ax.plot(x[y.argmin()], y.min(), "D", color=ENVIRONMENT)
    ax.locator_params(axis="x", integer=x.dtype.kind in "iu")
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel("Error")
    return ax
