"""The report: one HTML page that needs nothing else."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd

import jaxge
from jaxge.files.errors import TrialWarning, as_flags
from jaxge.files.screening import wild
from jaxge.methods import catalogue
from jaxge.report import entries, places, poor_trials, tables
from jaxge.report.findings import Findings, Goal, analyse
from jaxge.report.pictures import pictures, shows_only_leaders
from jaxge.report.ranking import IndexLike
from jaxge.trials.trial import Trial

# Choices of layout that keep the page short and its tables narrow. `report_tables` has every row.
_MOST_ROWS, _MOST_CELLS, _COLUMNS_PER_TABLE = 200, 6000, 9


def html_report(
    trial: Trial,
    *,
    method: str = catalogue.DEFAULT,
    lower_is_better: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    source: str | None = None,
    progress: Callable[[int], object] = lambda stages: None,
    top: int | None = None,
    index: IndexLike | None = None,
    traits: Mapping[str, Trial] | None = None,
    checks: str | Sequence[object] = (),
    candidates: str = "latest",
    per_unit: bool = False,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    **options: Any,
) -> str:
    """The report on a trial, as the text of a self-contained page.

    Args:
        trial: With or without holes.
        method: The name of the method that fills them.
        lower_is_better: By default the trait's name decides; one that leaves it open is an error.
        draws: Multiple imputations; by default 50, or 10 beyond 5,000 cells.
        seed: For the draws and the folds.
        source: The file's name, to be shown.
        progress: Called as each stage ends.
        top: How many genotypes to keep; by default a third, and at most five.
        index: For the decision to rest on: weights by trait, negative where lower is better; or
            a finished table from `selection_index`.
        traits: The trials of the other traits that have a weight or a threshold, as from
            `read_trials`.
        checks: Labels of genotypes to compare the others with, and not to select. They have a
            mean of their own.
        candidates: `"latest"`, the genotypes of the latest year if years are known; or `"all"`.
        per_unit: The index's weights are for one unit of each trait, not one genetic sd.
        at_least: Thresholds by trait, with or without an index. A genotype that more likely than
            not fails one or another of them is not kept.
        at_most: The same, from above.
        **options: As in `Trial.impute`.
    """
    goal = Goal(
        lower_is_better, top, index, traits, checks, candidates, per_unit, at_least, at_most
    )
    findings = analyse(trial, catalogue.canonical(method), options, goal, draws, seed, progress)
    return render(trial, findings, options, seed, source)


def report_tables(
    trial: Trial,
    *,
    method: str = catalogue.DEFAULT,
    lower_is_better: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    top: int | None = None,
    index: IndexLike | None = None,
    traits: Mapping[str, Trial] | None = None,
    checks: str | Sequence[object] = (),
    candidates: str = "latest",
    per_unit: bool = False,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    **options: Any,
) -> dict[str, pd.DataFrame]:
    """The tables of `html_report`, whole and unrounded, by name. It takes the same arguments.

    A table that the trial cannot support is absent. Warnings are raised as `TrialWarning`.
    """
    goal = Goal(
        lower_is_better, top, index, traits, checks, candidates, per_unit, at_least, at_most
    )
    findings = analyse(trial, catalogue.canonical(method), options, goal, draws, seed)
    for message in (warning for warning in findings.warnings if warning not in trial.warnings):
        warnings.warn(message, TrialWarning, stacklevel=2)
    return tables.frames(findings)


def render(
    trial: Trial,
    findings: Findings,
    options: dict[str, Any],
    seed: int,
    source: str | None,
) -> str:
    """Fill the template. Escaping is on, so a label is never markup."""
    imputation = findings.imputation
    part, summaries = imputation.trial, findings.summaries
    n, p = part.values.shape
    rows = pd.Index(part.genotypes).get_indexer(findings.decision.table.index)
    order = pd.unique(np.concatenate([rows[rows >= 0], np.arange(n)]))
    sites, years = (len(set(labels or ())) for labels in entries.places_and_years(part))
    decision, criteria = findings.decision, findings.index and findings.index.criteria
    value = estimate = _rounding(np.nanstd(part.values))
    if criteria and decision.basis == "index":
        spread = np.hypot(
            decision.table["estimate"].std(ddof=0), decision.table["std_error"].mean()
        )
        estimate = _rounding(spread if criteria.per_unit else 1)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxge.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        value=value,
        estimate=estimate,
        figure=_figure,
        count=lambda v: f"{v:.0f}" if np.isfinite(v) else "-",
        percent=_percent,
        share=lambda v: f"{v:z.2f}" if np.isfinite(v) else "-",
        probability=lambda v: "-" if np.isnan(v) else "< 0.001" if v < 0.001 else f"{v:.3f}",
    )
    return environment.get_template("report.html").render(
        trial=trial,
        criteria=criteria,
        thresholds=criteria.thresholds if criteria else [],
        summaries=summaries,
        rules=poor_trials,
        least_correlation=places.LEAST_CORRELATION,
        check_flags=as_flags({"check": findings.decision.field.likely_checks}),
        nan=np.nan,
        warnings=[message for message in findings.warnings if wild.SAID not in message],
        sites=sites,
        years=years,
        anova=tables.anova(findings),
        winners=tables.winners(findings),
        part=part,
        findings=findings,
        imputation=imputation,
        imputed=imputation.imputed,
        holes=int(imputation.imputed.sum()),
        order=order[:_MOST_ROWS].tolist(),
        table_rows=order[: min(_MOST_ROWS, max(10, _MOST_CELLS // p))].tolist(),
        column_groups=[
            group.tolist() for group in np.array_split(np.arange(p), -(-p // _COLUMNS_PER_TABLE))
        ],
        standing={row.method: row for row in findings.standings}.get(imputation.method),
        groups=_mega_environments(findings),
        pictures=pictures(findings),
        crowded=max(n, p) > 30,
        only_leaders=shows_only_leaders(findings),
        lower_is_better=findings.lower_is_better,
        options={name: _shown(value) for name, value in options.items()},
        seed=seed,
        source=source,
        drawn_by=imputation.method
        if imputation.method in catalogue.SHRINKAGE
        else "the default method",
        citation=catalogue.about(imputation.method).citation,
        version=jaxge.__version__,
    )


def _rounding(spread: float) -> Callable[[float], str]:
    """Writes numbers with the decimals that show differences of this size."""
    digits = int(np.clip(2 - np.floor(np.log10(spread or 1) + 0.3), 0, 12))
    return lambda v: f"{v:z,.{digits}f}" if np.isfinite(v) else "-"


def _figure(value: float) -> str:
    """About three significant digits, or a whole number from 100 up."""
    if not np.isfinite(value):
        return "-"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:#.3g}" if abs(value) >= 1e-3 else f"{value:.2g}"


def _percent(share: float) -> str:
    """A whole percentage, which is never rounded to 0% or 100%."""
    if np.isnan(share):
        return "-"
    if 0 < share < 0.005:
        return "< 1%"
    return "> 99%" if 0.995 < share < 1 else f"{share:.0%}"


def _mega_environments(findings: Findings) -> list[tuple[int, list[str]]]:
    """Each winner with its environments, the largest group first."""
    groups: dict[int, list[str]] = {}
    for winner, name in zip(
        findings.summaries.gge.winners.tolist(), findings.imputation.trial.environments, strict=True
    ):
        groups.setdefault(winner, []).append(name)
    return sorted(groups.items(), key=lambda group: -len(group[1]))


def _shown(option: Any) -> str:
    """A file by its name alone, and an array not at all."""
    if isinstance(option, str | os.PathLike):
        return os.path.basename(option)
    if isinstance(option, tuple):
        return f"({', '.join(map(_shown, option))})"
    return str(option) if option is None or np.isscalar(option) else "your own"
