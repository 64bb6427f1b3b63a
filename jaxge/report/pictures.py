"""The page's plots, as SVG."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxge.report import biplots, charts, model_charts
from jaxge.report.drawing import ACCENT, shortened
from jaxge.report.findings import Findings

# How to draw it, and its height in inches.
Plot: TypeAlias = tuple[Callable[..., object], float]
# How many of the leading genotypes are drawn; more would make the plot too tall to take in.
MOST_INTERVALS = 20


def pictures(findings: Findings) -> dict[str, str]:
    """Each plot that the findings support, by name, as a data URI."""
    part, summaries = findings.imputation.trial, findings.summaries
    holes = int(findings.imputation.imputed.sum())
    labels = part.genotypes, part.environments
    plots: dict[str, Plot] = {
        "decision": _leaders(findings),
        "holes": (partial(charts.holes, part), min(5.5, 2.5 + 0.12 * len(part.genotypes))),
        "ammi1": (partial(biplots.ammi1, summaries.ammi, *labels), 5),
        "ammi2": (partial(biplots.ammi2, summaries.ammi, *labels, regions=summaries.regions), 5.5),
        "stable": (partial(biplots.mean_vs_stability, summaries.gge, *labels), 5.5),
        "environments": (partial(biplots.discriminativeness, summaries.gge, part.environments), 5),
    }
    if not summaries.barred:
        plots["winners"] = (partial(biplots.which_won_where, summaries.gge, *labels), 5.5)
    if holes:
        draw = partial(charts.imputed, findings.imputation, bounds=findings.bounds)
        plots["imputed"] = (draw, 1 + 0.17 * min(holes, 30))
    if findings.trend:
        gain, cohorts = findings.trend.gain["estimate"].item(), findings.trend.cohorts
        plots["trend"] = (partial(model_charts.trend, cohorts, gain, part.trait), 3)
    if findings.environments.get("heritability", pd.Series()).notna().any():
        plots["trials"] = (partial(model_charts.trial_quality, findings.environments), 4)
    if findings.model and findings.model.heritability > 0 and not findings.analysis.has_cohorts:  # type: ignore[union-attr]
        plots["waasb"] = (partial(model_charts.yield_and_stability, findings.model.genotypes), 4.5)
    if findings.model and len(findings.model.components) > 2:
        height = 0.8 + 0.3 * len(findings.model.components)
        plots["components"] = (partial(model_charts.components, findings.model.components), height)
    if findings.correlations is not None:
        height = min(6.5, 2.5 + 0.2 * len(findings.correlations))
        plots["correlations"] = (partial(model_charts.correlations, findings.correlations), height)
    if findings.locations:
        height = min(6.5, 2.5 + 0.2 * len(findings.locations.together))
        plots["locations"] = (partial(model_charts.together, findings.locations.together), height)
    return {name: _picture(draw, height) for name, (draw, height) in plots.items()}


def _leaders(findings: Findings) -> Plot:
    """The plot of the leading candidates and the checks, with those to keep shaded."""
    basis, table = findings.decision.basis, findings.decision.table
    table = pd.concat([table[table["candidate"]][:MOST_INTERVALS], table[table["check"]][:10]])
    trait = shortened(findings.imputation.trial.trait, 60)

    def draw(ax: Axes) -> None:
        reach = table[["low", "high"]].sub(table["estimate"], axis=0).abs().to_numpy().T
        labels = [label + " (check)" * check for label, check in table["check"].items()]
        charts.intervals(labels, table["estimate"].to_numpy(), reach, ax=ax)
        ax.axhspan(-0.6, table["keep"].sum() - 0.5, color=ACCENT, alpha=0.12, linewidth=0)
        names = {"index": "Selection index", "BLUP": f"BLUP of {trait}", "mean": f"Mean {trait}"}
        ax.set_xlabel(names[basis], parse_math=False)

    return draw, 1 + 0.17 * len(table)


def _picture(draw: Callable[..., object], height: float) -> str:
    """An SVG image, whose text the browser sets in its own fonts, so any script shows."""
    figure, data = Figure((7.2, height), layout="constrained"), io.StringIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxge"}),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        ax = figure.add_subplot()
        draw(ax=ax)
        if ax.texts:
            # Placing the labels has laid the figure out, and it must not move under them.
            figure.set_layout_engine(None)
        figure.savefig(data, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(data.getvalue().encode()).decode()
