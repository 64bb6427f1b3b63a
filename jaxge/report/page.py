"""The report: one HTML page that needs nothing else."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxge
from jaxge.report import biplots, charts
from jaxge.report.drawing import shortened
from jaxge.report.findings import Findings, analyse
from jaxge.trials import catalogue
from jaxge.trials.trial import Trial

_MOST_ROWS, _MOST_CELLS, _COLUMNS_PER_TABLE = 200, 6000, 9


def html_report(
    trial: Trial,
    *,
    method: str = catalogue.DEFAULT,
    lower_is_better: bool = False,
    draws: int | None = None,
    seed: int = 0,
    source: str | None = None,
    progress: Callable[[int], object] = lambda stages: None,
    **options: Any,
) -> str:
    """The report on a trial, as the text of a self-contained page.

    Args:
        trial: With or without holes.
        method: The name of the method that fills them.
        lower_is_better: For traits such as disease scores.
        draws: Multiple imputations; by default 50, or 10 beyond 5,000 cells.
        seed: For the draws and the folds.
        source: The file's name, to be shown.
        progress: Called as each stage ends.
        **options: Passed to the method.
    """
    found = analyse(
        trial, catalogue.canonical(method), options, lower_is_better, draws, seed, progress
    )
    return render(trial, found, options, lower_is_better, seed, source)


def render(
    trial: Trial,
    found: Findings,
    options: dict[str, Any],
    lower_is_better: bool,
    seed: int,
    source: str | None,
) -> str:
    """Fill the template. Escaping is on, so a label is never markup."""
    imputation = found.imputation
    part = imputation.trial
    n, p = part.values.shape
    order = np.argsort(found.means.estimate * (1 if lower_is_better else -1), stable=True)
    low, high = found.means.interval()
    digits = int(np.clip(2 - np.floor(np.log10(np.nanstd(part.values) or 1) + 0.3), 0, 12))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxge.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        value=lambda v: f"{v:,.{digits}f}" if np.isfinite(v) else "-",
        figure=_figure,
        percent=_percent,
        probability=lambda v: "-" if np.isnan(v) else "< 0.001" if v < 0.001 else f"{v:.3f}",
    )
    rivals = (
        np.abs(found.means.estimate - found.means.estimate[order[0]])
        < np.hypot(high - low, (high - low)[order[0]]) / 2
    )
    return environment.get_template("report.html").render(
        trial=trial,
        part=part,
        found=found,
        imputation=imputation,
        imputed=imputation.imputed,
        holes=int(imputation.imputed.sum()),
        seen=part.observed.sum(1),
        order=order[:_MOST_ROWS].tolist(),
        table_rows=order[: min(_MOST_ROWS, max(10, _MOST_CELLS // p))].tolist(),
        column_groups=[
            group.tolist() for group in np.array_split(np.arange(p), -(-p // _COLUMNS_PER_TABLE))
        ],
        low=low,
        high=high,
        rivals=int(rivals.sum()) - int(rivals[order[0]]),
        standing={row.method: row for row in found.standings}.get(imputation.method),
        groups=_mega_environments(found),
        leaders=found.chances.best_in_environment.argmax(0),
        pictures=_pictures(found, order[:30], (high - low) / 2),
        crowded=max(n, p) > 30,
        lower_is_better=lower_is_better,
        options=options,
        seed=seed,
        source=source,
        drawn_by=imputation.method
        if imputation.method in catalogue.SHRINKAGE
        else "the default method",
        citation=catalogue.about(imputation.method).citation,
        version=jaxge.__version__,
    )


def _figure(value: float) -> str:
    if not np.isfinite(value):
        return "-"
    return (
        f"{value:,.0f}"
        if abs(value) >= 100
        else f"{value:#.3g}"
        if abs(value) >= 1e-3
        else f"{value:.2g}"
    )


def _percent(share: float) -> str:
    return "< 1%" if 0 < share < 0.005 else "> 99%" if 0.995 < share < 1 else f"{share:.0%}"


def _mega_environments(found: Findings) -> list[tuple[int, list[str]]]:
    """Each winner with its environments, the largest group first."""
    groups: dict[int, list[str]] = {}
    for winner, name in zip(
        found.gge.winners.tolist(), found.imputation.trial.environments, strict=True
    ):
        groups.setdefault(winner, []).append(name)
    return sorted(groups.items(), key=lambda group: -len(group[1]))


def _pictures(found: Findings, leading: np.ndarray, half_widths: np.ndarray) -> dict[str, str]:
    part = found.imputation.trial
    labels, holes = (part.genotypes, part.environments), int(found.imputation.imputed.sum())

    def means(ax: Axes) -> None:
        charts.intervals(
            [part.genotypes[i] for i in leading],
            found.means.estimate[leading],
            half_widths[leading],
            ax=ax,
        )
        ax.set_xlabel(f"Mean {shortened(part.trait, 60)}", parse_math=False)

    plots: dict[str, tuple[Callable[..., object], float]] = {
        "means": (means, 1 + 0.17 * len(leading)),
        "holes": (partial(charts.holes, part), min(5.5, 2.5 + 0.12 * len(part.genotypes))),
        "ammi1": (partial(biplots.ammi1, found.ammi, *labels), 5),
        "ammi2": (partial(biplots.ammi2, found.ammi, *labels, regions=found.regions), 5.5),
        "winners": (partial(biplots.which_won_where, found.gge, *labels), 5.5),
        "stable": (partial(biplots.mean_vs_stability, found.gge, *labels), 5.5),
        "environments": (partial(biplots.discriminativeness, found.gge, part.environments), 5),
    }
    if holes:
        plots["imputed"] = (partial(charts.imputed, found.imputation), 1 + 0.17 * min(holes, 30))
    return {name: _picture(draw, height) for name, (draw, height) in plots.items()}


def _picture(draw: Callable[..., object], height: float) -> str:
    """An SVG image, whose text the browser sets in its own fonts, so any script shows."""
    import matplotlib

    figure, data = Figure((7.2, height), layout="constrained"), io.StringIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxge"}),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(ax=figure.add_subplot())
        figure.savefig(data, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(data.getvalue().encode()).decode()
