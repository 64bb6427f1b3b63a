"""What all plots share: colours, axes, and labels that neither collide nor turn into maths."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.transforms import offset_copy

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
GENOTYPE, ENVIRONMENT, ACCENT, FAINT, INK = "#0072B2", "#D55E00", "#009E73", "#B5B5B5", "#333333"
# Chosen for legibility and speed: how many points of a set are labelled, and how many of its marks
# the labels try to avoid.
MOST_LABELS, _MOST_MARKS = 30, 300


def axes(ax: Axes | None, size: tuple[float, float] = (7, 5.5)) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(label: str, most: int = 24) -> str:
    """A label on one line; a very long one loses its middle."""
    label = "".join(c if c.isprintable() else " " for c in label)
    return label if len(label) <= most else f"{label[: most - 9]}…{label[-8:]}"


def width(text: str, size: float = 8) -> float:
    """In points, without laying the text out."""
    return size * sum(map(_advance, text))


@functools.cache
def _advance(character: str) -> float:
    """In ems. A character that the font lacks is taken to be a square."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    font.set_size(100, 72)
    known = font.get_char_index(ord(character))
    return font.load_glyph(known).linearHoriAdvance / 65536 / 100 if known else 1


def tick_labels(axis: Any, labels: Sequence[str], most: int = 40, **style: Any) -> None:
    """Label every tick, or every few if there are many."""
    shown = range(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(
        list(shown), [shortened(labels[k]) for k in shown], parse_math=False, fontsize=8, **style
    )


def outermost(points: np.ndarray, most: int = MOST_LABELS) -> np.ndarray:
    """The points to label, farthest from the middle first: all, or a few from a crowd."""
    distance = np.linalg.norm((points - np.median(points, 0)) / (points.std(0) + 1e-300), axis=1)
    return np.argsort(-distance, stable=True)[: most if len(points) <= most else most // 2]


def place_labels(ax: Axes, labels: Sequence[tuple[np.ndarray, str, dict[str, Any]]]) -> None:
    """Put each (point, text, style) in the nearest free spot, with a line if that is far.

    The first have the first choice. One that would cover another label is left out.
    """
    figure: Any = ax.get_figure(root=True)
    if figure.get_layout_engine():
        figure.draw_without_rendering()
    # Reading the limits brings them up to date.
    ax.get_xlim()
    ax.apply_aspect()
    frame, unit = ax.get_window_extent(), figure.dpi / 72
    anchors = ax.transData.transform([point for point, _, _ in labels])
    drawn = [
        collection.get_offsets()
        for collection in ax.collections
        if isinstance(collection, PathCollection)
    ]
    marks = np.vstack(
        [anchors, *(ax.transData.transform(points)[:_MOST_MARKS] for points in drawn)]
    )
    taken: list[Any] = list(np.hstack([marks - 2.5 * unit, marks + 2.5 * unit]))
    leaders = []
    angles = np.pi / 8 * np.array([0, 8, 4, 12, 2, 6, 10, 14, 1, 3, 5, 7, 9, 11, 13, 15])
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    gaps = np.repeat([4, 8, 14, 22, 32, 44, 60, 80], len(angles))
    directions = np.tile(directions, (len(gaps) // len(angles), 1))
    for anchor, (point, label, style) in zip(anchors, labels, strict=True):
        text, bold = shortened(label), style.get("fontweight") == "bold"
        half = unit * (np.array([width(text) * (1.15 if bold else 1), 8.5]) / 2 + 1)
        offsets = directions * gaps[:, None] * unit + half * directions / np.abs(directions).max(
            1, keepdims=True
        )
        low, high, others = anchor + offsets - half, anchor + offsets + half, np.array(taken)
        sides = np.minimum(high[:, None], others[:, 2:]) - np.maximum(low[:, None], others[:, :2])
        areas = np.clip(sides, 0, None).prod(2)
        barred = (low < frame.min).any(1) | (high > frame.max).any(1)
        barred |= areas[:, len(marks) :].any(1)
        if barred.all():
            continue
        best = int(np.argmin(np.where(barred, np.inf, areas.sum(1))))
        beside = offset_copy(
            ax.transData, figure, offsets[best, 0] / unit, offsets[best, 1] / unit, "points"
        )
        centred: dict[str, Any] = {"ha": "center", "va": "center", "transform": beside, **style}
        ax.text(point[0], point[1], text, fontsize=8, parse_math=False, in_layout=False, **centred)
        taken.append(np.concatenate([low[best], high[best]]))
        if gaps[best] > 8:
            end = ax.transData.inverted().transform(anchor + directions[best] * gaps[best] * unit)
            leaders.append([point, end])
    ax.add_collection(
        LineCollection(leaders, colors=INK, alpha=0.5, linewidths=0.5, zorder=1), False
    )
