"""The report's findings as data frames."""

from typing import Any

import numpy as np
import pandas as pd

from jaxge.decision.across_trials import mean_bounds
from jaxge.decision.index import Index
from jaxge.files.writing import Page
from jaxge.report.anova import TERMS
from jaxge.report.findings import Findings


def frames(findings: Findings) -> dict[str, pd.DataFrame]:
    """Each table that the trial supports, by name."""
    imputation, model, summaries = findings.imputation, findings.model, findings.summaries
    part = imputation.trial
    genotypes = pd.Index(part.genotypes, name="genotype")
    low, high = np.clip(summaries.means.interval(), *mean_bounds(part.values, findings.bounds))
    means: dict[str, Any] = {
        "environments": part.observed.sum(1),
        "mean": summaries.means.estimate,
        "std_error": summaries.means.std_error,
        "low": low,
        "high": high,
    }
    chances = findings.decision.table[["chance_best", "chance_top"]]
    tables = {
        "decision": findings.decision.table,
        "set_aside": findings.set_aside,
        **(_index_tables(findings.index, findings.decision.basis) if findings.index else {}),
        "trend": findings.trend and findings.trend.gain,
        "cohorts": findings.trend and findings.trend.cohorts.drop(columns="time"),
        "environments": findings.environments,
        "correlations": findings.correlations,
        "outliers": findings.outliers if part.plots else None,
        "components": model and model.components,
        "plans": model and model.plans,
        "blups": _blups(findings),
        "blups_by_location": model and model.by_location,
        "location_intervals": findings.places and findings.places.intervals,
        "means": pd.DataFrame(means, genotypes).join(chances),
        "if_holes_differ": findings.sensitivity and findings.sensitivity.table,
        "winners": winners(findings),
        "location_groups": findings.locations and findings.locations.locations,
        "winners_by_year": findings.locations and findings.locations.winners,
        "anova": anova(findings),
        "stability": pd.DataFrame(summaries.stability._asdict(), genotypes),
        "completed": imputation.to_frame(),
    }
    return {name: table for name, table in tables.items() if table is not None}


def _index_tables(index: Index, basis: str) -> dict[str, pd.DataFrame | None]:
    """With thresholds alone there is no index to show, but the traits' BLUPs."""
    own = {"index": index.table, "index_weights": index.weights}
    return (own if basis == "index" else {"traits": index.blups}) | {
        f"{kind}_correlations": index.correlations(kind) for kind in ("genetic", "error")
    }


def _blups(findings: Findings) -> pd.DataFrame | None:
    """With the decision's errors, which are of the BLUPs themselves and not of the effects."""
    if not findings.analysis:
        return None
    estimates = findings.estimates.rename(columns={"estimate": "blup"})
    return findings.analysis.model.genotypes.assign(**estimates)


def winners(findings: Findings) -> pd.DataFrame:
    """In each environment, the GGE model's best, and the likeliest best with its chance."""
    part, summaries = findings.imputation.trial, findings.summaries
    labels, chances = np.array(part.genotypes, object), summaries.winning
    leaders = chances.argmax(0)
    return pd.DataFrame(
        {
            "gge_winner": labels[summaries.gge.winners],
            "likeliest_best": labels[leaders],
            "chance": chances.max(0),
            "imputed": findings.imputation.imputed[leaders, np.arange(len(leaders))],
        },
        pd.Index(part.environments, name="environment"),
    )


def anova(findings: Findings) -> pd.DataFrame:
    """The AMMI analysis of variance, with its first terms."""
    summaries, part = findings.summaries, findings.imputation.trial
    names = ["df", "sum_of_squares", "mean_square", "f", "p_value"]

    def line(source: Any, k: Any = ()) -> dict[str, float]:
        return {name: float(np.asarray(getattr(source, name))[k]) for name in names}

    rows = {
        label: line(getattr(summaries.anova, field))
        for label, field in (
            ("Environments", "environments"),
            ("Replicates in environments", "replicates"),
            ("Genotypes", "genotypes"),
            ("Interaction", "interaction"),
        )
        if hasattr(summaries.anova, field)
    }
    residual_p_values = np.append(summaries.anova.residuals.p_value, np.nan)
    squares = np.asarray(summaries.anova.terms.sum_of_squares)
    for k, share in enumerate(squares[:TERMS] / (squares.sum() or np.nan)):
        rows[f"Term {k + 1}"] = line(summaries.anova.terms, k) | {
            "p_of_rest": residual_p_values[k + 1],
            "bootstrap_p": summaries.bootstrap[k] if k < len(summaries.bootstrap) else np.nan,
            "share": share,
        }
    if part.error_variance:
        tested = rows["Genotypes"]
        df = float(summaries.anova.genotypes.error_df)
        variance = tested["mean_square"] / tested["f"] if tested["f"] else part.error_variance
        rows["Error"] = dict(zip(names, (df, df * variance, variance), strict=False))
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="source"))


def pages(findings: Findings) -> list[Page]:
    """The tables of `frames` as pages of a workbook, with the imputed cells marked."""
    marks = {"completed": np.pad(findings.imputation.imputed, ((0, 0), (1, 0)))}
    return [
        Page(
            name,
            _finite(table).reset_index(
                drop=name in ("outliers", "set_aside"), allow_duplicates=True
            ),
            marks.get(name),
        )
        for name, table in frames(findings).items()
    ]


def notes(findings: Findings) -> list[str]:
    """What a reader of the workbook must know."""
    basis, year = findings.decision.basis, findings.decision.field.year
    used = findings.analysis.used if findings.analysis else ()
    thresholds = findings.index.criteria.thresholds if findings.index else []
    required = " and ".join(map(str, thresholds))
    return [
        f"The decision rests on each genotype's {basis}; the top is {findings.top}.",
        *[f"To be kept, a genotype needs a chance of 50% or more of {required}."] * bool(required),
        *[f"The candidates are the genotypes of {year}."] * bool(year),
        *(f"The BLUPs use {what}." for what in used),
        *(f"{sentence}." for sentence in findings.unused),
        "The sheet of means is of the completed table, unshrunk; its chances are the decision's.",
        *(f"Left out, {name}: {why}." for name, why in findings.left_out.items()),
        *findings.warnings,
        "Imputed cells are shaded and in italics.",
    ]


def _finite(table: pd.DataFrame) -> pd.DataFrame:
    """The table with infinities made missing, because a sheet cannot hold them."""
    return table.mask(table.isin([np.inf, -np.inf]))
