"""AMMI and GGE biplots."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Ellipse, Polygon
from scipy.spatial import ConvexHull, QhullError

from jaxge.analysis.ammi import Ammi
from jaxge.analysis.gge import Gge
from jaxge.analysis.uncertainty import AlignedScores
from jaxge.errors import ArgumentError
from jaxge.report.drawing import (
    ACCENT,
    ENVIRONMENT,
    FAINT,
    GENOTYPE,
    INK,
    axes,
    outermost,
    place_labels,
)

Labels = Sequence[str] | None


def _two(scores: Any) -> np.ndarray:
    """The scores on the first two terms; the second is 0 if the fit has only one."""
    return np.pad(np.asarray(scores, float), ((0, 0), (0, 1)))[:, :2]


def _term_label(fit: Ammi | Gge, k: int) -> str:
    share = float(fit.shares[k]) if k < len(fit.shares) else 0
    return (
        f"Term {k + 1} ({share:.1%} of {'the interaction' if isinstance(fit, Ammi) else 'G + GE'})"
    )


def _frame(ax: Axes, fit: Ammi | Gge, *points: np.ndarray) -> None:
    """Equal scales round all the points, with the shares on the axes."""
    every = np.concatenate([*points, np.zeros((1, 2))])
    margin = 0.14 * (np.ptp(every, axis=0).max() or 1)
    centre, half = (every.max(0) + every.min(0)) / 2, np.ptp(every, axis=0) / 2 + margin
    half = np.maximum(half, [half[1], 0.65 * half[0]])
    ax.set(
        xlim=(centre[0] - half[0], centre[0] + half[0]),
        ylim=(centre[1] - half[1], centre[1] + half[1]),
    )
    ax.set(xlabel=_term_label(fit, 0), ylabel=_term_label(fit, 1))
    ax.set_aspect("equal", "box")
    for line in (ax.axhline, ax.axvline):
        line(0, color=FAINT, linewidth=0.6, zorder=0)


def _points(
    ax: Axes,
    g: np.ndarray,
    e: np.ndarray,
    genotypes: Labels,
    environments: Labels,
    first: Sequence[int] = (),
) -> Axes:
    """Draw both sets of points. The `first` genotypes and the outermost points get labels."""
    labels: list[tuple[np.ndarray, str, dict[str, Any]]] = []
    for points, given, name, colour, marker, bold in (
        (g, genotypes, "Genotype", GENOTYPE, "o", first),
        (e, environments, "Environment", ENVIRONMENT, "^", ()),
    ):
        if not len(points):
            continue
        names = (
            [f"{name[0]}{k + 1}" for k in range(len(points))]
            if given is None
            else list(map(str, given))
        )
        if len(names) != len(points):
            raise ArgumentError(f"{name.lower()}s has {len(names)} labels for {len(points)} points")
        crowd = len(points) > 60
        ax.scatter(
            points[:, 0],
            points[:, 1],
            s=9 if crowd else 20,
            color=colour,
            marker=marker,
            alpha=0.55 if crowd else 1,
            linewidths=0,
            label=name,
            zorder=3,
        )
        for k in dict.fromkeys([*bold, *outermost(points)]):
            style = {"color": colour, "fontweight": "bold" if k in bold else "normal"}
            labels.append((points[k], names[k], style))
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        handletextpad=0,
    )
    place_labels(ax, labels)
    return ax


def _rows(genotypes: Labels, stressed: Collection[str]) -> list[int]:
    return [
        k for k, label in enumerate(() if genotypes is None else genotypes) if label in stressed
    ]


def _rays(ax: Axes, ends: np.ndarray, starts: np.ndarray | float = 0, **style: Any) -> None:
    segments = np.stack([np.broadcast_to(starts, ends.shape), ends], 1)
    ax.add_collection(
        LineCollection(list(segments), **{"linewidths": 0.6, "zorder": 1, **style}), autolim=False
    )


def _partitioned(fit: Gge, exponent: float) -> tuple[np.ndarray, np.ndarray]:
    """Genotype scores U D^exponent and environment scores V D^(1 - exponent), of like extent."""
    d = np.asarray(fit.singular_values, float)[:2]
    u, v = (
        s / np.maximum(np.linalg.norm(s, axis=0), 1e-300)
        for s in map(_two, (fit.genotype_scores, fit.environment_scores))
    )
    g, e = u * d**exponent, v * d ** (1 - exponent)
    ratio = (np.abs(g).max() or 1) / (np.abs(e).max() or 1)
    return (g, e * ratio) if exponent else (g / ratio, e)


def _average_axis(ax: Axes, environments: np.ndarray) -> np.ndarray:
    """Draw the arrow from the origin through the environments' mean, and return its direction."""
    mean = environments.mean(0)
    direction = mean / np.linalg.norm(mean) if mean.any() else np.array([1.0, 0])
    ax.axline((0, 0), tuple(direction), color=ACCENT, linewidth=1, zorder=2)
    limits = zip(direction, (ax.get_xlim(), ax.get_ylim()), strict=True)
    to_edge = min(abs(ends[int(c > 0)] / c) for c, ends in limits if c)
    tip = direction * 0.98 * to_edge
    ax.annotate("", tuple(tip), tuple(0.9 * tip), arrowprops={"arrowstyle": "-|>", "color": ACCENT})
    return direction


