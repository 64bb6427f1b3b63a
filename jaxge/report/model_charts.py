"""Plots of what the mixed models found."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from scipy.cluster import hierarchy

from jaxge.report.drawing import (
    ENVIRONMENT,
    FAINT,
    GENOTYPE,
    MOST_LABELS,
    axes,
    place_labels,
    shortened,
    tick_labels,
)
from jaxge.report.poor_trials import LEAST_HERITABILITY


def trial_quality(environments: pd.DataFrame, *, ax: Axes) -> None:
    """Heritability against the CV, or else the error variance. Poor trials stand out."""
    frame = environments.dropna(subset="heritability").sort_values("heritability")
    by_cv, poor = frame["cv_percent"].notna().all(), (frame["poor"] != "").to_numpy()
    points = frame[["cv_percent" if by_cv else "error_variance", "heritability"]].to_numpy()
    axes(ax).set(xlabel="CV (%)" if by_cv else "Error variance", ylabel="Heritability")
    ax.axhline(LEAST_HERITABILITY, color=FAINT, linewidth=0.8, linestyle=":")
    ax.set_ylim(-0.08, 1.08)
    shown = np.flatnonzero(poor | (len(frame) <= MOST_LABELS))
    _labelled(ax, points, frame.index, poor, shown)


def yield_and_stability(genotypes: pd.DataFrame, kept: pd.Index, *, ax: Axes) -> None:
    """WAASB against the BLUP. Those to keep stand out, and the best by WAASBY are named."""
    frame = genotypes.dropna().sort_values("waasby", ascending=False)
    points, places = frame[["blup", "waasb"]].to_numpy(), np.arange(len(frame))
    axes(ax).set(xlabel="BLUP", ylabel="WAASB (lower is more stable)")
    for line, middle in zip((ax.axvline, ax.axhline), points.mean(0), strict=True):
        line(middle, color=FAINT, linewidth=0.6, zorder=0)
    stressed = frame.index.isin(kept)
    shown = places[stressed | (places < 8) | (len(frame) <= MOST_LABELS)]
    _labelled(ax, points, frame.index, stressed, shown[np.argsort(~stressed[shown], stable=True)])


def _labelled(
    ax: Axes, points: np.ndarray, labels: pd.Index, stressed: np.ndarray, shown: np.ndarray
) -> None:
    colours = np.where(stressed, ENVIRONMENT, GENOTYPE)
    ax.margins(0.12)
    ax.scatter(points[:, 0], points[:, 1], s=20, color=colours, linewidths=0, zorder=3)
    if len(shown):
        first = shown[:MOST_LABELS]
        place_labels(ax, [(points[k], labels[k], {"color": colours[k]}) for k in first])


def components(table: pd.DataFrame, *, ax: Axes) -> None:
    """Each variance's share of their sum."""
    axes(ax).barh(range(len(table)), table["share"].fillna(0), color=GENOTYPE, height=0.6)
    labels = [shortened(name, 40) for name in table.index]
    ax.set_yticks(range(len(table)), labels, parse_math=False, fontsize=8)
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_xlabel("Share of the variance")


def trend(cohorts: pd.DataFrame, gain: float, trait: str, *, ax: Axes) -> None:
    """The mean of each year's new genotypes with its interval, and the line of the trend."""
    time, means, counts = (cohorts[name].to_numpy() for name in ("time", "estimate", "genotypes"))
    axes(ax).errorbar(time, means, cohorts["high"] - means, fmt="o", color=GENOTYPE, elinewidth=1)
    middle = np.average([time, means], 1, counts)
    ax.plot(time, middle[1] + gain * (time - middle[0]), color=ENVIRONMENT, linewidth=1)
    step = -(-len(time) // 12)
    labels = [shortened(label, 12) for label in cohorts.index[::step]]
    ax.set_xticks(time[::step], labels, parse_math=False, fontsize=8)
    ax.set_xlabel("Year of a genotype's first trial")
    ax.set_ylabel(f"BLUP of {shortened(trait, 30)}", parse_math=False)


def correlations(table: pd.DataFrame, *, ax: Axes) -> None:
    """Between the environments, with those that are alike side by side."""
    order = np.arange(len(table))
    if len(table) > 2:
        distances = (1 - table.to_numpy())[np.triu_indices(len(table), 1)]
        order = hierarchy.leaves_list(hierarchy.linkage(distances.clip(0), "average"))
    table = table.iloc[order, order]
    image = axes(ax).imshow(table, cmap="RdBu", vmin=-1, vmax=1, interpolation="nearest")
    tick_labels(ax.yaxis, list(table.index))
    tick_labels(ax.xaxis, list(table.index), rotation=90)
    ax.figure.colorbar(image, ax=ax, shrink=0.8).set_label("Correlation")


def together(shares: pd.DataFrame, *, ax: Axes) -> None:
    """For each pair of locations, the share of their years with one winner."""
    colours = matplotlib.colormaps["Blues"].with_extremes(bad="#dddddd")
    image = axes(ax).imshow(
        shares.to_numpy(), cmap=colours, vmin=0, vmax=1, interpolation="nearest"
    )
    tick_labels(ax.yaxis, list(shares.index))
    tick_labels(ax.xaxis, list(shares.index), rotation=90)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.8, format=PercentFormatter(1, decimals=0))
    bar.set_label("Same winner")
