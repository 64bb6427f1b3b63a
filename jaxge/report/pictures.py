"""The page's plots, as SVG."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxge.report import biplots, charts, model_charts
from jaxge.report.drawing import ACCENT, shortened, width
from jaxge.report.findings import Findings

# How to draw it, and its height in inches.
Plot: TypeAlias = tuple[Callable[..., object], float]
# How many of the leading genotypes are drawn; more would make the plot too tall to take in.
MOST_INTERVALS = 20
_WIDTH = 7.2


def pictures(findings: Findings) -> dict[str, str]:
    """Each plot that the findings support, by name, as a data URI."""
    part, summaries = findings.imputation.trial, findings.summaries
    holes = int(findings.imputation.imputed.sum())
    labels, table = (part.genotypes, part.environments), findings.decision.table
    kept = table.index[table["keep"]][:MOST_INTERVALS]
    plots: dict[str, Plot] = {
        "decision": _leaders(findings),
        "holes": (partial(charts.holes, part), min(5.5, 2.5 + 0.12 * len(part.genotypes))),
        **_ammi(findings, kept),
        "stable": (partial(biplots.mean_vs_stability, summaries.gge, *labels, stressed=kept), 5.5),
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
        plots["waasb"] = (
            partial(model_charts.yield_and_stability, findings.model.genotypes, kept),
            4.5,
        )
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


def _leading(findings: Findings) -> pd.DataFrame:
    table = findings.decision.table
    return pd.concat([table[table["candidate"]][:MOST_INTERVALS], table[table["check"]][:10]])


def shows_only_leaders(findings: Findings) -> bool:
    """Whether the AMMI plots leave the rest out, as in a programme they would hide everything."""
    part = findings.imputation.trial
    sparse = part.observed.mean() < 0.5 and len(part.genotypes) > 60
    return bool(sparse and _leading(findings).index.isin(part.genotypes).any())


def _ammi(findings: Findings, kept: pd.Index) -> dict[str, Plot]:
    """Of all; or of the leaders, and the environments in which most of those were grown."""
    part, fit, regions = (
        findings.imputation.trial,
        findings.summaries.ammi,
        findings.summaries.regions,
    )
    rows: Any = np.arange(len(part.genotypes))
    columns: Any = np.arange(len(part.environments))
    if shows_only_leaders(findings):
        rows = rows[pd.Index(part.genotypes).isin(_leading(findings).index)]
        grown = part.observed[rows].sum(0)
        columns = np.argsort(-grown, stable=True)[: min(MOST_INTERVALS, (grown > 0).sum())]
    fit = fit._replace(
        genotype_effects=fit.genotype_effects[rows],
        genotype_scores=fit.genotype_scores[rows],
        environment_effects=fit.environment_effects[columns],
        environment_scores=fit.environment_scores[columns],
    )
    if regions:
        cloud = regions.genotypes
        regions = regions._replace(genotypes=cloud._replace(covariance=cloud.covariance[rows]))
    labels = [part.genotypes[i] for i in rows], [part.environments[j] for j in columns]
    return {
        "ammi1": (partial(biplots.ammi1, fit, *labels, stressed=kept), 5),
        "ammi2": (partial(biplots.ammi2, fit, *labels, regions=regions, stressed=kept), 5.5),
    }


def _leaders(findings: Findings) -> Plot:
    """The plot of the leading candidates and the checks, with those to keep shaded."""
    basis, table = findings.decision.basis, _leading(findings)
    trait = shortened(findings.imputation.trial.trait, 60)

    def draw(ax: Axes) -> None:
        reach = table[["low", "high"]].sub(table["estimate"], axis=0).abs().to_numpy().T
        labels = [label + " (check)" * check for label, check in table["check"].items()]
        charts.intervals(labels, table["estimate"].to_numpy(), reach, ax=ax)
        ax.axhspan(-0.6, table["keep"].sum() - 0.5, color=ACCENT, alpha=0.12, linewidth=0)
        names = {"index": "Selection index", "BLUP": f"BLUP of {trait}", "mean": f"Mean {trait}"}
        ax.set_xlabel(names[basis], parse_math=False)

    return draw, 1 + 0.17 * len(table)


def _margins(figure: Figure, left: float, bottom: float, right: float = 14) -> None:
    """In points. A layout engine would measure every text several times."""
    across, up = 72 * figure.get_size_inches()
    figure.subplots_adjust(left / across, min(bottom / up, 0.55), 1 - right / across, 1 - 18 / up)


def _picture(draw: Callable[..., object], height: float) -> str:
    """An SVG image, whose text the browser sets in its own fonts, so any script shows."""
    figure, data = Figure((_WIDTH, height)), io.StringIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxge"}),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        ax = figure.add_subplot()
        _margins(figure, 54, 36)
        draw(ax=ax)
        # Labels among the points must not move. The other plots have theirs along the axes.
        if not ax.texts:
            left = max(width(t.get_text(), float(t.get_fontsize())) for t in ax.get_yticklabels())
            upright = (width(t.get_text()) for t in ax.get_xticklabels() if t.get_rotation())
            left += 12 + 16 * bool(ax.get_ylabel())
            _margins(figure, left, max(upright, default=24) + 12, 14 + 16 * len(ax.images))
        figure.savefig(data, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(data.getvalue().encode()).decode()