def ammi1(
    fit: Ammi,
    genotypes: Labels = None,
    environments: Labels = None,
    *,
    stressed: Collection[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Means against first interaction scores. The `stressed` genotypes are labelled in bold."""
    ax, fit = axes(ax), jax.device_get(fit)
    g = np.column_stack([fit.mean + fit.genotype_effects, fit.genotype_scores[:, 0]])
    e = np.column_stack([fit.mean + fit.environment_effects, fit.environment_scores[:, 0]])
    ax.axhline(0, color=FAINT, linewidth=0.6, zorder=0)
    ax.axvline(float(fit.mean), color=FAINT, linewidth=0.6, zorder=0)
    ax.set(xlabel="Mean", ylabel=_term_label(fit, 0))
    ax.margins(0.12)
    return _points(ax, g, e, genotypes, environments, _rows(genotypes, stressed))


def ammi2(
    fit: Ammi,
    genotypes: Labels = None,
    environments: Labels = None,
    *,
    regions: AlignedScores | None = None,
    stressed: Collection[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """The first two terms; with `regions`, 95% ellipses for the `stressed`, or all labelled."""
    ax, g, e = axes(ax), _two(fit.genotype_scores), _two(fit.environment_scores)
    _frame(ax, fit, g, e)
    _rays(ax, e, color=ENVIRONMENT, alpha=0.35)
    if regions is not None:
        variances, directions = np.linalg.eigh(np.asarray(regions.genotypes.covariance))
        for k in _rows(genotypes, stressed) or outermost(g):
            # 5.991 is the 95% point of chi-squared with two degrees of freedom.
            height, width = 2 * np.sqrt(5.991 * np.maximum(variances[k], 0))
            angle = np.degrees(np.arctan2(directions[k, 1, 1], directions[k, 0, 1]))
            style: dict[str, Any] = {"color": GENOTYPE, "alpha": 0.08, "linewidth": 0, "zorder": 0}
            ax.add_patch(Ellipse(tuple(g[k]), width, height, angle=angle, **style))
    return _points(ax, g, e, genotypes, environments, _rows(genotypes, stressed))


def which_won_where(
    fit: Gge, genotypes: Labels = None, environments: Labels = None, *, ax: Axes | None = None
) -> Axes:
    """The polygon view. Each sector's corner has the highest value in its environments."""
    ax, g, e = axes(ax), _two(fit.genotype_scores), _two(fit.environment_scores)
    _frame(ax, fit, g, e)
    try:
        corners = g[ConvexHull(g).vertices]
    except QhullError:  # the genotypes lie on a line
        corners = g[[g[:, 0].argmin(), g[:, 0].argmax()]]
    ax.add_patch(Polygon(corners, fill=False, color=GENOTYPE, linewidth=0.8))
    normals = (np.roll(corners, -1, 0) - corners) @ [[0, -1], [1, 0]]
    reach = 4 * np.abs(np.concatenate([g, e])).max()
    lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    _rays(ax, reach * normals / lengths, color=INK, alpha=0.6)
    return _points(ax, g, e, genotypes, environments, np.unique(fit.winners).tolist())


def mean_vs_stability(
    fit: Gge,
    genotypes: Labels = None,
    environments: Labels = None,
    *,
    stressed: Collection[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Genotypes along the average-environment axis; the farther from it, the less stable."""
    ax, (g, e) = axes(ax), _partitioned(fit, 1)
    _frame(ax, fit, g, e)
    direction = _average_axis(ax, e)
    labelled = g[[*_rows(genotypes, stressed), *outermost(g)]]
    _rays(
        ax, labelled, np.outer(labelled @ direction, direction), color=GENOTYPE, linestyles="dotted"
    )
    return _points(ax, g, e, genotypes, environments, _rows(genotypes, stressed))


def discriminativeness(fit: Gge, environments: Labels = None, *, ax: Axes | None = None) -> Axes:
    """Long vectors separate genotypes well; those near the average axis are representative."""
    ax, e = axes(ax), _partitioned(fit, 0)[1]
    _frame(ax, fit, e)
    _average_axis(ax, e)
    _rays(ax, e, color=ENVIRONMENT, alpha=0.6)
    for diameter in np.linalg.norm(e, axis=1).max() * np.array([0.5, 1, 1.5, 2]):
        ax.add_patch(
            Ellipse(
                (0, 0), diameter, diameter, fill=False, color=FAINT, linewidth=0.5, linestyle=":"
            )
        )
    return _points(ax, e[:0], e, None, environments)
