"""Measures of an imputation's accuracy, and tests between methods."""

from jaxge.study.metrics import (
    accuracy,
    critical_angle,
    effects_msd,
    msd,
    nrmse,
    pe,
    pearson,
    procrustes,
    realised_gain,
    spearman,
    standardised,
    top_recovered,
)
from jaxge.study.significance import friedman, levene, wilcoxon

__all__ = [
    "accuracy",
    "critical_angle",
    "effects_msd",
    "friedman",
    "levene",
    "msd",
    "nrmse",
    "pe",
    "pearson",
    "procrustes",
    "realised_gain",
    "spearman",
    "standardised",
    "top_recovered",
    "wilcoxon",
]
