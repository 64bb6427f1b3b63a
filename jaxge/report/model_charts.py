"""Plots of what the mixed models found."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxge.report.decision import LEAST_HERITABILITY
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


def yield_and_stability(genotypes: pd.DataFrame, *, ax: Axes) -> None:
    """WAASB against the BLUP. Those with the best WAASBY stand out."""
    frame = genotypes.sort_values("waasby", ascending=False)
    points, places = frame[["blup", "waasb"]].to_numpy(), np.arange(len(frame))
    axes(ax).set(xlabel="BLUP", ylabel="WAASB (lower is more stable)")
    for line, middle in zip((ax.axvline, ax.axhline), points.mean(0), strict=True):
        line(middle, color=FAINT, linewidth=0.6, zorder=0)
    shown = places if len(frame) <= MOST_LABELS else places[:8]
    _labelled(ax, points, frame.index, places < max(1, min(5, len(frame) // 3)), shown)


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


def together(shares: pd.DataFrame, *, ax: Axes) -> None:
    """For each pair of locations, the share of their years with one winner."""
    colours = matplotlib.colormaps["Blues"].with_extremes(bad="#dddddd")
    image = axes(ax).imshow(
        shares.to_numpy(), cmap=colours, vmin=0, vmax=1, interpolation="nearest"
    )
    tick_labels(ax.yaxis, list(shares.index))
    tick_labels(ax.xaxis, list(shares.index), rotation=90)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.8, format=PercentFormatter(1, decimals=0))
    bar.set_label("Years with the same winner")
