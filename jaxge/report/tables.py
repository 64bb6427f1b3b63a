"""The report's findings as data frames."""

from typing import Any

import numpy as np
import pandas as pd

from jaxge.files.writing import Page
from jaxge.report.findings import Findings
from jaxge.report.summaries import TERMS


def frames(found: Findings) -> dict[str, pd.DataFrame]:
    """Each table that the trial supports, by name."""
    imputation, model, own = found.imputation, found.model, found.summaries
    part = imputation.trial
    genotypes = pd.Index(part.genotypes, name="genotype")
    low, high = own.means.interval()
    means: dict[str, Any] = {
        "environments": part.observed.sum(1),
        "mean": own.means.estimate,
        "std_error": own.means.std_error,
        "low": low,
        "high": high,
        "chance_best": own.chances.best,
        "chance_top": own.chances.top,
    }
    tables = {
        "decision": found.decision.table,
        "index": found.index,
        "environments": found.environments,
        "outliers": found.outliers if part.plots else None,
        "components": model and model.components,
        "plans": model and model.plans,
        "blups": model and model.genotypes,
        "means": pd.DataFrame(means, genotypes),
        "if_holes_differ": found.sensitivity and found.sensitivity.table,
        "winners": winners(found),
        "location_groups": found.locations and found.locations.locations,
        "winners_by_year": found.locations and found.locations.winners,
        "anova": anova(found),
        "stability": pd.DataFrame(own.stability._asdict(), genotypes),
        "completed": imputation.to_frame(),
    }
    return {name: table for name, table in tables.items() if table is not None}


def winners(found: Findings) -> pd.DataFrame:
    """In each environment, the GGE model's best, and the likeliest best with its chance."""
    part, own = found.imputation.trial, found.summaries
    labels, chances = np.array(part.genotypes, object), np.asarray(own.chances.best_in_environment)
    leaders = chances.argmax(0)
    return pd.DataFrame(
        {
            "gge_winner": labels[own.gge.winners],
            "likeliest_best": labels[leaders],
            "chance": chances.max(0),
            "imputed": found.imputation.imputed[leaders, np.arange(len(leaders))],
        },
        pd.Index(part.environments, name="environment"),
    )


def anova(found: Findings) -> pd.DataFrame:
    """The AMMI analysis of variance, with its first terms."""
    own, part = found.summaries, found.imputation.trial
    names = ["df", "sum_of_squares", "mean_square", "f", "p_value"]

    def line(source: Any, k: Any = ()) -> dict[str, float]:
        return {name: float(np.asarray(getattr(source, name))[k]) for name in names}

    rows = {
        label: line(getattr(own.anova, field))
        for label, field in (
            ("Environments", "environments"),
            ("Replicates in environments", "replicates"),
            ("Genotypes", "genotypes"),
            ("Interaction", "interaction"),
        )
        if hasattr(own.anova, field)
    }
    left = np.append(own.anova.residuals.p_value, np.nan)
    for k, share in enumerate(own.ammi.shares[:TERMS].tolist()):
        rows[f"Term {k + 1}"] = line(own.anova.terms, k) | {
            "p_of_rest": left[k + 1],
            "bootstrap_p": own.bootstrap[k] if k < len(own.bootstrap) else np.nan,
            "share": share,
        }
    if part.error_variance:
        tested = rows["Genotypes"]
        df = float(own.anova.genotypes.error_df)
        variance = tested["mean_square"] / tested["f"] if tested["f"] else part.error_variance
        rows["Error"] = dict(zip(names, (df, df * variance, variance), strict=False))
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="source"))


def pages(found: Findings) -> list[Page]:
    """The same tables for a workbook, with the imputed cells marked."""
    marks = {"completed": np.pad(found.imputation.imputed, ((0, 0), (1, 0)))}
    return [
        Page(
            name,
            _finite(table).reset_index(drop=name == "outliers", allow_duplicates=True),
            marks.get(name),
        )
        for name, table in frames(found).items()
    ]


def notes(found: Findings) -> list[str]:
    """What a reader of the workbook must know."""
    return [
        f"The decision rests on each genotype's {found.decision.basis}; the top is {found.top}.",
        *(f"Left out, {name}: {why}." for name, why in found.left_out.items()),
        *found.warnings,
        "Imputed cells are shaded and in italics.",
    ]


def _finite(table: pd.DataFrame) -> pd.DataFrame:
    """A sheet has no infinity."""
    return table.mask(table.isin([np.inf, -np.inf]))
